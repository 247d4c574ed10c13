"""A state on its way through steps, with the errors that it has gathered.

A step that shrinks the state magnifies the errors made before it. So errors are kept as absolute
sizes, each multiplied by the estimated norms of the later operators.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..backend.arrays import Array, to_numpy
from ..tt.budget import Approximation, Errors, Truncation, worst
from ..tt.cores import Cores, batch_of
from ..tt.measure import log_norm

_NONE = -math.inf


@dataclass(slots=True)
class Flow:
    """Errors are log2 of absolute sizes, as arrays `(truncation or roundoff, *batch)`."""

    cores: Cores
    between: Truncation  # the goal for all truncations but the last
    finest: Truncation | None = None  # replaces an exact goal once the ranks are too high for that
    exact_rank: float = 0  # the rank from which it does
    reads: bool = True  # whether values may be read from the device
    own: Any = _NONE  # made by the last step
    inherited: Any = _NONE
    log_norm: Errors | None = None
    capped: bool = False
    unread: Any = 0.0  # without reads: the squared relative errors, on the device

    def restart(self, cores: Cores) -> "Flow":
        """Other cores, which have no error, under the same goals."""
        return Flow(cores, self.between, self.finest, self.exact_rank, self.reads)

    @property
    def errors(self) -> Any:
        """The last step's errors and the earlier ones together."""
        return in_quadrature(self.own, self.inherited)

    def after(self, result: Approximation, gain: float = 0.0) -> "Flow":
        """The flow after a step that gave `result`, and magnifies by at most `2**gain`."""
        flow, cut = self.restart(result.cores), result.truncation_error
        if not self.reads:
            flow.unread = self.unread + cut**2 + worst(result.roundoff_error) ** 2
            return flow
        flow.inherited, flow.capped = self.errors + gain, self.capped or result.capped
        errors = np.empty((2, *batch_of(result.cores)))
        errors[0], errors[1] = (
            to_numpy(cut) if isinstance(cut, Tensor) else cut,
            result.roundoff_error,
        )
        if result.log_norm is not None or errors.any():
            flow.log_norm = log_norm(result.cores) if result.log_norm is None else result.log_norm
            with np.errstate(divide="ignore"):
                flow.own = np.log2(errors) + flow.log_norm
        return flow

    def relative(self, logs: Any) -> Array:
        """The truncation and roundoff errors `logs`, as shares of the state's norm."""
        if isinstance(logs, float):  # none has been made
            return np.zeros(2)
        if self.log_norm is None:
            self.log_norm = log_norm(self.cores)
        shares: Array = np.exp2(np.minimum(logs - np.maximum(self.log_norm, -1e9), 0))
        return shares

    def result(self) -> Approximation:
        """The state, with all its errors."""
        if not self.reads:
            return Approximation(self.cores, self.unread**0.5)
        cut, roundoff = self.relative(self.errors)
        return Approximation(self.cores, cut, roundoff, self.log_norm, self.capped)


def in_quadrature(first: Any, second: Any) -> Any:
    """The sum of independent errors, all as log2."""
    if isinstance(first, float) or isinstance(second, float):
        return second if isinstance(first, float) else first
    return np.logaddexp2(2 * first, 2 * second) / 2
