"""How far a train is from the exact result, and what floating point adds to that."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import Array, epsilon, to_numpy

Errors = Array | float  # one for each member of a batch, or one for all
CANCELLED = 100  # terms this many times their sum make alike errors on neighbouring sites
LOST = 0.02  # past this, the result that errors were measured against is mostly error itself
LOG_ZERO = -1e9  # stands for the logarithm of zero, so that differences stay finite


def worst(errors: Errors) -> float:
    """The largest of a batch's errors."""
    return errors if isinstance(errors, float) else float(np.max(errors))


def larger(first: Errors, second: Errors) -> Errors:
    """`np.maximum`, which for two floats would take longer than all else that is done to them."""
    if isinstance(first, float) and isinstance(second, float):
        return max(first, second)
    found: Errors = np.maximum(first, second)
    return found


class Error(NamedTuple):
    """Two independent errors, as shares of the result's 2-norm."""

    truncation: Any = 0.0  # `Errors`, or a tensor if nothing has been read from the device
    roundoff: Errors = 0.0  # what a finer truncation would not remove
    capped: bool = False  # whether a cap on the ranks decided the truncation
    cause: str = ""  # of the roundoff, with its cure, if that is not this computation's own
    exponent: Errors = 0.0  # both are to be multiplied by this power of two; see `settled`

    def total(self) -> Errors:
        """Both parts of a settled error together, on the host."""
        cut = self.truncation
        if type(cut) is float and type(self.roundoff) is float:
            return math.hypot(cut, self.roundoff)
        both: Errors = np.hypot(to_numpy(cut) if isinstance(cut, Tensor) else cut, self.roundoff)
        return both

    def with_truncation(self, error: Any) -> Error:
        """With a further truncation."""
        return self._replace(truncation=_add(self.truncation, error))

    def with_roundoff(self, error: Errors, cause: str = "") -> Error:
        """A settled error with one from elsewhere. If that is larger, a warning names `cause`."""
        if isinstance(error, float) and isinstance(self.roundoff, float):
            both: Errors = min(math.hypot(self.roundoff, error), 1.0)
            wins = error > self.roundoff
        else:
            both = np.minimum(np.hypot(self.roundoff, error), 1.0)
            wins = worst(error) > worst(self.roundoff)
        return Error(self.truncation, both, self.capped, cause if wins else self.cause)

    def magnified(self, log_factor: Errors) -> Error:
        """Times `2**log_factor`, which may be beyond the range of a float."""
        return Error(*self[:4], self.exponent + log_factor)

    def plus(self, other: Error, power: int = 2) -> Error:
        """The sum: in quadrature for independent errors, or with `power=1` for correlated ones."""
        if self is EXACT or other is EXACT:
            return other if self is EXACT else self
        exponent, a, b = self.exponent, 1.0, 1.0
        if not (type(exponent) is type(other.exponent) is float and exponent == other.exponent):
            exponent = larger(self._log_size(), other._log_size())
            a, b = _exp2(self.exponent - exponent), _exp2(other.exponent - exponent)
        cut = _add(a * self.truncation, b * other.truncation, power)
        roundoff = _add(a * self.roundoff, b * other.roundoff, power)
        return Error(cut, roundoff, self.capped or other.capped, "", exponent)

    def _log_size(self) -> Errors:
        size = self.total()
        log2: Any = math.log2 if isinstance(size, float) else np.log2
        found: Errors = self.exponent + log2(size + 1e-300) + 4 * LOG_ZERO * (size == 0)
        return found

    def settled(self) -> Error:
        """With the exponent multiplied in. An error as large as the result is 1."""
        if isinstance(self.truncation, Tensor):
            return self
        factor = _exp2(self.exponent)
        cut, roundoff = (np.minimum(part * factor, 1.0) for part in self[:2])
        return Error(cut, roundoff, self.capped, self.cause)


EXACT = Error()


def _add(first: Any, second: Any, power: int = 2) -> Any:
    if {type(first), type(second)} == {Tensor, np.ndarray}:  # one from each engine, on the CPU
        first, second = (torch.as_tensor(each, device="cpu") for each in (first, second))
    return (first**power + second**power) ** (1 / power)


def _exp2(exponent: Errors) -> Any:
    if isinstance(exponent, float):
        return 2.0 ** min(float(exponent), 1000)
    return np.exp2(np.clip(exponent, -1000, 1000))


def sweep_roundoff(dtype: torch.dtype, sites: int = 1) -> float:
    """The error that floating point leaves in a sweep where nothing cancels."""
    return 1.5 * epsilon(dtype) * math.sqrt(sites)


def cancellation_error(independent: Errors, coherent: Errors, dtype: torch.dtype) -> Errors:
    """The roundoff error of a sweep, from how many times larger than the result its terms are.

    Those ratios are summed over the sites: all of them in quadrature (`independent`), and their
    excess over `CANCELLED` in line (`coherent`).
    """
    total = sweep_roundoff(dtype) * (independent + coherent / 2)
    if isinstance(total, float):
        return 1.0 if total > LOST else total
    error: Errors = np.maximum(np.minimum(total, 1.0), total > LOST)
    return error
