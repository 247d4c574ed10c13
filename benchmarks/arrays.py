"""States as arrays: `elementwise` and `multiply` beside the peers, `sample`, and growth."""

import math
import sys
import warnings
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any

import numpy as np
import torch

import qttcompile as qtt

from . import array_peers, exact, peers, states, workloads
from .contest import Entry
from .exact import Cores
from .functions import FUNCTIONS
from .results import Results, Row, Table, figure
from .scaling import peak_bytes
from .timing import timed

_MAP_TOL, _PRODUCT_TOL = 1e-8, 1e-6
_POINTS = 20_000
_BEHIND = 3  # a method this many times slower than the best peer sits out the larger products
_UNIT = {"x": (0, 1)}


def run(options: Namespace) -> Results:
    """The section."""
    note = "" if options.trainsum_python else " trainsum was skipped: pass `--trainsum-python`."
    mapped, multiplied, drawn = maps(options), products(options), samples(options)
    summary = [
        figure(f"`multiply` at χ = {row['χ']}, times faster", row.get("speed-up"))
        for row in multiplied
    ]
    gains = [row["speed-up"] for row in mapped if row.get("speed-up")]
    where = f"{len(gains)} of {len(mapped)} maps that a peer gets within tol"
    summary += [
        figure(f"`elementwise`, times faster, at worst of the {where}", min(gains, default=None)),
        figure("`sample` over `at`, at worst", max(row["sample / at"] for row in drawn)),
    ]
    return [
        Table(summary, f"Array calls against the fastest peer at equal accuracy.{note}"),
        Table(mapped, f"`elementwise` at tol {_MAP_TOL:g}. {peers.note()}"),
        Table(multiplied, f"`multiply` of graded states at tol {_PRODUCT_TOL:g}."),
        Table(drawn, "`sample` of 10,000 points, beside `at` on the same points."),
        Table(growth(options), "Time and peak memory at ten times the sites."),
    ]


def _plane(bits: int) -> qtt.State:
    """1 + 25 r² on the square (-1, 1)²."""
    layout = qtt.Layout.interleaved(qtt.Axis("x", 2**bits), qtt.Axis("y", 2**bits))
    square = dict.fromkeys("xy", (-1, 1))
    return qtt.State.polynomial(layout, [[1, 0, 25], [0, 0, 0], [25, 0, 0]], square)


def _inputs(quick: bool) -> Iterator[tuple[str, str, qtt.State]]:
    bits = 18 if quick else 30
    wave = qtt.State.sin(workloads.axis(bits), 40.0, domain=_UNIT)
    yield "exp", f"sin(40 x), 2^{bits}", wave
    if not quick:
        yield "tanh(20 a)", "sin(40 x), 2^30", wave
        yield "abs", "sin(40 x), 2^30", wave
        yield "1 / a", "1 + 25 r², 2^20 × 2^20", _plane(20)
        yield "sqrt", "1 + 25 r², 2^30 × 2^30", _plane(30)


def _row(label: Row, ours: Entry, tried: list[Entry], tol: float) -> Row:
    """Ours beside the fastest peer within `tol`, or else the most accurate."""
    row = {**label, "ours, ms": 1e3 * ours.seconds, "error": ours.error, "rank": ours.rank}
    if not tried:
        return row
    passed = [entry for entry in tried if entry.error <= tol]
    peer = min(passed, key=lambda e: e.seconds) if passed else min(tried, key=lambda e: e.error)
    row["fastest peer"] = peer.name + ("" if passed else " (none is within tol)")
    row |= {"its ms": 1e3 * peer.seconds, "its error": peer.error, "its rank": peer.rank}
    return row | {"speed-up": peer.seconds / ours.seconds if passed else None}


def _values(cores: Cores) -> np.ndarray:
    """At the same uniform points for every train."""
    found, generator = np.ones((_POINTS, 1)), np.random.default_rng(1)
    for core in cores:
        bit = generator.integers(2, size=(_POINTS, 1))
        found = np.where(bit, found @ core[:, 1], found @ core[:, 0])
    return found[:, 0]


def maps(options: Namespace) -> list[Row]:
    """A function of one state. Errors are measured on fresh uniform points."""
    rows = []
    for name, source, state in _inputs(options.quick):
        print(name, source, file=sys.stderr, flush=True)
        f, cores = FUNCTIONS[name], states.arrays(state)
        truth = f(_values(cores))

        def entry(method: str, seconds: float, found: Cores, truth: Any = truth) -> Entry:
            error = np.linalg.norm(_values(found) - truth) / np.linalg.norm(truth)
            return Entry(method, seconds, float(error), exact.rank(found))

        call = partial(qtt.elementwise, lambda a, f=f: f(a.numpy()), state, tol=_MAP_TOL)
        seconds, result = timed(call, options)
        found = array_peers.maps(name, cores, _MAP_TOL, seconds, options)
        ours, tried = entry("", seconds, states.arrays(result)), [entry(*each) for each in found]
        rows.append(_row({"function": name, "of": source}, ours, tried, _MAP_TOL))
    return rows


