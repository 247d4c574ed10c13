"""Runs steps on a state so that `tol` holds for all of them together.

A later step that shrinks the state magnifies the errors made before it. If they come to too much,
the run is repeated with more care.
"""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from ..autodiff.products import round_train
from ..common.progress import progress
from ..ir.steps.apply import Apply
from ..ir.steps.base import Step, leaves, perturb
from ..ir.steps.constant import Constant
from ..ir.steps.operator_error import GROWTH, OPERATOR_ERROR
from ..ir.steps.product import Product
from ..tt.algebra import difference
from ..tt.budget import Budget, Truncation, with_precision_guard
from ..tt.error import LOG_ZERO, Error, Errors, sweep_roundoff, worst
from ..tt.measure import log_norm
from ..tt.train import Train

_LAST_SHARE, _INHERITED_SHARE = 0.9, 0.4  # shares of tol, in quadrature
# A few isometries share tol evenly instead, since their errors are nearly orthogonal.
# That matters from about this rank: a finer tol between them would resolve the input's own noise.
_FEW_STAGES, _COSTLY_RANK = 4, 32
_MEASURED_GROWTH = 10  # perturbing the operators measures about this many times their own error
_CARRIED_GROWTH = 2  # and carrying their errors through the stages gives about this many
_ATTEMPTS = 3  # each aims just below what the last one found, so more seldom help
# Two runs may agree by chance, by up to this factor where a later step smooths their errors. So a
# near miss is measured again, with each of these factors moved between neighbouring cores.
_SAFETY_FACTOR, _GAUGE_FACTORS = 16, (1.1, 1.3, 1.7)
# Past this rank, an untruncated run of a few stages takes too long to be worth its certainty. More
# stages get less, since they reach it again and again.
_EXACT_RANK = 768
_ZERO_CAUSE = (
    "the result is zero, but compression may have dropped what is below about 1e-13 of an "
    "operator's largest entries. Unless zero is expected, compile with optimize=False"
)


