"""Steps between two layouts, applied to a state or to a dense array."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autodiff.weights import LazyWeight, present, reading
from ..axes.layout import Layout, site_dims
from ..backend.arrays import epsilon, is_single, with_complex
from ..backend.inputs import as_tensor, check_range
from ..backend.precision import full_precision, has_float64
from ..common.errors import LayoutError, LimitError
from ..common.settings import settings
from ..compiler.held import HeldErrors
from ..ir.route import check_same_array, route
from ..ir.steps.apply import Apply
from ..ir.steps.base import Step, run_dense, step_weights
from ..ir.steps.operator_error import OPERATOR_ERROR
from ..ir.steps.oversized import overflow
from ..trains.adapters.pytree import show_cores_to_ddp
from ..trains.state import State, make_state
from ..trains.wrapper import train_of
from ..tt.alarm import check_result
from ..tt.budget import Truncation, in_single, report
from ..tt.error import Error, worst
from ..tt.propagation import SLACK, Source, accurate_log_norm, carry, has_free_norm, settle
from ..tt.scaling import balance
from ..tt.site_order import from_sites, to_sites
from ..tt.train import Train
from ..tt.uncertainty import CERTAIN, Uncertainty
from .dense import DenseRoute
from .diagnose import Diagnosis
from .execute import Runner
from .gains import GainEstimator

_PRECISION_CAUSE = "the program's constants were cast to a lower precision. Compile it again"
_EXACT = HeldErrors()
_WIDE_SHARE = 0.7  # of tol; the rest is for rounding a result to single precision
_OVERESTIMATE = 3  # the least that a bound on rounding exceeds the true error by; often 10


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
        self.weights = step_weights(steps)
        self.functions = [weight for weight in self.weights if isinstance(weight, LazyWeight)]
        self.out_dims = list(site_dims(out_layout))
        self.dense_route = DenseRoute(steps, self.out_dims)
        # A site of size 1 is merged into its neighbour, which could overflow unless balanced.
        self.has_unit_sites = 1 in site_dims(in_layout)
        # The errors of the states that its gates hold: what the steps may magnify, and the rest.
        self.exposed = Uncertainty.of(held.exposed) if held.exposed else CERTAIN
        self.sheltered = [Source(Uncertainty.of(held.largest))] * (held.largest > held.exposed)
        self.diagnosis = Diagnosis(self.runner, in_layout)
        self.estimator = GainEstimator(self.runner, in_layout)

    def run(self, state: Any, tol: Any, max_rank: Any) -> Any:
        """The result for a `State`, within `tol`, or for a dense array; under `full_precision`."""
        if not self.weights:
            return self._run(state, tol, max_rank)
        with reading(self.weights):
            return self._run(state, tol, max_rank)

    def _run(self, state: Any, tol: Any, max_rank: Any) -> Any:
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
            return whole._run(state, tol, max_rank)
        show_cores_to_ddp()
        given = train_of(state)
        train = given.held_as(balance) if self.has_unit_sites else given
        goal = Truncation.of(tol, max_rank, train.dtype)
        if (wide := self._dtype_for(train.dtype, train.device)) == train.dtype:
            result = self.dense_route(train, goal) or self.runner(train, goal)
        else:
            result = in_single(self.runner(train.to(wide), goal.leaving(_WIDE_SHARE, 0.0)))
        result = self._with_precision(result.on_sites(self.out_dims))
        result = self._carried(given, self._judged(given, result, goal), goal)
        return make_state(result, self.out_layout)

    __call__ = full_precision(run)

    def _dtype_for(self, dtype: torch.dtype, device: torch.device) -> torch.dtype:
        """Double precision, if single lacks the range for an operator's entries."""
        if is_single(dtype) and has_float64(device) and self._is_graded:
            return torch.promote_types(dtype, torch.float64)
        return dtype

    @cached_property
    def _is_graded(self) -> bool:
        return any(isinstance(step, Apply) and step.is_graded for step in set(self.runner.leaves))

    def _judged(self, given: Train, result: Train, goal: Truncation) -> Train:
        """The result with one number for its own error, after any warning that it deserves."""
        if goal.tol and worst(result.error.roundoff) >= 1 and not result.error.cause:
            reduces = len(self.out_layout.axes) < len(self.in_layout.axes)
            lost = bool(np.all(result.error.roundoff >= 1))
            if lost and self.diagnosis.is_true_zero(given, result, reduces):
                return result.with_error(Error(1.0))
        if not goal.tol_given and self._is_overestimate(result, goal):
            goal = goal._replace(tol=_OVERESTIMATE * goal.tol)
        return report(result, goal, "program", wait=True)

    def _carried(self, given: Train, result: Train, goal: Truncation) -> Train:
        """The result, with the errors of its input and of the states that its gates hold."""
        known, exposed = settle(given), self.exposed
        for value in map(present, self.functions):
            if isinstance(value, Train) and settle(value).total.value > exposed.total.value:
                exposed = Uncertainty.of(settle(value).total.value)
        inputs = [known.mixed() if known.profile else known, exposed]
        error = max(known.total.value, exposed.total.value)
        gains: tuple[float, ...] = ()
        if error and has_free_norm(result):
            gains = self.estimator.gains(given, accurate_log_norm(result), goal.tol / error / 2)
        sources = [Source(each, *gains) for each in inputs if each is not CERTAIN] + self.sheltered
        cause = "factor" if error > known.total.value else "program"
        return check_result(carry(result, sources, cause, SLACK), sources, goal, "program")

    def _is_overestimate(self, result: Train, goal: Truncation) -> bool:
        """Whether only a bound has passed `tol`, and by little: of compiling, or of one sweep."""
        if not goal.tol < worst(result.error.total()) <= _OVERESTIMATE * goal.tol:
            return False
        return result.error.cause == OPERATOR_ERROR or (
            len(self.runner.leaves) == 1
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
