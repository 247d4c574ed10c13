"""Runs steps on a state so that `tol` holds for all of them together.

A later step that shrinks the state magnifies the errors made before it. If they come to too much,
the run is repeated with more care.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch

from ..common.progress import progress
from ..ir.flow import Flow, in_quadrature
from ..ir.steps.apply import OPERATOR_ERROR, Apply
from ..ir.steps.base import Step, leaves, perturb
from ..ir.steps.constant import Constant
from ..ir.steps.product import Product
from ..tt.algebra import direct_sum
from ..tt.budget import Approximation, Errors, Truncation, despite_drift, sweep_roundoff, worst
from ..tt.cores import Cores, dtype_of, ranks_of
from ..tt.measure import log_norm
from ..tt.rounding import round_cores

_LAST, _INHERITED = 0.9, 0.4  # shares of tol, in quadrature
# A few isometries share tol evenly instead, since their errors are nearly orthogonal.
# That matters from about this rank: a finer tol between them would resolve the input's own noise.
_FEW, _COSTLY_RANK = 4, 32
_GROWTH = 1.4  # how much a product with no cancellation magnifies its operator's error
_BLAMED = 10  # times the operators' own error: about what perturbing them measures as a rule
_ATTEMPTS = 3  # each aims just below what the last one found, so more seldom help
# Two runs may agree by luck, by up to this factor where a later step smooths their errors. So a
# near miss is measured again, with each of these factors moved between neighbouring cores.
_LUCK, _NUDGES = 16, (1.1, 1.3, 1.7)
# Past this rank, an untruncated run of a few stages takes too long to be worth its certainty. More
# stages get less, since they reach it again and again.
_EXACT_RANK = 768
_ERASED = (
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

    def __call__(self, cores: Cores, goal: Truncation) -> Approximation:
        """The state after the steps."""
        if not goal.tol:
            return self._run(Flow(cores, Truncation(0.0, _roomy(goal)), reads=False), goal).result()
        result = despite_drift(self._within, cores, goal, self.sweeps)
        # Only a result of zero has no roundoff error, and what compression dropped gives zero too.
        if self.compressed and not _all(result.roundoff_error) and not self.is_zero:
            before, after = (log_norm(train) > -math.inf for train in (cores, result.cores))
            result.add_error(1.0 * (before & ~after), _ERASED)
        return result

    def _run(self, flow: Flow, last: Truncation, steps: Sequence[Step] = ()) -> Flow:
        for k, step in enumerate(progress(steps or self.steps, "running")):
            flow = step.run(flow, last if k == self.end else flow.between)
        if last.max_rank and not last.allows(ranks_of(flow.cores)):
            flow = flow.after(round_cores(flow.cores, last))
        return flow

    def _within(self, cores: Cores, goal: Truncation) -> Approximation:
        if len(self.steps) == 1 and isinstance(step := self.steps[0], Product) and step.is_stage:
            return step.multiply(cores, goal.leaving(1, _GROWTH * step.error / 2))
        floor, roomy = 2 * sweep_roundoff(dtype_of(cores), len(cores)), _roomy(goal)
        last, allowed = goal.leaving(_LAST, _GROWTH * self.error / 2), _INHERITED
        # Shared in line, so it holds if errors add up so. Mostly that leaves room to magnify them.
        tol = _INHERITED * goal.tol / max(len(self.leaves), 2)
        if max(ranks_of(cores), default=1) >= _COSTLY_RANK and self._is_short_isometry:
            count = len(self.steps)
            last = goal.leaving(count**-0.5, _GROWTH * self.error / 2)
            tol, allowed = last.tol, math.sqrt((count - 1) / count)
        for _ in range(_ATTEMPTS):
            flow = self._run(Flow(cores, Truncation(max(tol, floor), roomy, local=True)), last)
            cut, roundoff = (worst(part) / goal.tol for part in flow.relative(flow.inherited))
            if math.hypot(cut, roundoff) <= allowed or flow.capped:
                result = flow.result()
                break
            tol *= _INHERITED / 4 / max(cut, _INHERITED)
            if tol < floor or roundoff > _INHERITED / 2:
                return self._measure(cores, Truncation(floor, roomy), goal)
        else:
            return self._measure(cores, Truncation(floor, roomy), goal)
        if 2 * self.error > worst(result.roundoff_error):
            result.cause = OPERATOR_ERROR
        return result

    def _measure(self, cores: Cores, finest: Truncation, goal: Truncation) -> Approximation:
        """Where the bound is no use, run twice, with other rounding errors, and compare."""
        last = Truncation(max(goal.tol / 20, finest.tol / 2), finest.max_rank)
        exact_rank = _EXACT_RANK / math.sqrt(max(self.sweeps / 3, 1))
        flow = self._run(Flow(cores, Truncation(0.0), finest, exact_rank), last)
        coarser, apart = replace(finest, tol=4 * finest.tol), np.array(-np.inf)
        for seed, nudge in enumerate(_NUDGES):
            with torch.no_grad():
                start = Flow(_nudged(cores, nudge), Truncation(0.0), coarser, exact_rank)
                steps = perturb(self.steps, np.random.default_rng(seed))
                first, *rest = self._run(start, last, steps).cores
                apart = np.maximum(apart, log_norm(direct_sum([flow.cores, [-first, *rest]])))
            errors = in_quadrature(flow.own, np.stack([apart - np.inf, apart]))
            if not goal.tol / _LUCK < worst(np.hypot(*flow.relative(errors))) <= goal.tol:
                break
        result = round_cores(flow.cores, Truncation(_LAST * goal.tol, goal.max_rank))
        result.roundoff_error = np.hypot(*flow.relative(errors))
        result.capped |= flow.capped
        result.add_error(self.error)
        if _BLAMED * self.error > worst(result.roundoff_error):
            result.cause = OPERATOR_ERROR
        return result

    @cached_property
    def _is_short_isometry(self) -> bool:
        """Whether it is a few stages that magnify no error, such as Fourier transforms."""
        return 1 < len(self.steps) <= _FEW and all(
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


def _roomy(goal: Truncation) -> int | None:
    """The rank cap between stages, which leaves room for what a later stage undoes."""
    return goal.max_rank and max(2 * goal.max_rank, goal.max_rank + 16)


def _nudged(cores: Cores, factor: float) -> Cores:
    """The same state with other rounding errors: `factor` moves within each pair of cores."""
    paired = len(cores) // 2 * 2
    return [core * factor ** ((-1) ** k * (k < paired)) for k, core in enumerate(cores)]


def _all(errors: Errors) -> bool:
    return bool(errors if isinstance(errors, float) else errors.all())