class Runner:
    """Steps, and what need be found out about them only once."""

    def __init__(self, steps: Sequence[Step]) -> None:
        self.steps, self.leaves = steps, leaves(steps)
        self.sweeps = sum(step.truncates for step in self.leaves)
        self.end = max((k for k, step in enumerate(steps) if step.truncates), default=-1)
        self.compressed = any(isinstance(s, Product) and s.entry_error for s in self.leaves)

    def __call__(self, train: Train, goal: Truncation) -> Train:
        """The state after the steps, with the error that all of them have made."""
        if not goal.tol:
            between = Truncation(0.0, goal.intermediate_rank_cap, local=bool(goal.max_rank))
            return _with_all_errors(self._run(train.with_error(), Budget(between), goal))
        result = with_precision_guard(self._within, train, goal, self.sweeps)
        # Only a result of zero has no roundoff error, and what compression dropped gives zero too.
        if self.compressed and not _all(result.error.roundoff) and not self.is_zero:
            before, after = (log_norm(each) > -math.inf for each in (train, result))
            return result.with_roundoff(1.0 * (before & ~after), _ZERO_CAUSE)
        return result

    def _run(
        self, train: Train, budget: Budget, last: Truncation, steps: Sequence[Step] = ()
    ) -> Train:
        for k, step in enumerate(progress(steps or self.steps, "running")):
            train = step.run(train, last if k == self.end else budget.between, budget)
        if last.max_rank and not last.allows(train.ranks):
            return budget.carry(round_train(train, last), train)
        return train

    def _within(self, train: Train, goal: Truncation) -> Train:
        if len(self.steps) == 1 and isinstance(step := self.steps[0], Product) and step.is_stage:
            return step.multiply(train, goal.leaving(1, GROWTH * step.error / 2))
        floor, cap = 2 * sweep_roundoff(train.dtype, len(train)), goal.intermediate_rank_cap
        last, allowed = goal.leaving(_LAST_SHARE, GROWTH * self.error / 2), _INHERITED_SHARE
        # Each stage gets 1/n of the share, as if errors added linearly. They mostly add in
        # quadrature, which leaves room for a later stage to magnify them.
        tol = _INHERITED_SHARE * goal.tol / max(len(self.leaves), 2)
        if train.rank >= _COSTLY_RANK and self._is_short_isometry:
            count = len(self.steps)
            last = goal.leaving(count**-0.5, GROWTH * self.error / 2)
            tol, allowed = last.tol, math.sqrt((count - 1) / count)
        for _ in range(_ATTEMPTS):
            result = self._run(train, Budget(Truncation(max(tol, floor), cap, local=True)), last)
            cut, roundoff = (worst(part) / goal.tol for part in result.inherited.settled()[:2])
            if math.hypot(cut, roundoff) <= allowed or _is_capped(result):
                return self._with_cause(_with_all_errors(result), _CARRIED_GROWTH)
            tol *= _INHERITED_SHARE / 4 / max(cut, _INHERITED_SHARE)
            if tol < floor or roundoff > _INHERITED_SHARE / 2:
                break
        return self._with_cause(
            self._measure(train, Truncation(floor, cap), goal), _MEASURED_GROWTH
        )

    def _measure(self, train: Train, finest: Truncation, goal: Truncation) -> Train:
        """Where the bound is no use, run twice, with other rounding errors, and compare."""
        last = Truncation(max(goal.tol / 20, finest.tol / 2), finest.max_rank)
        budget = Budget(Truncation(0.0), finest, _EXACT_RANK / math.sqrt(max(self.sweeps / 3, 1)))
        first = self._run(train, budget, last)
        coarser = budget._replace(finest=finest._replace(tol=4 * finest.tol))
        size, apart = np.maximum(log_norm(first), LOG_ZERO), np.array(-np.inf)
        for seed, factor in enumerate(_GAUGE_FACTORS):
            with torch.no_grad():
                steps = perturb(self.steps, np.random.default_rng(seed))
                second = self._run(_regauged(train, factor), coarser, last, steps)
                apart = np.maximum(apart, log_norm(difference(first, second)))
            error = first.error.with_roundoff(np.exp2(np.minimum(apart - size, 0))).total()
            if not goal.tol / _SAFETY_FACTOR < worst(error) <= goal.tol:
                break
        result = round_train(first, Truncation(_LAST_SHARE * goal.tol, goal.max_rank))
        found = Error(result.error.truncation, error, result.error.capped or _is_capped(first))
        return result.with_error(found.with_roundoff(self.error))

    def _with_cause(self, result: Train, factor: float) -> Train:
        """With compiling named as the cause, if `factor` times its error covers the roundoff."""
        if factor * self.error > worst(result.error.roundoff):
            result.error = result.error._replace(cause=OPERATOR_ERROR)
        return result

    @cached_property
    def _is_short_isometry(self) -> bool:
        """Whether it is a few stages that magnify no error, such as Fourier transforms."""
        return 1 < len(self.steps) <= _FEW_STAGES and all(
            isinstance(step, Apply) and abs(step.gain - step.typical_gain) < 0.01
            for step in self.steps
        )

    @cached_property
    def is_zero(self) -> bool:
        """Whether a step gives exactly zero for any input, and no later one adds a constant."""
        for step in reversed(self.steps):
            if isinstance(step, Apply) and step.is_zero:
                return True
            if any(isinstance(s, Constant) for s in leaves([step])):
                break
        return False

    @cached_property
    def error(self) -> float:
        """The error that compiling has made."""
        return math.hypot(*[step.error for step in self.leaves])


def _is_capped(train: Train) -> bool:
    return train.error.capped or train.inherited.capped


def _with_all_errors(train: Train) -> Train:
    """The steps are one operation to their caller, so what the last inherited is its own."""
    return train.with_error(train.error.plus(train.inherited).settled()._replace(cause=""))


def _regauged(train: Train, factor: float) -> Train:
    """The same state with other rounding errors: `factor` moves within each pair of cores."""
    cores, paired = train.plain(), len(train) // 2 * 2
    return Train([core * factor ** ((-1) ** k * (k < paired)) for k, core in enumerate(cores)])


def _all(errors: Errors) -> bool:
    return bool(errors if isinstance(errors, float) else errors.all())
