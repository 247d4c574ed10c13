"""Runs steps on a state so that `tol` holds for all of them together.

A later step that shrinks the state magnifies the errors made before it. Each error is therefore
multiplied by the estimated norms of the later operators, and if the total is too much, the run is
repeated with more care.
"""

import functools
import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import Array, common_dtype, from_numpy, is_tracked, to_numpy, with_complex
from ..common.errors import warn_accuracy
from ..common.progress import progress
from ..ir.steps import Apply, Branches, Constant, Move, Step, TrainableMPO, leaves
from ..tt.algebra import direct_sum, trim_ranks
from ..tt.apply.randomized import apply_operator
from ..tt.budget import Approximation, Truncation, sweep_roundoff
from ..tt.compress.svd import round_cores
from ..tt.cores import Cores, fit_sites
from ..tt.drift import despite_drift
from ..tt.measure import log_norm
from ..tt.operator_norm import operator_norm
from ..tt.permute import permute
from ..tt.scaling import balance, extract_exponent

_LAST, _INHERITED = 0.9, 0.4  # shares of tol, in quadrature
_AIM = 0.05  # the share that the earlier steps aim for, leaving room for magnification
_EXACT_RANK = 768
_SLACK = "rounding errors in the operator add up, as they do over a high power. Raise tol"
_ERASED = (
    "the result is zero, but compression may have dropped what is below about 1e-13 of an "
    "operator's largest entries. Unless zero is expected, compile with optimize=False"
)


class _TooLarge(Exception):
    pass


@dataclass
class _Flow:
    """A state on its way. Errors are log2 of absolute sizes, from truncation and from rounding."""

    cores: list[Tensor]
    own: Any = -math.inf  # made by the last step
    inherited: Any = -math.inf
    size: Any = 0.0
    capped: bool = False
    unread: Any = 0.0  # with tol=0, the squared relative errors, on the device

    def relative(self, logs: Any) -> Array:
        """(truncation, rounding) errors as shares of the state's norm."""
        logs = np.broadcast_to(logs, (2, *self.cores[0].shape[:-3]))
        shares: Array = np.exp2(np.minimum(logs - np.maximum(self.size, -1e9), 0))
        return shares


def _together(first: Any, second: Any) -> Any:
    return np.logaddexp2(2 * first, 2 * second) / 2


def execute(steps: Sequence[Step], cores: Cores, goal: Truncation) -> Approximation:
    """The state after `steps`."""
    if not goal.tol:
        flow = _Run(Truncation(0.0, _roomy(goal)), goal, reads=False).through(steps, cores)
        return Approximation(flow.cores, flow.unread**0.5)
    inner = leaves(steps)
    sweeps = sum(map(_truncates, inner))
    result = despite_drift(functools.partial(_within, steps, inner), cores, goal, sweeps)
    # Only a result of zero has no noise, and what compression dropped gives zero too.
    if (
        not np.all(result.noise)
        and any(isinstance(step, Apply) and step.blur for step in inner)
        and not any(map(_degenerate, inner))
    ):
        before, after = (to_numpy(log_norm(train)) > -math.inf for train in (cores, result.cores))
        result.add_noise(1.0 * (before & ~after), _ERASED)
    return result


def _roomy(goal: Truncation) -> int | None:
    """The rank cap between stages."""
    return goal.max_rank and max(2 * goal.max_rank, goal.max_rank + 16)


def _within(
    steps: Sequence[Step], inner: Sequence[Step], cores: Cores, goal: Truncation
) -> Approximation:
    """The state after `steps`, whose leaves are `inner`, for a goal with a `tol`."""
    if any(map(_degenerate, inner)) and (whole := _untruncated(steps, cores, goal)):
        with torch.no_grad():  # only a truncating run sees cancellation
            return replace(_within(steps, inner, cores, goal), cores=whole, cut=0.0, capped=False)
    if len(steps) == 1 and isinstance(step := steps[0], Apply | TrainableMPO):
        slack = step.slack if isinstance(step, Apply) else 0.0
        return _applied(step, cores, goal.leaving(1, slack / 2))[0]
    floor, roomy = 2 * sweep_roundoff(cores[0].dtype, len(cores)), _roomy(goal)
    last, tol = Truncation(_LAST * goal.tol, goal.max_rank), _AIM * goal.tol / max(len(inner), 1)
    for _ in range(3):
        flow = _Run(Truncation(max(tol, floor), roomy), last).through(steps, cores)
        cut, noise = (part.max() / goal.tol for part in flow.relative(flow.inherited))
        if math.hypot(cut, noise) <= _INHERITED or flow.capped:
            return _finished(flow)
        tol *= _INHERITED / 4 / max(cut, _INHERITED)
        if tol < floor or noise > _INHERITED / 2:
            break
    try:
        result = _measured(steps, cores, Truncation(0.0), goal)
    except _TooLarge:
        result = _measured(steps, cores, Truncation(floor, roomy), goal)
    result.add_noise(math.hypot(*[s.slack for s in inner if isinstance(s, Apply)]), _SLACK)
    return result