def _overlap(*trains: Cores) -> float:
    """The sum over all points of the trains' product."""
    carried = np.ones((1,) * len(trains))
    for cores in zip(*trains):
        parts = [carried, carried]
        for core in cores:
            parts = [np.tensordot(part, core[:, bit], (0, 0)) for bit, part in enumerate(parts)]
        carried = parts[0] + parts[1]
    return carried.item()


def _product_methods(a: Cores, b: Cores, rank: int) -> Iterator[tuple[str, Any, Any]]:
    """For each of the peers' methods: its name, its call, and the way to its result's cores."""
    diagonal = [np.einsum("lir,oi->loir", core, np.eye(2)) for core in a]
    request = peers.Request(_PRODUCT_TOL, None, rank)
    for method in peers.methods():
        call = partial(method.apply, method.operator(diagonal), method.state(b), request)
        yield f"{method.peer} {method.name}", call, method.cores
    if find_spec("torchtt"):
        import torchtt

        both = [torchtt.TT([torch.from_numpy(core) for core in train]) for train in (a, b)]
        call = partial(torchtt.dmrg_hadamard, *both, eps=_PRODUCT_TOL)
        yield "torchTT dmrg_hadamard", call, states.arrays


def products(options: Namespace) -> list[Row]:
    """The error comes from inner products, since the exact product has too high a rank to form."""
    rows, slow = [], set()
    for rank in [8] if options.quick else [16, 64]:
        print("multiply", rank, file=sys.stderr, flush=True)
        a, b = (states.graded(rank, seed=seed) for seed in range(2))
        square = _overlap(a, b, a, b)

        def entry(name: str, call: Any, cores: Any, a=a, b=b, square=square) -> Entry:
            with warnings.catch_warnings(action="ignore"):  # quimb suggests optional packages
                seconds, result = timed(call, options)
            found = cores(result)
            gap = abs(square - 2 * _overlap(a, b, found) + _overlap(found, found))
            return Entry(name, seconds, math.sqrt(gap / square), exact.rank(found))

        given = [states.ours(cores, options.device) for cores in (a, b)]
        ours = entry("", partial(qtt.multiply, *given, _PRODUCT_TOL), states.arrays)
        tried = [entry(*each) for each in _product_methods(a, b, ours.rank) if each[0] not in slow]
        best = min((e.seconds for e in tried if e.error <= _PRODUCT_TOL), default=math.inf)
        slow |= {e.name for e in tried if e.seconds > _BEHIND * best}
        rows.append(_row({"χ": rank}, ours, tried, _PRODUCT_TOL))
    return rows


def samples(options: Namespace) -> list[Row]:
    """Joint samples of two axes."""
    rows, plane = [], _plane(20)
    bump = qtt.elementwise(torch.reciprocal, plane, tol=1e-6)
    for name, state in (("1 + 25 r²", plane), ("1 / (1 + 25 r²)", bump)):
        for power in (1, 2):
            seconds, points = timed(partial(state.sample, 10_000, power, 0), options)
            reading = timed(partial(state.at, points), options)[0]
            row = {"state, 2^20 × 2^20": name, "rank": max(state.ranks), "power": power}
            times = {"sample, ms": 1e3 * seconds, "at, ms": 1e3 * reading}
            rows.append(row | times | {"sample / at": seconds / reading})
    return rows


def _calls(sites: int) -> dict[str, Callable[[], Any]]:
    a, b = (states.ours(states.graded(8, sites, seed), "cpu") for seed in range(2))
    x, y = (qtt.Axis(name, 2 ** (sites // 2)) for name in "xy")
    square = dict.fromkeys("xy", (0, 1))
    field = qtt.State.sin(qtt.Layout.interleaved(x, y), (5.0, 3.0), domain=square)
    wave = qtt.State.sin(a.layout, 5.0, domain=_UNIT)
    return {
        "multiply": partial(qtt.multiply, a, b, _PRODUCT_TOL),
        "einsum": partial(qtt.einsum, "ij,jk->ik", field, field),
        "elementwise": partial(qtt.elementwise, torch.exp, wave, tol=_MAP_TOL),
        "** 3": partial(pow, a, 3),
        "sum over an axis": partial(field.sum, "x"),
        "concatenate": partial(qtt.concatenate, [a, b]),
        "reshape": partial(a.reshape, x.size, -1),
        "argmax": wave.argmax,
        "sample": partial((wave + 2).sample, 1000, 1, 0),
        "fftfreq": partial(qtt.State.fftfreq, a.layout.axes[0]),
    }


def growth(options: Namespace) -> list[Row]:
    """Long trains take wider probes, and past 62 binary digits an index is a Python int."""
    rows, few = [], 8 if options.quick else 40
    small, large = _calls(few), _calls(10 * few)
    for name in small:
        times = [timed(calls[name], options)[0] for calls in (small, large)]
        peaks = [peak_bytes(calls[name]) for calls in (small, large)]
        row = {"call": name, f"{few} sites, ms": 1e3 * times[0]}
        row |= {f"{10 * few} sites, ms": 1e3 * times[1], "time ratio": times[1] / times[0]}
        rows.append(row | {"memory ratio": peaks[1] / peaks[0]})
    return rows
