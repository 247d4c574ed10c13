"""The script by which release 0.2.0 wrote these files. Never rewrite them.

Usage: python write.py FOLDER. It stores all that the script of 0.1.0 does, and more.
"""

import contextlib
import functools
import inspect
import json
import operator
import pickle
import runpy
import sys
from fractions import Fraction
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import qttcompile as qtt

EARLIER = runpy.run_path(str(Path(__file__).parents[1] / "release-0.1" / "write.py"))
X, Y, LAYOUT, ARRAY, signatures = (EARLIER[k] for k in ("X", "Y", "LAYOUT", "ARRAY", "signatures"))
FINE, WIDE = qtt.Axis("x", 2**12), qtt.Axis("x", 2**8)


def parameter(values):
    return torch.nn.Parameter(torch.as_tensor(values, dtype=torch.float64).clone())


def trainable(train):
    cores = [parameter(core) for core in train.cores]
    if isinstance(train, qtt.MPO):
        return qtt.MPO(cores, train.out_layout, train.in_layout)
    return qtt.State(cores, train.layout)


def sampled():
    """A smooth state whose error a difference magnifies."""
    return qtt.State.from_function(lambda i: 1 / (1 + 25 * (i / FINE.size) ** 2), FINE, tol=1e-4)


def gates():
    """Every gate with its options. Each fits `LAYOUT`."""
    i, j = qtt.indices("x y")
    one, second = qtt.Circuit(), qtt.Derivative("x", 2, boundary="zero")
    return {
        **EARLIER["gates"](),
        "filter": qtt.Filter("x", [1, 0.5], [2, -0.5, 0.25]),
        "filter complex": qtt.Filter("y", 1, [1, 0.5j]).inverse(),
        "fftshift": qtt.FFTShift(["x", "y"]),
        "fftshift inverse": qtt.FFTShift("y").inverse(),
        "derivative zero": qtt.Derivative("x", 2, 0.5, 4, "zero"),
        "derivative reflect": qtt.Derivative("y", 1, 0.5, boundary="reflect"),
        "derivative inverse": second.inverse(),
        "stencil inverse": (one - 0.25 * qtt.Derivative("x", 2)).inverse(),
        "reflect inverse": (one - qtt.Derivative("y", 2, boundary="reflect")).inverse(),
        "convolve inverse": qtt.Convolve("x", [1, 4, 2], "circular").inverse(),
        "implicit step": (one - 0.5j * second).inverse() @ (one + 0.5j * second),
        "cumsum inverse": qtt.Cumsum("x").inverse(),
        "convolve plane": qtt.Convolve(["x", "y"], [[1, 2], [3, 4]], "same", dilation=2, origin=0),
        "wavelet blocks": qtt.Wavelet(["x", "y"], "bior2.2", order="blocks", align="start"),
        "wavelet taps": qtt.Wavelet("x", [0.5**0.5, 0.5**0.5], 3, "blocks"),
        "fourier backward": qtt.Fourier(["x", "y"], "backward"),
        "fourier forward": qtt.Fourier("y", "forward").inverse(),
        "affine plane": qtt.Affine(["x", "y"], [[1, 2], [0, 1]], [3, -1], "zero"),
        "affine offset": qtt.Affine("x", Fraction(3, 2), Fraction(1, 2)),
        "shift zero": qtt.Shift("y", -2, "zero"),
        "pad edge": qtt.Pad("x", 3, 1, "edge"),
        "assign state": qtt.Assign(qtt.State.from_dense(np.arange(16.0), X, tol=0), y=2),
        "mask function": qtt.Mask(qtt.Predicate.from_function(operator.lt, "x y") & (i != j + 1)),
    }


def trainable_gates():
    """These are equal only if they hold the same tensors."""
    return {
        "trained convolve": qtt.Convolve("x", parameter([0.25, 0.5, -1.0]), "same"),
        "trained wavelet": qtt.Wavelet("x", parameter([0.6, 0.8]), 2),
        "trained matrix": qtt.Matrix([X[1]], parameter([[1, 2], [3, 4]])),
        "trained multiply": qtt.Multiply(trainable(qtt.State.sin(X))),
        "trained operator": qtt.Operator(trainable(qtt.MPO.from_dense(np.tri(16), X))),
    }


def programs():
    """Each reads `LAYOUT`."""
    made = gates()
    return {
        **EARLIER["programs"](),
        "recursive": qtt.compile(made["filter"], LAYOUT),
        "implicit": qtt.compile(made["implicit step"], LAYOUT),
        "branches": qtt.compile(made["algebra"], LAYOUT, optimize=False),
        "loop": qtt.compile(made["filter"] ** 3, LAYOUT, optimize=False),
        "adjoint": qtt.compile(made["filter"] @ made["shift"], LAYOUT).adjoint(),
    }


def low_pass():
    there = qtt.Fourier("x")
    spectrum = qtt.run(there, qtt.State.full(WIDE, 1)).layout
    factor = qtt.State.from_dense(np.exp(-(np.fft.fftfreq(256, 1 / 256) ** 2) / 4), spectrum)
    return qtt.Circuit(there, qtt.Multiply(factor), there.inverse())


def special_programs():
    """Those with the optional keys of a plan, with a lowered precision, and with many weights."""
    factor = qtt.Multiply(sampled())
    return {
        "ladder": qtt.compile(qtt.Fourier("x"), WIDE),
        "normwise": qtt.compile(low_pass(), WIDE),
        "held": qtt.compile(qtt.Derivative("x", 2, boundary="reflect") @ factor, FINE),
        "narrowed": qtt.compile(gates()["filter"], X).float(),
        "weights": qtt.compile(qtt.Circuit(*trainable_gates().values()), X),
    }


