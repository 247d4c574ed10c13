"""Steps between two layouts, applied to a state or to a dense array."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..axes.layout import Layout, site_dims
from ..backend.arrays import epsilon, is_single, with_complex
from ..backend.inputs import as_tensor, check_range
from ..backend.precision import full_precision, has_float64
from ..common.errors import LayoutError, LimitError, warn_accuracy
from ..common.settings import settings
from ..compiler.held import HeldErrors
from ..ir.route import check_same_array, route
from ..ir.steps.apply import OPERATOR_ERROR, Apply
from ..ir.steps.base import Step, run_dense
from ..ir.steps.oversized import overflow
from ..trains.adapters.pytree import show_cores_to_ddp
from ..trains.state import State, make_state
from ..trains.wrapper import inherit, train_of
from ..tt.budget import Truncation, in_single, known_error, report, stated
from ..tt.error import sweep_roundoff, worst
from ..tt.scaling import balance
from ..tt.site_order import from_sites, to_sites
from ..tt.train import Train
from .dense import DenseRoute
from .diagnose import Diagnosis
from .execute import Runner

_PRECISION_CAUSE = "the program's constants were cast to a lower precision. Compile it again"
_EXACT = HeldErrors()
_WARNING_FACTOR = 2  # times tol: the errors of an input and of an operator are known only roughly
_REACHABLE = 10  # times a sweep's rounding error: the least tol that making a state can meet
_WIDE_SHARE = 0.7  # of tol; the rest is for rounding a result to single precision
_WORST_CURE = 0.01  # no cure is named that leaves a larger error
_OVERESTIMATE = 3  # of a difference's rounding error, at the least; it is typically 10


class Executable:
    """What a `Program` or `run` calls. `precision` is the coarsest that its constants have had."""

    def __init__(
        self,
        steps: Sequence[Step],
        in_layout: Layout,
        out_layout: Layout,
        precision: float = 0.0,
        held: HeldErrors = _EXACT,
    ) -> None:
        self.steps, self.in_layout, self.out_layout = steps, in_layout, out_layout
        self.precision, self.held, self.runner = precision, held, Runner(steps)
        self.out_dims = list(site_dims(out_layout))
        self.dense_route = DenseRoute(steps, self.out_dims)
        # A site of size 1 is merged into its neighbour, which could overflow unless balanced.
        self.has_unit_sites = 1 in site_dims(in_layout)
        self.diagnosis = Diagnosis(self.runner, in_layout)

    @full_precision
    def __call__(self, state: Any, tol: Any, max_rank: Any) -> Any:
        """The result for a `State`, within `tol`, or for a dense array."""
        if not isinstance(state, State):
            return self._on_dense(state, tol, max_rank)
        if state.layout is not self.in_layout and state.layout != self.in_layout:
            check_same_array(state.layout, self.in_layout, "program")
            steps = route(state.layout, self.in_layout, settings.rank_limit)
            if reason := overflow(steps, settings.rank_limit):
                raise LimitError(reason)
            whole = Executable(
                [*steps, *self.steps], state.layout, self.out_layout, self.precision, self.held
            )
            return whole(state, tol, max_rank)
        show_cores_to_ddp()
        given = train_of(state)
        train = given.with_form(balance(given.plain())) if self.has_unit_sites else given
        goal = Truncation.of(tol, max_rank, train.dtype)
        if (wide := self._dtype_for(train.dtype, train.device)) == train.dtype:
            result = self.dense_route(train, goal) or self.runner(train, goal)
        else:
            result = in_single(self.runner(train.to(wide), goal.leaving(_WIDE_SHARE, 0.0)))
        result = self._with_precision(result.on_sites(self.out_dims))
        found = make_state(self._check(given, result, goal), self.out_layout)
        return inherit(found, state, error=self.held.largest)

    def _dtype_for(self, dtype: torch.dtype, device: torch.device) -> torch.dtype:
        """Double precision, if single lacks the range for an operator's entries."""
        if is_single(dtype) and has_float64(device) and self._is_graded:
            return torch.promote_types(dtype, torch.float64)
        return dtype

    @cached_property
    def _is_graded(self) -> bool:
        return any(isinstance(step, Apply) and step.is_graded for step in set(self.runner.leaves))

    def _check(self, given: Train, result: Train, goal: Truncation) -> Train:
        """The result with its error stated, after any warning that it deserves."""
        if goal.tol and worst(result.error.roundoff) >= 1 and not result.error.cause:
            reduces = len(self.out_layout.axes) < len(self.in_layout.axes)
            lost = bool(np.all(result.error.roundoff >= 1))
            if lost and self.diagnosis.is_true_zero(given, result, reduces):
                return stated(result, 1.0)
        judged = goal
        if not goal.tol_given and self._is_overestimate(result, goal):
            judged = goal._replace(tol=_OVERESTIMATE * goal.tol)
        elif not goal.tol_given and result.error.cause == OPERATOR_ERROR:
            judged = goal._replace(tol=_WARNING_FACTOR * goal.tol)  # the estimate is a bound
        if not goal.tol or not (known := max(known_error(given), self.held.exposed)):
            return report(result, judged, "program")
        factor = worst(self.diagnosis.magnification(given, result, known, goal.tol))
        roundoff, allowed = worst(result.error.roundoff), _WARNING_FACTOR * goal.tol
        # An explicit time step adds a small difference to its input, so that difference needs few
        # digits. Unless the caller has named a tol, it may lose half of them without a warning.
        if not goal.tol_given and roundoff <= judged.tol:
            allowed = _WARNING_FACTOR * math.sqrt(goal.tol)
        if factor * known <= max(allowed, roundoff):
            own = report(result, judged, "program").error.truncation
            return stated(result, math.hypot(own, factor * known))
        error = min(math.hypot(factor * known, worst(result.error.total())), 1.0)
        what = "input" if known_error(given) >= known else "factor"
        cure = _cure(given, known, factor, goal.tol, what)
        warn_accuracy(
            f"program: the error is about {error:.1e}, above tol={goal.tol:g}: the {what}'s own "
            f"error of {known:.1e} is magnified about {factor:.0e} times. {cure}."
        )
        return stated(result, error)

    def _is_overestimate(self, result: Train, goal: Truncation) -> bool:
        """Whether only one sweep's own estimate of cancellation has passed `tol`, and by little."""
        return (
            goal.tol < worst(result.error.total()) <= _OVERESTIMATE * goal.tol
            and len(self.runner.leaves) == 1
            and not (result.error.cause or result.error.capped)
            and not is_single(result.dtype)  # single precision also drifts
        )

    def _on_dense(self, array: Any, tol: Any, max_rank: Any) -> Tensor:
        remote = isinstance(array, Tensor) and not array.is_cpu  # checking it would wait for it
        tensor = as_tensor(array, "program: the input", finite=not remote)
        shape = self.in_layout.shape
        if tensor.ndim < len(shape) or tensor.shape[tensor.ndim - len(shape) :] != shape:
            raise LayoutError(
                f"program: expected an array of shape {shape}, after any batch dimensions, "
                f"got {tuple(tensor.shape)}"
            )
        goal = Truncation.of(tol, max_rank, tensor.dtype)
        report(self._with_precision(Train([tensor])), goal, "program")  # only for its warning
        wide = self._dtype_for(tensor.dtype, tensor.device)
        vector = run_dense(self.steps, to_sites(tensor, self.in_layout).to(wide, copy=True))
        vector = vector.to(with_complex(tensor.dtype, vector.is_complex()))
        check_range(vector, [tensor], "program")
        return from_sites(vector, self.out_layout)

    def _with_precision(self, result: Train) -> Train:
        narrowed = self.precision > epsilon(result.dtype)
        return result.with_roundoff(self.precision, _PRECISION_CAUSE) if narrowed else result


def _cure(given: Train, known: float, factor: float, tol: float, what: str) -> str:
    """What helps when the error `known`, of the input or a factor, is magnified `factor` times."""
    floor = sweep_roundoff(given.dtype, len(given))
    if tol / factor > floor:
        return f"Make the {what} with tol={tol / factor:.0e}, or exactly"
    wider = "use float64, " * is_single(given.dtype)
    others = f"{wider}slice a coarser grid and difference that, or sample the derivative itself"
    finest = _REACHABLE * floor
    if known < _REACHABLE * finest or (best := _WARNING_FACTOR * finest * factor) > _WORST_CURE:
        return f"No {what} is accurate enough for that: {others}"
    return f"Make the {what} with tol={finest:.0e}, and run with tol={best:.0e}. For more, {others}"
