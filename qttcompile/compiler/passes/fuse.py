"""Multiplies and adds operators ahead of time, wherever the cost model says that it pays."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from typing import Any

from ...common.progress import progress
from ...common.settings import check_limit
from ...ir.fusion import add_operators, compose_operators
from ...ir.steps.apply import Apply
from ...ir.steps.base import Step, rank_of
from ...ir.steps.branches import Branches, Loop
from ...ir.steps.move import Move
from ...tt import operators
from ...tt.permutation import permutation_operator, permutation_rank
from ..cost import Model, grown
from .outlook import Outlook, may_be_worth_fusing

_ALWAYS = 10**12  # uses that pay for any fusion
_MAX_LOST_BITS = 13  # if a result's gain falls further, its operands' rounding errors would show
_MOVE_RANK, _MOVE_SITE = 16, 64  # a move within these is cheaper as an operator
_MAX_COST_RATIO = 1.5  # squaring stops past this; a square of doubled rank costs twice as much
_PATIENCE = 4  # operators that a fusion may take on while it does not yet pay


def _has_cancellation(gain: float, expected: float) -> bool:
    return math.isfinite(gain) and gain < expected - _MAX_LOST_BITS


def _magnifies_error(both: Apply, rounded: Apply, other: Apply) -> bool:
    """Whether `both` keeps only entries of `rounded` so small that their errors would show."""
    if not (both.lossless_only and rounded.entry_error):
        return False
    expected = rounded.rough_gain + other.norms[1] + other.exponent
    return _has_cancellation(both.norms[1] + both.exponent, expected)


@dataclass
class _Grouping:
    """A plan: finished stages, then one operator that may still grow."""

    model: Model
    done: Any  # a linked list, (earlier, stage)
    spent: float
    last: Apply
    rank: int  # of the state that reaches `last`
    behind: int = 0  # operators taken on since it was the best plan

    @cached_property
    def total(self) -> float:
        """The cost of the whole plan."""
        return self.spent + self.last.cost(self.model, self.rank)

    def stages(self) -> list[Step]:
        """The operators in order."""
        stages: list[Step] = [self.last]
        done = self.done
        while done:
            done, stage = done
            stages.append(stage)
        return stages[::-1]


class Fuser:
    """Fuses for `runs` states of one rank. With `always`, it fuses whether that pays or not."""

    def __init__(
        self, model: Model, state_rank: int, limit: int, runs: int, always: bool = False
    ) -> None:
        self.model = model
        self.rank, self.limit, self.runs, self.always = state_rank, limit, runs, always
        self.pair = functools.lru_cache(256)(self._pair)
        self.inner = functools.lru_cache(256)(self._inner)

    def fuse(self, steps: Sequence[Step], nested: bool = False) -> list[Step]:
        """The same map in fewer or cheaper steps, and without loops."""
        flat: list[Step] = []
        for step, copies in groupby(steps):
            parts: list[Step] = (
                [step] if isinstance(step, Apply) else self.inner(step, nested or len(steps) > 1)
            )
            flat += self._power(parts, len(list(copies)))
            _check_length(len(flat))
        found: list[Step] = []
        run: list[Apply] = []
        for step, copies in groupby(flat):
            count = len(list(copies))
            if isinstance(step, Apply) and count <= 2:
                run += [step] * count
            elif isinstance(step, Apply):  # squaring has stopped, so only the ends can fuse
                found += self._fuse_run([*run, step]) + [step] * (count - 2)
                run = [step]
            else:
                found += self._fuse_run(run) + [step] * count
                run = []
        return found + self._fuse_run(run)

    def _inner(self, step: Step, has_neighbours: bool) -> list[Step]:
        if isinstance(step, Loop):
            return self._power(self.fuse(step.body, True), step.count)
        if isinstance(step, Branches):
            return self._sum(step)
        return [self._as_operator(step, has_neighbours) if isinstance(step, Move) else step]

    def _as_operator(self, step: Move, has_neighbours: bool) -> Step:
        move = step.move
        rank, largest = permutation_rank(move), max(move.sizes(move.source + move.target))
        worth = move.plan()[2] or (has_neighbours and rank <= 4)
        if worth and rank <= min(_MOVE_RANK, self.limit) and largest <= _MOVE_SITE:
            return Apply(permutation_operator(move), gates=step.gates)
        return step

    def _pair(self, first: Apply, second: Apply, uses: int) -> Apply | None:
        """Their product, unless it would lose accuracy, or cost more than `uses` of it save."""
        if not (first.is_stage and second.is_stage):
            return compose_operators(first, second)
        outlook = Outlook(first, second, self.model, self.rank)
        uses = _ALWAYS if self.always else min(uses, _ALWAYS)
        if not outlook.is_worth_composing(uses):
            return None
        both = compose_operators(
            first, second, outlook.is_worth_compressing(uses) or outlook.rank > self.limit
        )
        expected = first.rough_gain + second.rough_gain
        if both.rank > self.limit or _has_cancellation(both.rough_gain, expected):
            return None
        if _magnifies_error(both, first, second) or _magnifies_error(both, second, first):
            return None
        return both

    def _fuse_run(self, run: list[Apply]) -> list[Step]:
        """The cheapest split found of a product into stages.

        Beside the best plan so far, one that fuses on regardless is kept for a few more operators,
        since a rank that has risen may fall again.
        """
        if len(run) < 2 or not (self.always or may_be_worth_fusing(run, self.runs)):
            return list(run)
        best = _Grouping(self.model, (), 0.0, run[0], self.rank)
        runners_up: list[_Grouping] = []
        for step in progress(run[1:], "compiling"):
            cut = _Grouping(
                self.model, (best.done, best.last), best.total, step, grown(self.rank, best.last)
            )
            longer = [
                _Grouping(self.model, chain.done, chain.spent, both, chain.rank, chain.behind + 1)
                for chain in (best, *runners_up)
                if (both := self.pair(chain.last, step, self.runs))
            ]
            plans = longer if self.always and longer else [*longer, cut]
            best = min(plans, key=lambda chain: chain.total)
            best.behind, slack = 0, 3 * (cut.total - cut.spent) + best.total - best.spent
            alive = [
                c for c in longer if 0 < c.behind <= _PATIENCE and c.total < best.total + slack
            ]
            runners_up = sorted(alive, key=lambda chain: chain.spent)[:1]
        return best.stages()

    def _power(self, body: list[Step], count: int) -> list[Step]:
        """Repeated squaring, which goes past one costlier square since ranks tend to level off."""
        found: list[Step] = []
        best, behind = (0, body, count), 1.0  # the price of the present plan over the best one's
        while count > 1 and len(body) == 1 and isinstance(step := body[0], Apply):
            if not (square := self.pair(step, step, self.runs * (count >> 1))):
                break
            twice = step.cost(self.model, self.rank) + step.cost(self.model, grown(self.rank, step))
            found += body * (count & 1)
            body, count, before = [square], count >> 1, behind
            if (behind := before * square.cost(self.model, self.rank) / twice) <= 1:
                best, behind = (len(found), body, count), 1.0
            elif behind > min(_MAX_COST_RATIO, count) or 1 < before <= behind:
                break
        kept, body, count = best
        _check_length(len(body) * count)
        return found[:kept] + body * count

    def _sum(self, step: Branches) -> list[Step]:
        branches = [self.fuse(branch, True) for branch in step.terms]
        if self.always:
            return [replace(step, terms=branches)]
        groups: dict[object, list[Apply]] = {}
        apart: list[list[Step]] = []
        for branch in branches:
            only = branch[0] if branch else Apply(operators.identity(step.before))
            if len(branch) <= 1 and isinstance(only, Apply):
                groups.setdefault(only.sites, []).append(only)
            else:
                apart.append(branch)
        for terms in groups.values():
            apart += [[term] for term in self._add(terms)]
        if len(apart) > 1:
            return [replace(step, terms=apart)]
        return [part.credited(step.gates) for part in apart[0]]

    def _add(self, terms: list[Apply]) -> list[Apply]:
        sums = [terms[0]]
        for term in terms[1:]:
            parts = [sums[-1], term]
            fits = sum(rank_of([part]) for part in parts) <= self.limit
            both = add_operators(parts) if fits else None
            # Apart, the two would also need their results added and rounded: about one more stage.
            prices = [part.cost(self.model, self.rank) for part in parts]
            if (
                both
                and both.cost(self.model, self.rank) <= sum(prices) + min(prices)
                and not _has_cancellation(both.rough_gain, max(part.rough_gain for part in parts))
            ):
                sums[-1] = both
            else:
                sums.append(term)
        return sums


def _check_length(count: int) -> None:
    check_limit("gate_limit", count, "the program has {} steps that do not fuse", "Loop in Python")
