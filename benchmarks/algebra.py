"""`round` and `inner` beside the peers' own."""

from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from typing import Any, NamedTuple

import qttcompile as qtt

from . import exact, peers, states
from .contest import Case, Entry, mean_speedup
from .results import Results, Row, Table, figure
from .timing import timed_on

_TOL = 1e-6


class _Peer(NamedTuple):
    types: peers.Method  # for its conversions
    round: Callable[[Any], Any]
    inner: Callable[[Any, Any], Any]


def _peers(bonds: int) -> Iterator[_Peer]:
    types, share = {method.peer: method for method in peers.methods()}, _TOL**2 / bonds
    if find_spec("quimb"):

        def compressed(state: Any) -> Any:
            state.compress(cutoff=share, cutoff_mode="rsum2")
            return state

        yield _Peer(types["quimb"], compressed, lambda a, b: a.overlap(b))
    if find_spec("seemps"):
        from seemps.state import DEFAULT_STRATEGY, CanonicalMPS, Truncation, scprod

        exactly = DEFAULT_STRATEGY.replace(method=Truncation.DO_NOT_TRUNCATE)
        cut = DEFAULT_STRATEGY.replace(tolerance=share)

        def recentred(state: Any) -> Any:
            # It truncates well only from a canonical form.
            return CanonicalMPS(state, center=0, strategy=exactly).recenter(bonds, strategy=cut)

        yield _Peer(types["SeeMPS"], recentred, scprod)
    if find_spec("torchtt"):
        import torchtt

        yield _Peer(types["torchTT"], lambda state: state.round(_TOL), torchtt.dot)


def run(options: Namespace) -> Results:
    """The section."""
    ranks = [rank for rank in options.ranks if rank <= 32]
    rows = [measure(rank, options) for measure in (_round, _inner) for rank in ranks]
    summary = [
        figure(f"Speed-up of `{call}`, χ ≤ 32", mean_speedup(rows, call=[call]))
        for call in ("round", "inner")
    ]
    return [Table(summary), Table(rows, f"Graded states, tol {_TOL:g}. {peers.note()}")]


def _round(rank: int, options: Namespace) -> Row:
    state = states.graded(rank)
    truth, tried = exact.canonical(state), []
    case = Case.of({"call": "round", "χ": rank}, qtt.State.round, state, truth, options, _TOL)
    for peer in _peers(len(state) - 1):
        seconds, result = timed_on(peer.round, partial(peer.types.state, state), options)
        found = peer.types.cores(result)
        tried.append(Entry(peer.types.peer, seconds, exact.error(found, truth), exact.rank(found)))
    passed = [entry for entry in tried if entry.error <= _TOL]
    return case.row(min(passed, key=lambda entry: entry.seconds, default=None))


def _inner(rank: int, options: Namespace) -> Row:
    pair = [states.graded(rank, seed=seed) for seed in range(2)]

    def measured(inner: Callable[..., Any], convert: Callable[..., Any]) -> tuple[float, float]:
        seconds, value = timed_on(lambda p: inner(*p), lambda: list(map(convert, pair)), options)
        return seconds, float(value)

    seconds, value = measured(qtt.State.inner, partial(states.ours, device=options.device))
    row = {"call": "inner", "χ": rank, "ours, ms": 1e3 * seconds}
    tried = [(*measured(p.inner, p.types.state), p.types.peer) for p in _peers(len(pair[0]) - 1)]
    if tried:
        theirs, their_value, name = min(tried)
        row |= {"fastest peer": name, "its ms": 1e3 * theirs, "speed-up": theirs / seconds}
        row["error"] = abs(value / their_value - 1)
    return row
