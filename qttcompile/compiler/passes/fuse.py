"""Multiplies and adds operators ahead of time, wherever the cost model says that it pays."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

from ...backend.arrays import to_numpy
from ...common.progress import progress
from ...common.settings import check_limit, rank_limit
from ...ir.steps import Apply, Branches, Loop, Move, Step, rank_of, rounding
from ...tt import operators
from ..cost import grown, stage_cost

_PRODUCT_RANK, _DELICATE_RANK = 700, 128  # before compression; larger ones take too long
_COLLAPSE = 13  # bits of gain lost, past which rounding error in the operator would show
_ROUGH = 2  # bits by which an estimate of gain may be off
_GRADED = 10  # bits between the terms of a sum, past which the small one needs care
_MOVE_RANK, _MOVE_SITE = 16, 64  # a move within these is cheaper as an operator
_PATIENCE = 4  # operators that a fusion may take on while it does not yet pay


def _credit(steps: Sequence[Step]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for step in steps for name in step.gates))[:8]


def product(first: Apply, second: Apply) -> Apply:
    """`second @ first`, compressed."""
    cores = operators.compose(second.cores, first.cores)
    delicate = first.delicate or second.delicate
    both = Apply.compressed(cores, first.exponent + second.exponent, delicate)
    lost = (
        min(max(first.gain + second.gain - both.gain - _ROUGH, 0), 50)
        if math.isfinite(both.gain)
        else 0
    )
    own = both.slack or rounding([to_numpy(core) for core in both.cores])
    # A square makes the same error twice; other errors are independent.
    inherited = 2 * first.slack if first is second else math.hypot(first.slack, second.slack)
    slack = math.hypot(own, inherited * 2**lost)
    return both.changed(gates=_credit([first, second]), slack=slack)


def total(terms: Sequence[Apply]) -> Apply:
    """The sum of operators with one pattern, compressed."""
    result = terms[0]
    for term in terms[1:]:
        small, large = sorted((result, term), key=lambda step: step.gain)
        if not math.isfinite(small.gain):
            result = large
            continue
        # Beside the identity nothing small can matter; beside a mask it may be all that there is.
        graded = large.gain - small.gain > _GRADED and not all(large.idle[1:])
        gap, count = small.exponent - large.exponent, len(small.cores)
        shares = [(gap * (k + 1)) // count - (gap * k) // count for k in range(count)]
        scaled = [core * 2.0 ** min(share, 1000) for core, share in zip(small.cores, shares)]
        cores = operators.add([large.cores, scaled])
        delicate = graded or small.delicate or large.delicate
        result = Apply.compressed(cores, large.exponent, delicate)
        result = result.changed(slack=result.slack + max(small.slack, large.slack))
    return result.changed(gates=_credit(terms))


def _collapsed(gain: float, expected: float) -> bool:
    return math.isfinite(gain) and gain < expected - _COLLAPSE


def _drowned(both: Apply, blurred: Apply, other: Apply) -> bool:
    """Whether a product holds only such small entries of one factor that their errors show."""
    if not (both.delicate and blurred.blur):
        return False
    return _collapsed(both.sizes[1] + both.exponent, blurred.gain + other.sizes[1] + other.exponent)


@dataclass
class _Chain:
    """A plan: finished stages, then one operator that may still grow."""

    done: Any  # a linked list, (earlier, stage)
    spent: float
    last: Apply
    rank: int  # of the state that reaches `last`
    behind: int = 0  # operators taken on since it was the best plan

    @cached_property
    def total(self) -> float:
        """The cost of the whole plan."""
        return self.spent + _price(self.last, self.rank)

    def stages(self) -> list[Step]:
        """The operators in order."""
        stages: list[Step] = [self.last]
        done = self.done
        while done:
            done, stage = done
            stages.append(stage)
        return stages[::-1]


def _price(step: Apply, rank: int) -> float:
    return stage_cost(step.shapes, rank)


class Fuser:
    """Fuses for states of one rank. With `always`, it fuses products whether that pays or not."""

    def __init__(self, state_rank: int, always: bool = False) -> None:
        self.rank, self.always = state_rank, always
        self.pair = functools.lru_cache(256)(self._pair)
        self.inner = functools.lru_cache(256)(self._inner)

    def fused(self, steps: Sequence[Step], nested: bool = False) -> list[Step]:
        """The same map in fewer or cheaper steps, and without loops."""
        flat: list[Step] = []
        for step in steps:
            flat += self.inner(step, nested or len(steps) > 1)
            _check_length(len(flat))
        found: list[Step] = []
        for linear, run in groupby(flat, lambda step: isinstance(step, Apply)):
            listed = list(run)
            found += (
                self._chained([s for s in listed if isinstance(s, Apply)]) if linear else listed
            )
        return found

    def _inner(self, step: Step, company: bool) -> list[Step]:
        match step:
            case Loop():
                return self._power(self.fused(step.body, True), step.count)
            case Branches():
                return self._sum(step)
            case Move():
                return [self._moved(step, company)]
        return [step]

    def _moved(self, step: Move, company: bool) -> Step:
        move = step.move
        rank, largest = operators.permutation_rank(move), max(move.sizes(move.source + move.target))
        worth = move.plan()[2] or (company and rank <= 4)
        if worth and rank <= min(_MOVE_RANK, rank_limit()) and largest <= _MOVE_SITE:
            return Apply(operators.permutation_operator(move), gates=step.gates)
        return step

    def _pair(self, first: Apply, second: Apply) -> Apply | None:
        """Their product, unless it is too large to form or would lose accuracy."""
        budget = _DELICATE_RANK if first.delicate or second.delicate else _PRODUCT_RANK
        rank, entries = operators.compose_size(second.cores, first.cores)
        if (rank > budget and min(rank_of([first]), rank_of([second])) > 1) or entries > 2**25:
            return None
        both = product(first, second)
        if rank_of([both]) > rank_limit() or _collapsed(both.gain, first.gain + second.gain):
            return None
        return None if _drowned(both, first, second) or _drowned(both, second, first) else both

    def _chained(self, run: list[Apply]) -> list[Step]:
        """The cheapest split found of a product into stages.

        Beside the best plan so far, one that fuses on regardless is kept for a few more operators,
        since a rank that has risen may fall again.
        """
        best = _Chain((), 0.0, run[0], self.rank)
        hopeful: list[_Chain] = []
        for step in progress(run[1:], "compiling"):
            cut = _Chain((best.done, best.last), best.total, step, grown(self.rank, best.last))
            longer = [
                _Chain(chain.done, chain.spent, both, chain.rank, chain.behind + 1)
                for chain in (best, *hopeful)
                if (both := self.pair(chain.last, step))
            ]
            plans = longer if self.always and longer else [cut, *longer]
            best = min(plans, key=lambda chain: chain.total)
            best.behind, slack = 0, 3 * (cut.total - cut.spent) + best.total - best.spent
            alive = [
                c for c in longer if 0 < c.behind <= _PATIENCE and c.total < best.total + slack
            ]
            hopeful = sorted(alive, key=lambda chain: chain.spent)[:1]
        return best.stages()

    def _power(self, body: list[Step], count: int) -> list[Step]:
        found: list[Step] = []
        while count > 1 and len(body) == 1 and isinstance(step := body[0], Apply):
            square = self.pair(step, step)
            twice = _price(step, self.rank) + _price(step, grown(self.rank, step))
            if not square or _price(square, self.rank) > twice:
                break
            found += body * (count & 1)
            body, count = [square], count >> 1
        _check_length(len(body) * count)
        return found + body * count

    def _sum(self, step: Branches) -> list[Step]:
        branches = [self.fused(branch, True) for branch in step.branches]
        if self.always:
            return [replace(step, branches=branches)]
        groups: dict[object, list[Apply]] = {}
        apart: list[list[Step]] = []
        for branch in branches:
            only = branch[0] if branch else Apply(operators.identity(step.before))
            if len(branch) <= 1 and isinstance(only, Apply):
                groups.setdefault(tuple(operators.pattern(only.cores)), []).append(only)
            else:
                apart.append(branch)
        for terms in groups.values():
            apart += [[term] for term in self._added(terms)]
        if len(apart) > 1:
            return [replace(step, branches=apart)]
        return [replace(apart[0][0], gates=step.gates)]

    def _added(self, terms: list[Apply]) -> list[Apply]:
        sums = [terms[0]]
        for term in terms[1:]:
            parts = [sums[-1], term]
            both = total(parts) if sum(rank_of([part]) for part in parts) <= rank_limit() else None
            # Apart, the two would also need their results added and rounded: about one more stage.
            prices = [_price(part, self.rank) for part in parts]
            if (
                both
                and _price(both, self.rank) <= sum(prices) + min(prices)
                and not _collapsed(both.gain, max(part.gain for part in parts))
            ):
                sums[-1] = both
            else:
                sums.append(term)
        return sums


def _check_length(count: int) -> None:
    check_limit("gate_limit", count, "the program has {} steps that do not fuse", "Loop in Python")