def probe(name, program):
    """An input for a special program."""
    wave = 2 + np.cos(np.linspace(0, 7, *program.in_layout.shape))
    return wave.astype("f4") if name == "narrowed" else wave


@contextlib.contextmanager
def torch_path():
    before, qtt.settings.native = qtt.settings.native, False
    try:
        yield
    finally:
        qtt.settings.native = before


def states():
    """One of each origin. Nothing has read the cores of "swept"."""
    state, shift = qtt.State.from_dense(ARRAY, LAYOUT), qtt.Shift("x", 3)
    batch, short = qtt.State.stack([state, 2 * state + 1]), qtt.Axis("x", 8)
    with torch_path():
        by_torch = {
            "torch": qtt.run(shift, state),
            "tensor error": state.round(tol=0, max_rank=2),
            "tensor errors": batch.round(tol=0, max_rank=2),
        }
    return {
        **by_torch,
        "swept": qtt.run(shift, state),
        "swept batch": qtt.run(shift, batch),
        "swept single": qtt.run(shift, state.to(torch.float32)),
        "swept complex": qtt.run(qtt.Fourier("x"), state),
        "loose": state.round(tol=0.5),
        "sampled": sampled(),
        "inherited": sampled() + 1,
        "long sum": functools.reduce(operator.add, [qtt.State.full(short, 1)] * 20),
        "leaf": trainable(state),
        "padded": qtt.State.from_dense(ARRAY.ravel()[:11], qtt.Axis("t", 11)),
    }


def mpos():
    plain = qtt.MPO.from_dense(ARRAY, X, Y)
    return {
        "plain": plain,
        "capped": qtt.MPO.from_dense(ARRAY, X, Y, tol=0, max_rank=2),
        "single": qtt.MPO.from_dense(1j * ARRAY, X, Y).to(torch.float32),
        "leaf": trainable(plain),
    }


def public(name):
    """What a key of `signatures` names."""
    return functools.reduce(getattr, name.split(".")[1:], qtt)


def callables():
    """Every public class, function and method."""
    found = {name: public(name) for name in sorted(signatures()) if "__" not in name}
    return {k: v for k, v in found.items() if inspect.isclass(v) or inspect.isroutine(v)}


def raised():
    """Errors whose classes are not exported."""
    calls = {
        "value": lambda: qtt.Axis("x", 0),
        "type": lambda: qtt.Shift("x", "far"),
        "index": lambda: qtt.State.sin(X)[99],
        "singular": lambda: qtt.compile(qtt.Convolve("x", [1, -1], "circular").inverse(), X),
        "file": lambda: qtt.load(__file__),
        "extra": lambda: qtt.interop.to_torchtt(qtt.State.sin(X)),
    }
    found = {}
    for name, call in calls.items():
        try:
            with mock.patch.dict(sys.modules, torchtt=None):
                call()
        except qtt.QTTError as error:
            found[name] = type(error)(name)  # the message may hold a path
    return found


def objects():
    stored = EARLIER["objects"]()
    state = stored["states"]["plain"]
    used, trained, made, special = gates(), trainable_gates(), programs(), special_programs()
    # Using an object fills its caches, which are pickled too.
    for gate in [*used.values(), *trained.values()]:
        qtt.run(gate, state)
        hash(gate)
    for program in made.values():
        program(state)
    for name, program in special.items():
        program(probe(name, program))
    stored["states"] |= states()
    return stored | {
        "gates": used,
        "trainable gates": trained,
        "factor": qtt.Multiply(sampled() + 1),
        "programs": made,
        "special programs": special,
        "mpos": mpos(),
        "callables": callables(),
        "bound": {"round": state.round, "sum": state.sum, "inverse": used["filter"].inverse},
        "report": made["fused"].report,
        "expression": 2 * qtt.indices("x") + 1,
        "graphs": {
            "normwise": special["normwise"].graph,
            "implicit": made["implicit"].graph,
            "scaled": qtt.compile(3 * qtt.Circuit(), LAYOUT).graph,
        },
        "settings": type(qtt.settings)(101, 102, 103, 104, 105, 106, 107, False, False),
        "raised": raised(),
    }


def write(folder):
    stored = objects()
    (folder / "objects.pickle").write_bytes(pickle.dumps(stored))
    torch.save(objects(), folder / "objects.pt")  # anew, as pickling reads the cores
    every = stored["programs"] | stored["special programs"]
    torch.save({k: p.state_dict() for k, p in every.items()}, folder / "state_dicts.pt")

    maps = {k: qtt.compile(g, LAYOUT) for k, g in (gates() | trainable_gates()).items()}
    results = {k: p(ARRAY) for k, p in (maps | programs()).items()}
    results |= {k: p(probe(k, p)) for k, p in special_programs().items()}
    for kind, group in (("state", stored["states"]), ("mpo", stored["mpos"]), ("program", every)):
        for name, value in group.items():
            qtt.save(value, folder / f"{kind}-{name.replace(' ', '-')}.safetensors")
            if kind != "program":
                results[f"{kind} {name}"] = value.to_dense()
                results[f"{kind} {name} error"] = torch.tensor(value.error, dtype=torch.float64)
    arrays = {k: v.detach().numpy() for k, v in results.items()}
    np.savez_compressed(folder / "results.npz", **arrays)
    (folder / "report.txt").write_text(f"{stored['report']}\n", encoding="utf-8")
    lines = [f"{json.dumps(k)}: {json.dumps(v)}" for k, v in sorted(signatures().items())]
    (folder / "signatures.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    write(Path(sys.argv[1]))
