"""Time and peak memory at ten times the sites, the gates and the batch."""

import tracemalloc
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Any

import torch

import qttcompile as qtt

from . import states, workloads
from .results import Results, Table, figure
from .timing import clear_caches, timed

_TOL, _RANK = 1e-6, 16
_STEP = qtt.Convolve("x", [0.2, 0.6, 0.2], "same")


def _sites(count: int, device: str) -> Callable[[], Any]:
    program = qtt.compile(workloads.pipeline_circuit(), workloads.axis(count)).to(device)
    return partial(program, states.ours(states.graded(_RANK, count), device), _TOL)


def _gates(count: int, device: str) -> Callable[[], Any]:
    program = qtt.compile(qtt.Circuit(*[_STEP] * count), workloads.axis(), optimize=False)
    return partial(program.to(device), states.ours(states.graded(_RANK), device), _TOL)


def _compiled(count: int, device: str) -> Callable[[], Any]:
    def cold() -> qtt.Program:
        clear_caches()
        return qtt.compile(qtt.Circuit(*[_STEP] * count), workloads.axis()).to(device)

    return cold


def _batch(count: int, device: str) -> Callable[[], Any]:
    program = qtt.compile(workloads.pipeline_circuit(), workloads.axis()).to(device)
    members = [states.ours(states.graded(_RANK, seed=seed), device) for seed in range(count)]
    return partial(program, qtt.State.stack(members), _TOL)


def run(options: Namespace) -> Results:
    """The section."""
    rows, summary = [], []
    for name, make, full, quick in (
        ("sites", _sites, 50, 10),
        ("gates, run unfused", _gates, 3, 1),
        ("gates, compiled", _compiled, 10, 1),
        ("batch", _batch, 16, 2),
    ):
        small = quick if options.quick else full
        for count in (small, 10 * small):
            call = make(count, options.device)
            row = {"growing": name, "count": count, "ms": 1e3 * timed(call, options)[0]}
            rows.append(row | {"peak MB": peak_bytes(call) / 1e6})
        summary.append({"ten times the": name})
        for what, column in (("time", "ms"), ("memory", "peak MB")):
            summary[-1][what] = rows[-1][column] / rows[-2][column]
    return [
        Table(summary),
        Table(rows, f"Graded states, χ = {_RANK}, tol {_TOL:g}."),
        Table([figure("Compiling a long power: with an idle axis, over without", _idle(options))]),
    ]


def _idle(options: Namespace) -> float:
    step = qtt.Circuit() + 0.25 * qtt.Derivative("x", 2, boundary="zero")
    power, (x, y) = step ** (100 if options.quick else 10_000), (qtt.Axis(n, 1024) for n in "xy")
    alone, beside = (
        timed(partial(qtt.compile, power, layout), options, clear_caches)[0]
        for layout in (x, qtt.Layout.interleaved(x, y))
    )
    return beside / alone


def peak_bytes(call: Callable[[], Any]) -> int:
    """The peak of torch's allocations during `call`, plus that of Python's and NumPy's."""
    with torch.autograd.profiler.profile(profile_memory=True) as recorded:
        tracemalloc.start()
        try:
            call()
            host = tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
    events = [event for event in recorded.kineto_results.events() if event.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return host + max(accumulate((event.nbytes() for event in events), initial=0))
