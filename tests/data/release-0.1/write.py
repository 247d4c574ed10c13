"""The script by which release 0.1.0 wrote these files. Never rewrite them.

Usage: python write.py FOLDER. The tests call `objects` and `signatures` on today's package.
"""

import functools
import inspect
import json
import pickle
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pywt
import torch

import qttcompile as qtt

X, Y = qtt.Axis("x", 16), qtt.Axis("y", 6)
LAYOUT = qtt.Layout.interleaved(X, Y)
ARRAY = np.cos(np.arange(96.0) ** 2).reshape(16, 6)


def gates():
    """One of every gate, each of which fits `LAYOUT`."""
    i, j, k = qtt.indices("x y k")
    weights = qtt.State.from_dense(np.arange(16.0) % 3, X, tol=0)
    shear = qtt.Affine("x", 1, 3)
    return {
        "shift": qtt.Shift("x", 3, "antiperiodic"),
        "flip": qtt.Flip("y"),
        "affine": qtt.Affine("x", Fraction(1, 2), boundary="zero"),
        "affine inverse": shear.inverse(),
        "swap": qtt.Swap(X[0], X[-1]),
        "transpose": qtt.Transpose(),
        "reorder": qtt.Reorder(qtt.Layout.serial(X, Y)),
        "slice": qtt.Slice(x=slice(1, None, 3), y=2),
        "assign": qtt.Assign(7.0, x=slice(2, 9, 3)),
        "pad": qtt.Pad("y", 1, 2, "reflect"),
        "repeat": qtt.Repeat("y", 2),
        "upsample": qtt.Upsample("x", 3),
        "sum": qtt.Sum("y"),
        "cumsum": qtt.Cumsum("x"),
        "convolve": qtt.Convolve("x", [0.3, 0.5, -1.0], "same", stride=2),
        "derivative": qtt.Derivative("x", 2, 0.1),
        "wavelet": qtt.Wavelet("x", "db2", 2).inverse(),
        "bank": qtt.Wavelet("x", pywt.Wavelet("own", [[1, 1], [-1, 1], [1, 1], [1, -1]])),
        "fourier": qtt.Fourier("x").inverse(),
        "multiply": qtt.Multiply(weights),
        "matrix": qtt.Matrix([X[1]], [[1, 2], [3, 4j]]),
        "operator": qtt.Operator(qtt.MPO.from_dense(np.tri(16), X, tol=0)),
        "mask": qtt.Mask(((i + 2 * j) % 3 == 1) | ~(i.digit(0) == 1)),
        "controlled": qtt.Controlled(qtt.Flip("x"), j < 3),
        "relation": qtt.Relation(k == i + j, ("x", "y"), qtt.Axis("k", 21)),
        "algebra": (qtt.Circuit() - 0.5j * qtt.Shift("y", 1)) ** 5 @ qtt.Circuit(shear, shear),
    }


def programs():
    taps = torch.nn.Parameter(torch.tensor([0.25, 0.5, -1.0], dtype=torch.float64))
    trainable = qtt.Circuit(qtt.Convolve("x", taps, "circular"), qtt.Fourier("y"))
    steps = qtt.Circuit(qtt.Assign(7.0, x=slice(2, 9, 3)), qtt.Shift("x", 3))
    return {
        "fused": qtt.compile(gates()["wavelet"] @ gates()["derivative"], LAYOUT),
        "steps": qtt.compile(steps, LAYOUT, qtt.Layout.serial(Y, X), optimize=False),
        "trainable": qtt.compile(trainable, LAYOUT),
    }


def objects():
    state = qtt.State.from_dense(ARRAY, LAYOUT)
    used = gates()
    for gate in used.values():  # using an object fills its caches, which are pickled too
        qtt.run(gate, state)
    return {
        "states": {
            "plain": state,
            "single": (1j * state).to(torch.float32),
            "batch": qtt.State.stack([state, 2 * state]),
            "capped": state.round(tol=0, max_rank=2),
        },
        "mpo": qtt.MPO.from_dense(ARRAY, X, Y),
        "gates": used,
        "programs": programs(),
        "others": {
            "index": qtt.indices("i"),
            "settings": type(qtt.settings)(memory_limit=2**30),
            "errors": [qtt.LayoutError("a"), qtt.LimitError("b"), qtt.AccuracyWarning("c")],
            "functions": [qtt.compile, qtt.run, qtt.factorize, qtt.to_graph, qtt.distributed.run],
            "partial": functools.partial(qtt.run, qtt.Flip("x")),
        },
    }


def signatures():
    """The parameters of every public callable, as (name, kind, default); None for the rest."""
    found = {}

    def note(name, value):
        found[name] = None
        if inspect.isroutine(value) and not inspect.ismethoddescriptor(value):
            parameters = inspect.signature(value).parameters.values()
            found[name] = [[p.name, p.kind.name, repr(p.default)] for p in parameters]

    def walk(name, value):
        note(name, value)
        if inspect.ismodule(value):
            for inner in value.__all__:
                walk(f"{name}.{inner}", getattr(value, inner))
        elif inspect.isclass(value):
            own = [base for base in value.__mro__ if base.__module__.startswith("qttcompile")]
            for inner in {key for base in own for key in vars(base)}:
                special = inner.endswith("__") and inspect.isfunction(getattr(value, inner, None))
                if special or not inner.startswith("_"):
                    note(f"{name}.{inner}", getattr(value, inner))

    walk("qtt", qtt)
    return found


if __name__ == "__main__":
    folder, stored = Path(sys.argv[1]), objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    torch.save(stored, folder / "objects.pt")
    torch.save({k: p.state_dict() for k, p in programs().items()}, folder / "state_dicts.pt")
    maps = {**{k: qtt.compile(g, LAYOUT) for k, g in gates().items()}, **programs()}
    np.savez(folder / "results.npz", **{k: p(ARRAY).detach().numpy() for k, p in maps.items()})
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(signatures().items())]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
