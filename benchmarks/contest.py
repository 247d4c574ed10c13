"""Race the peers' methods against ours, on one case after another of growing size."""

import math
import sys
import time
from argparse import Namespace
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import qttcompile as qtt

from . import exact, peers, states
from .exact import Cores
from .peers import Method, Request
from .results import Row, mean
from .timing import LONG, timed_on

_BEHIND = 2  # a method this many times slower than the best peer, or over the bar, is dropped
_NOTICED = 0.12  # once a product takes this many seconds; below that, fixed costs set the order
_PATIENCE = 1.2  # a chain of gates is given up after this many times the best peer's time
_NEAR = 1.1  # under a rank cap, errors within this factor count as equal


class Entry(NamedTuple):
    """How one method did."""

    name: str
    seconds: float
    error: float
    rank: int


@dataclass
class Case:
    """An input with its exact result, the accuracy asked for, and how we and SVD rounding did."""

    label: Row
    state: Cores
    truth: Cores
    request: Request
    bar: float  # the error that a method may make
    svd_error: float
    ours: Entry

    @classmethod
    def of(
        cls,
        label: Row,
        program: Callable[..., qtt.State],
        state: Cores,
        truth: Cores,
        options: Namespace,
        tol: float = 0.0,
        max_rank: int | None = None,
    ) -> "Case":
        """Run our side. Each run gets a new `State`, so that none profits from the one before."""
        print(*label.values(), file=sys.stderr, flush=True)
        make = partial(states.ours, state, options.device)
        seconds, result = timed_on(lambda given: program(given, tol, max_rank), make, options)
        found = states.arrays(result)
        ours = Entry("qttcompile", seconds, exact.error(found, truth), exact.rank(found))
        best = exact.rounded(truth, tol, max_rank)
        least = exact.error(best, truth)
        bar = tol or _NEAR * max(ours.error, least)
        return cls(label, state, truth, Request(tol, max_rank, exact.rank(best)), bar, least, ours)

    def row(self, peer: Entry | None) -> Row:
        """Our figures beside the fastest peer's."""
        ours = self.ours
        row = {**self.label, "ours, ms": 1e3 * ours.seconds, "error": ours.error, "rank": ours.rank}
        row |= (
            {"SVD rank": self.request.rank} if self.request.tol else {"SVD error": self.svd_error}
        )
        row["fastest peer"] = peer.name if peer else "none passed"
        if peer:
            row |= {"its ms": 1e3 * peer.seconds, "its error": peer.error, "its rank": peer.rank}
            row["speed-up"] = peer.seconds / ours.seconds
        return row if ours.error <= self.bar else row | {"note": "**tol missed**"}


class _TooSlow(Exception):
    """A chain of gates was given up half way. Its argument is the projected time."""


class Contest:
    """The peers on a series of cases. It remembers which methods have fallen out of the race."""

    def __init__(self, options: Namespace) -> None:
        self.options, self.methods = options, list(peers.methods())
        self.log: list[Row] = []

    def fastest(self, case: Case, steps: list[tuple[Cores, Request]]) -> Entry | None:
        """The fastest method that applies the operators of `steps` in turn within the bar."""
        tried: dict[Method, Entry] = {}
        best = math.inf
        for method in self.methods:
            if method.caps_rank or case.request.max_rank is None:
                entry = tried[method] = _attempt(method, case, steps, None, _PATIENCE * best)
                best = min(best, entry.seconds) if entry.error <= case.bar else best
        order = sorted(tried, key=lambda method: tried[method].seconds)
        passed = [method for method in order if tried[method].error <= case.bar]
        for method in {method.peer: method for method in reversed(passed)}.values():
            if tried[method].seconds < min(LONG, _BEHIND * best):
                again = _attempt(method, case, steps, self.options, math.inf)
                tried[method] = min(tried[method], again, key=lambda entry: entry.seconds)
        out = [m for m in order if _hopeless(tried[m], best, case.bar, len(steps))]
        self.methods = [m for m in dict.fromkeys(passed + order + self.methods) if m not in out]
        self.log += [{**case.label, **_logged(tried[m], case.bar, m in out)} for m in order]
        return min((tried[m] for m in passed), key=lambda entry: entry.seconds, default=None)


def _hopeless(entry: Entry, best: float, bar: float, products: int) -> bool:
    behind = entry.seconds > _BEHIND * best or _BEHIND * bar < entry.error < math.inf
    return behind and entry.seconds > _NOTICED * products


def _attempt(
    method: Method,
    case: Case,
    steps: list[tuple[Cores, Request]],
    options: Namespace | None,
    patience: float,
) -> Entry:
    name = f"{method.peer} {method.name}"
    operators = [(method.operator(cores), request) for cores, request in steps]
    patience = max(patience, LONG)

    def chain(state: Any) -> Any:
        start = time.perf_counter()
        for done, (operator, request) in enumerate(operators):
            if (spent := time.perf_counter() - start) > patience:
                raise _TooSlow(spent * len(operators) / done)
            state = method.apply(operator, state, request)
        return state

    try:
        seconds, result = timed_on(chain, partial(method.state, case.state), options)
    except _TooSlow as stopped:
        return Entry(name, stopped.args[0], math.inf, 0)
    cores = method.cores(result)
    return Entry(name, seconds, exact.error(cores, case.truth), exact.rank(cores))


def _logged(entry: Entry, bar: float, dropped: bool) -> Row:
    row: Row = {"method": entry.name, "ms": 1e3 * entry.seconds, "error": None, "rank": None}
    if not entry.rank:
        return row | {"note": "stopped early, time projected" + "; dropped" * dropped}
    notes = ["too inaccurate"] * (not entry.error <= bar) + ["dropped"] * dropped
    return row | {"error": entry.error, "rank": entry.rank, "note": "; ".join(notes)}


def mean_speedup(rows: list[Row], **wanted: Any) -> float | None:
    """Over the rows in which a peer passed, and whose columns each hold a wanted value."""
    chosen = [row for row in rows if all(row[name] in some for name, some in wanted.items())]
    return mean([row["speed-up"] for row in chosen if "speed-up" in row])
