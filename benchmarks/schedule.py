"""The compiler's schedule against fusing nothing and fusing everything."""

import signal
import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from unittest.mock import patch

import qttcompile as qtt
from qttcompile.compiler.passes.fuse import Fuser

from . import exact, states
from .circuits import realistic
from .results import Results, Row, Table, figure
from .timing import LONG, clear_caches, timed

_TOL = 1e-6
_LIMIT = 4  # seconds to build one of the two extremes, and at least as long to run it


def run(options: Namespace) -> Results:
    """The section."""
    rank = 8 if options.quick else 32
    cases = list(realistic().items())[: 3 if options.quick else None]
    rows = [_row(name, circuit, layout, rank, options) for name, (circuit, layout) in cases]
    worst, apart = (
        max((row[column] for row in rows if row[column] is not None), default=None)
        for column in ("ratio", "difference")
    )
    summary = [
        figure("Time over the better extreme, at worst", worst),
        figure("Difference between the results, at worst", apart),
    ]
    return [Table(summary), Table(rows, f"Graded states, χ = {rank}, tol {_TOL:g}; times in ms.")]


def _row(name: str, circuit: qtt.Gate, layout: qtt.Layout, rank: int, options: Namespace) -> Row:
    print(name, file=sys.stderr, flush=True)
    state = states.ours(states.graded(rank, len(layout.sites)), options.device, layout)
    compiling, program = timed(
        lambda: qtt.compile(circuit, layout, state_rank=rank), before=clear_caches
    )
    row = {"circuit": name, "gates": program.report.gates, "stages": program.report.stages}
    row |= {"compile": 1e3 * compiling, "scheduled": None}
    programs = {"scheduled": program}
    extremes = {
        "fuse nothing": lambda: _unfused(circuit, layout),
        "fuse all": lambda: qtt.compile(qtt.Operator(program.to_mpo()), layout),
    }
    for way, build in extremes.items():
        row[way] = "infeasible"
        with suppress(TimeoutError, qtt.LimitError), _time_limit(_LIMIT):
            programs[way] = build()
    times, results = _raced(programs, state, options)
    row |= {way: 1e3 * t if way in results else f"> {1e3 * t:,.0f}" for way, t in times.items()}
    seconds, result = times.pop("scheduled"), results.pop("scheduled")
    truth = exact.canonical(states.arrays(result))
    apart = [exact.error(states.arrays(s.reorder(result.layout)), truth) for s in results.values()]
    ratio = seconds / min(times.values()) if times else None
    return row | {"rank": max(result.ranks), "difference": max(apart, default=None), "ratio": ratio}


def _unfused(circuit: qtt.Gate, layout: qtt.Layout) -> qtt.Program:
    """`optimize=False` still fuses within a gate, such as a wavelet's levels; this does not."""
    with patch.object(Fuser, "_pair", return_value=None):
        return qtt.compile(circuit, layout, optimize=False)


def _raced(
    programs: dict[str, qtt.Program], state: qtt.State, options: Namespace
) -> tuple[dict[str, float], dict[str, qtt.State]]:
    """Times and results. A program that is stopped has no result, and its limit as its time."""
    times, results, limit = {}, {}, 0  # the first, the scheduled one, has no limit
    for way in [*programs] * 4:  # several rounds, so that a drift in speed favours none
        if times.get(way, 0) >= LONG:
            continue
        call = partial(programs[way].to(options.device), state, _TOL)
        try:
            with _time_limit(limit):
                seconds, results[way] = timed(call, options)
        except TimeoutError:
            seconds = float(limit)
        times[way] = min(seconds, times.get(way, seconds))
        limit = max(_LIMIT, 2 * times["scheduled"])
    return times, results


@contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    def expire(*_: object) -> None:
        raise TimeoutError

    previous = signal.signal(signal.SIGALRM, expire)
    signal.setitimer(signal.ITIMER_REAL, seconds)
    try:
        yield
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, previous)