def _degenerate(step: Step) -> bool:
    """Whether a weight being trained is zero, so that truncation would drop its gradient."""
    if not isinstance(step, TrainableMPO) or step.picks is None:
        return False
    return is_tracked(step.sources) and not bool(step.sources[0].all())


def _untruncated(steps: Sequence[Step], cores: Cores, goal: Truncation) -> list[Tensor] | None:
    with suppress(_TooLarge):
        found = _Run(Truncation(0.0), Truncation(0.0)).through(steps, cores).cores
        if all(goal.capped(core.shape[-1]) == core.shape[-1] for core in found):
            return found
    warn_accuracy(
        "program: a trainable weight is exactly zero and the result must be truncated, so part of "
        "its gradient may be lost. Start from small non-zero weights, or pass tol=0."
    )
    return None


def _finished(flow: _Flow) -> Approximation:
    cut, noise = flow.relative(_together(flow.own, flow.inherited))
    return Approximation(flow.cores, cut, noise, capped=flow.capped)


def _measured(
    steps: Sequence[Step], cores: Cores, finest: Truncation, goal: Truncation
) -> Approximation:
    """Where the bound is no use, run twice, with other rounding errors, and compare."""
    last = Truncation(
        max(goal.tol / 20, sweep_roundoff(cores[0].dtype, len(cores))), finest.max_rank
    )
    flow = _Run(finest, last).through(steps, cores)
    with torch.no_grad():
        pairs = len(cores) // 2 * 2
        nudged = [core * 1.1 ** ((-1) ** k * (k < pairs)) for k, core in enumerate(cores)]
        again = _Run(replace(finest, tol=4 * finest.tol), last).through(_blurred(steps), nudged)
        first, *rest = again.cores
        apart = to_numpy(log_norm(direct_sum([flow.cores, [-first, *rest]])))
    result = round_cores(flow.cores, Truncation(_LAST * goal.tol, goal.max_rank))
    result.noise = np.hypot(*flow.relative(_together(flow.own, np.stack([apart - np.inf, apart]))))
    result.capped |= flow.capped
    return result


def _blurred(steps: Sequence[Step]) -> list[Step]:
    """`steps` with their operators' entries changed as much as compression may have."""
    generator = np.random.default_rng(0)

    def changed(step: Step) -> Step:
        if isinstance(step, Branches):
            return replace(step, branches=[list(map(changed, part)) for part in step.branches])
        if not isinstance(step, Apply) or not step.blur:
            return step
        size = max(step.blur, step.slack / math.sqrt(len(step.cores)))
        errors = [size * from_numpy(generator.normal(size=shape)) for shape in step.shapes]
        return step.changed(cores=[c + e.to(c) * (c != 0) for c, e in zip(step.cores, errors)])

    return list(map(functools.cache(changed), steps))


def _truncates(step: Step) -> bool:
    return not isinstance(step, Move) or step.move.plan()[2] > 0


def operator_of(
    step: Apply | TrainableMPO, like: Tensor
) -> tuple[list[Tensor | None], list[int], Any]:
    """A step's cores in the device and precision of `like`; its input sites; its exponent."""
    if isinstance(step, Apply):
        dtype = with_complex(like.dtype, step.cores[0].is_complex())
        cores = [
            None if idle else c.to(like.device, dtype) for c, idle in zip(step.cores, step.idle)
        ]
        return cores, [core.shape[2] for core in step.cores], step.exponent
    dtype = with_complex(like.dtype, step.dtype.is_complex)
    # Weights are brought near 1 before they are narrowed, in case their scale does not fit.
    found = step.operator(like.device, common_dtype([dtype, *[s.dtype for s in step.sources]]))
    level, exponents = zip(*[extract_exponent(core, 4) for core in found])
    exponent = torch.stack(exponents).sum().to(dtype.to_real())
    return [core.to(dtype) for core in level], [core.shape[2] for core in found], exponent


def _applied(
    step: Apply | TrainableMPO, cores: Cores, goal: Truncation
) -> tuple[Approximation, list[Any], Any]:
    operator, dims, exponent = operator_of(step, cores[0])
    dtype = common_dtype([cores[0].dtype, *[op.dtype for op in operator if op is not None][:1]])
    state = fit_sites([core.to(dtype) for core in cores], dims)
    result = apply_operator(
        operator, state, goal, exponent, step.blur if isinstance(step, Apply) else 0
    )
    if isinstance(step, Apply) and step.slack and goal.tol:
        # Cancellation magnifies the operator's own error as much as it does the rounding error.
        usual = sweep_roundoff(dtype, len(dims))
        magnified = np.max(result.noise) / usual
        result.add_noise(result.noise * step.slack / usual, _SLACK if magnified < 100 else "")
    return result, operator, exponent


