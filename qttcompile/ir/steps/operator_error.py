"""What the error that compiling has left in an operator does to its product with a state."""

import math
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...tt.budget import Truncation
from ...tt.error import LOG_ZERO, Error, Errors, larger, sweep_roundoff, worst
from ...tt.measure import rough_log_norm
from ...tt.scaling import pack
from ...tt.train import Train

OPERATOR_ERROR = (
    "compiling has changed the operator by this much: by merging gates that are not exactly each "
    "other's inverses, or by rounding over a high power. Compile with optimize=False, or raise tol"
)
_DROPPED_CAUSE = (
    "the result is so far below the operator's largest entries that compressing the operator may "
    "have dropped it. Compile with optimize=False"
)
GROWTH = 1.4  # how much a product with no cancellation magnifies its operator's error
_MAGNIFIED = 100  # roundoff this many times the usual is blamed on cancellation


class InexactOperator(Protocol):
    """What is needed of `Apply`."""

    @property
    def operator_error(self) -> float: ...
    @property
    def entry_error(self) -> float: ...
    @property
    def normwise(self) -> bool: ...
    @property
    def rough_gain(self) -> float: ...
    @property
    def typical_gain(self) -> float: ...


def with_operator_error(
    step: InexactOperator,
    multiply: Callable[[Train, Truncation], Train],
    train: Train,
    goal: Truncation,
) -> Train:
    """`multiply(train, goal)`, which applies the operator of `step`, with that error added."""
    if compressed := step.entry_error or step.normwise:
        # The input's norm is needed too, so both take it in one form that is read only once.
        packed = pack(train) if train.is_plain and not train.batch else None
        train = train.with_form(packed) if packed else train
    result = multiply(train, goal)
    # Cancellation magnifies the operator's own error as much as it does the rounding error.
    growth = result.error.roundoff / sweep_roundoff(train.dtype, len(result))
    cause = OPERATOR_ERROR if worst(growth) < _MAGNIFIED else ""
    if not compressed or result.log_norm is None:
        return result.with_roundoff(growth * step.operator_error, cause)
    before = rough_log_norm(train)
    # Compressed cores also cancel among themselves, which magnifies nothing. A result that is
    # as large as the operator's norm allows shows that. The square allows for a rough norm.
    below = before + step.rough_gain - larger(result.log_norm, LOG_ZERO)
    if (most := GROWTH * 4.0 ** min(max(worst(below), 0), 100)) < worst(growth):
        growth = np.minimum(growth, most)
    error = result.error.with_roundoff(growth * step.operator_error, cause)
    return result.with_error(_with_dropped(step, error, before, result.log_norm))


def _with_dropped(step: InexactOperator, error: Error, before: Errors, after: Errors) -> Error:
    """What compression dropped leaves no trace in the sweep, but is bounded by the norms."""
    shrinks = before - larger(after, LOG_ZERO)
    if not step.normwise and worst(shrinks) + step.rough_gain <= math.log2(_MAGNIFIED):
        return error  # the usual case, in which the error that is known already covers it
    lost = math.log2(step.operator_error) + shrinks
    if step.normwise:
        bound = 2.0 ** -larger(-lost - step.rough_gain, 0.0) * (before > -math.inf)
        return error.with_roundoff(bound, _DROPPED_CAUSE)
    known = np.maximum(error.roundoff, 1e-300)
    # The norm is at hand, and the typical gain, which is no larger, is measured only if needed.
    if worst(lost + step.rough_gain - np.log2(known)) <= math.log2(_MAGNIFIED):
        return error
    bound = np.exp2(np.minimum(lost + step.typical_gain, 0))
    return error.with_roundoff(bound * (bound > _MAGNIFIED * known), _DROPPED_CAUSE)