class _Run:
    """One pass through the steps, with a goal for the last truncation and one for the others."""

    def __init__(self, early: Truncation, last: Truncation, reads: bool = True) -> None:
        self.early, self.last, self.reads = early, last, reads

    def through(self, steps: Sequence[Step], cores: Cores) -> _Flow:
        """All of a program."""
        end = max((k for k, step in enumerate(steps) if _truncates(step)), default=-1)
        flow = _Flow(list(cores))
        for k, step in enumerate(progress(steps, "running")):
            closing = k == end and not isinstance(step, Move)
            flow = self._step(step, flow, self.last if closing else self.early)
            if k == end and not closing:
                flow = self._noted(flow, round_cores(flow.cores, self.last))
        if any(self.last.capped(core.shape[-1]) < core.shape[-1] for core in flow.cores):
            flow = self._noted(flow, round_cores(flow.cores, self.last))
        return flow

    def _step(self, step: Step, flow: _Flow, goal: Truncation) -> _Flow:
        match step:
            case Apply() | TrainableMPO():
                if self.reads and goal.exact:
                    _check_exact(
                        max(s[0] for s in step.shapes) * max(c.shape[-1] for c in flow.cores), flow
                    )
                result, operator, exponent = _applied(step, flow.cores, goal)
                if isinstance(step, Apply):
                    return self._noted(flow, result, step.sizes[0] + step.exponent)
                carried = self.reads and np.any(_together(flow.own, flow.inherited) > -math.inf)
                gain = (
                    operator_norm([to_numpy(op) for op in operator])[0] + float(exponent)
                    if carried
                    else 0
                )
                return self._noted(flow, result, gain)
            case Move():
                result = permute(flow.cores, step.move, goal)
                return (
                    self._noted(flow, result)
                    if _truncates(step)
                    else replace(flow, cores=result.cores)
                )
            case Constant():
                like = flow.cores[0]
                dtype = with_complex(like.dtype, step.cores[0].is_complex())
                cores = [c.to(like.device, dtype) for c in balance(step.cores)]
                return _Flow([core.expand(*like.shape[:-3], -1, -1, -1) for core in cores])
        assert isinstance(step, Branches)  # scheduling leaves no loop
        return self._sum(step, flow, goal)

    def _sum(self, step: Branches, flow: _Flow, goal: Truncation) -> _Flow:
        total = _Flow([])
        for k, branch in enumerate(step.branches, 1):
            part = flow
            for inner in branch:
                part = self._step(inner, part, self.early)
            trains = [fit_sites(part.cores, step.after), *filter(None, [total.cores])]
            dtype = common_dtype(train[0].dtype for train in trains)
            cores = direct_sum([[core.to(dtype) for core in train] for train in trains])
            # The branches share their input's error, so theirs add in line, not in quadrature.
            errors = [_together(f.own, f.inherited) for f in (total, part)]
            unread = total.unread + part.unread
            total = _Flow(
                cores, np.logaddexp2(*errors), capped=total.capped or part.capped, unread=unread
            )
            if k == len(step.branches) or (k % 4 == 0 and not self.early.exact):
                wanted = goal if k == len(step.branches) else self.early
                total = self._noted(
                    total,
                    Approximation(trim_ranks(cores))
                    if wanted.exact
                    else round_cores(cores, wanted),
                )
        return total

    def _noted(self, flow: _Flow, result: Approximation, gain: float = 0.0) -> _Flow:
        """The flow after a step that gave `result`, and magnifies by at most `2**gain`."""
        if not self.reads:
            return _Flow(result.cores, unread=flow.unread + result.cut**2)
        inherited = _together(flow.own, flow.inherited) + gain
        batch = result.cores[0].shape[:-3]
        cut = to_numpy(result.cut) if isinstance(result.cut, Tensor) else result.cut
        errors = np.stack([np.broadcast_to(part, batch) for part in (cut, result.noise)])
        if result.size is None and not errors.any():
            return _Flow(result.cores, inherited=inherited, capped=flow.capped)
        size = to_numpy(log_norm(result.cores) if result.size is None else result.size).astype(
            float
        )
        with np.errstate(divide="ignore"):
            own = np.log2(errors.astype(float)) + size
        return _Flow(result.cores, own, inherited, size, flow.capped or result.capped)


def _check_exact(rank: int, flow: _Flow) -> None:
    if rank * flow.cores[0].shape[:-3].numel() ** 0.5 > _EXACT_RANK:
        raise _TooLarge
