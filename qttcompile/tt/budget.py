"""The error budget: what is asked of a truncation, how it is spent, and what is reported back.

Every error here is relative to the 2-norm of the result. Independent errors add in quadrature.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import Array, epsilon, is_single, to_numpy, with_complex
from ..backend.precision import has_float64
from ..common.arguments import integer, real
from ..common.errors import InputError, warn_accuracy
from .cores import Cores, cast_cores, device_of, dtype_of
from .scaling import balance

Errors = Array | float  # one for each member of a batch, or one for all
CANCELLED = 100  # terms this many times their sum make alike errors on neighbouring sites
_LOST = 0.02  # past this, the result that errors were measured against is mostly error itself
_WORST_DRIFT = 2.5  # times the likely drift; measured on constant and smooth states
_CAST_DRIFT = 0.25  # the share of the drift that rounding the result's cores still makes


def worst(errors: Errors) -> float:
    """The largest of a batch's errors."""
    return errors if isinstance(errors, float) else float(np.max(errors))


@dataclass(frozen=True)
class Truncation:
    """An error for the whole result, and a cap on its ranks."""

    tol: float
    max_rank: int | None = None
    insist: bool = True  # false when only max_rank was given: the cap is then the request
    local: bool = False  # bonds that an operator does not reach may keep more rank than they need

    @classmethod
    def of(cls, tol: Any, max_rank: Any, dtype: torch.dtype) -> "Truncation":
        """From the caller's own arguments."""
        cap = None if max_rank is None else integer(max_rank, "max_rank", 1)
        if tol is None:
            return cls(1e-5 if is_single(dtype) else 1e-10, cap, insist=False)
        if (number := real(tol, "tol")) < 0:
            raise InputError(f"tol is a relative error and must not be negative, got {tol!r}")
        if number >= 1:
            warn_accuracy(
                f"tol={tol} allows an error as large as the array itself: tol is a relative error, "
                f"not a rank or a number of decimals. Pass max_rank={int(number)}, or tol=1e-8."
            )
        return cls(number, cap)

    @property
    def exact(self) -> bool:
        """Nothing may be truncated."""
        return self.tol == 0 and self.max_rank is None

    def leaving(self, share: float, roundoff: Errors) -> "Truncation":
        """The goal for truncation alone: a share of `tol`, less twice the likely `roundoff`.

        A fifth of `tol` is always left, since ranks that resolve rounding error are wasted.
        """
        left = max((share * self.tol) ** 2 - 4 * worst(roundoff) ** 2, (self.tol / 5) ** 2)
        return Truncation(left**0.5, self.max_rank, local=self.local)

    def cap(self, rank: int) -> int:
        """`rank`, or `max_rank` if that is less."""
        return min(rank, self.max_rank or rank)

    def allows(self, ranks: Iterable[int]) -> bool:
        """Whether none of `ranks` is above the cap."""
        return self.max_rank is None or max(ranks, default=1) <= self.max_rank


@dataclass
class Approximation:
    """Cores, and how far they are from the exact result."""

    cores: Cores
    truncation_error: Any = 0.0  # `Errors`, or a tensor where nothing has been read from the device
    roundoff_error: Errors = 0.0  # from floating point, which cancellation magnifies
    log_norm: Errors | None = None  # log2 of the norm, where it came for free
    capped: bool = False
    cause: str = ""  # of the roundoff error, with its cure, if it is not this computation's own

    def errors(self) -> Errors:
        """Both errors together, on the host."""
        cut = self.truncation_error
        if type(cut) is float and type(self.roundoff_error) is float:
            return math.hypot(cut, self.roundoff_error)
        both: Errors = np.hypot(
            to_numpy(cut) if isinstance(cut, Tensor) else cut, self.roundoff_error
        )
        return both

    def add_error(self, error: Errors, cause: str = "") -> None:
        """Count an error from elsewhere. If it is the larger, a warning will name `cause`."""
        self.cause = cause if worst(error) > worst(self.roundoff_error) else self.cause
        if isinstance(error, float) and isinstance(self.roundoff_error, float):
            self.roundoff_error = min(math.hypot(self.roundoff_error, error), 1.0)
        else:
            self.roundoff_error = np.minimum(np.hypot(self.roundoff_error, error), 1.0)

    def check(self, goal: Truncation, what: str) -> Tensor | float:
        """The error, after a warning if it misses `goal`. With `tol=0` nothing is read."""
        roundoff = worst(self.roundoff_error)
        if not goal.tol:
            unread = (self.truncation_error**2 + roundoff**2) ** 0.5
            return unread if isinstance(unread, Tensor) else float(worst(unread))
        error = float(worst(self.errors()))
        if error > goal.tol and (goal.insist or not self.capped or roundoff > goal.tol):
            cause = self._cause(goal, error, roundoff)
            warn_accuracy(
                f"{what}: the error is about {error:.1e}, above tol={goal.tol:g}: {cause}."
            )
        return error

    def _cause(self, goal: Truncation, error: float, roundoff: float) -> str:
        dtype = dtype_of(self.cores)
        if self.capped and error > 2 * roundoff and goal.insist:
            return f"the rank cap max_rank={goal.max_rank} was reached. Raise max_rank or tol"
        if self.cause:
            return self.cause
        if error <= 1000 * epsilon(dtype):
            return f"tol is too near the precision of {dtype}. Raise tol"
        wider = "use float64, " * is_single(dtype)
        return (
            "cancellation has made the result so much smaller than its terms that their rounding "
            f"error shows. For a better result {wider}difference a coarser grid, or differentiate "
            "by Fourier" + ". To accept this one, raise tol" * (error < _LOST)
        )


def sweep_roundoff(dtype: torch.dtype, sites: int = 1) -> float:
    """The error that floating point leaves in a sweep where nothing cancels."""
    return 1.5 * epsilon(dtype) * math.sqrt(sites)


def cancellation_error(independent: Errors, coherent: Errors, dtype: torch.dtype) -> Errors:
    """The roundoff error of a sweep, from the two sums that `term_sums` gives."""
    total = sweep_roundoff(dtype) * (independent + coherent / 2)
    if isinstance(total, float):
        return 1.0 if total > _LOST else total
    error: Errors = np.maximum(np.minimum(total, 1.0), total > _LOST)
    return error


def term_sums(ratios: Array) -> tuple[Errors, Errors]:
    """Two sums over the sites of how many times larger than the result their terms are."""
    return np.hypot.reduce(ratios, 0), np.maximum(ratios - CANCELLED, 0).sum(0)


def tail_weights(squares: Array) -> Array:
    """For each rank from 0 up, the squared weight that truncating to it would drop."""
    result: Array = np.add.accumulate(squares[..., ::-1], -1)[..., ::-1]
    return result


def despite_drift(
    compute: Callable[[Cores, Truncation], Approximation],
    cores: Cores,
    goal: Truncation,
    sweeps: int = 1,
) -> Approximation:
    """`compute(cores, goal)`, in double precision where single would drift past `tol`.

    Like sites round alike, so each sweep scales the state by about an epsilon a site. Later steps
    do not magnify an error of scale, so it is allowed for once, around the whole computation.
    """
    if not goal.tol:
        return compute(cores, goal)
    dtype = dtype_of(cores)
    eps, least = epsilon(dtype), sweep_roundoff(dtype, len(cores))
    drift = eps * len(cores) * math.sqrt(sweeps)
    widen = is_single(dtype) and least < goal.tol < _WORST_DRIFT * drift
    if widen := widen and has_float64(device_of(cores)):
        drift = _cast_error(len(cores))
        cores = cast_cores(cores, torch.promote_types(dtype, torch.float64))
    result = compute(cores, goal.leaving(1, drift))
    if widen:
        return in_single(result)
    result.add_error(drift * (result.roundoff_error > 0))  # an exact zero stays exact
    return result


def in_single(result: Approximation) -> Approximation:
    """`result` itself, rounded to single precision."""
    single = with_complex(torch.float32, dtype_of(result.cores).is_complex)
    result.cores = cast_cores(balance(result.cores, narrowest=single), single)
    result.add_error(_cast_error(len(result.cores)) * (result.roundoff_error > 0))
    return result


def _cast_error(sites: int) -> float:
    drift = _CAST_DRIFT * epsilon(torch.float32) * sites
    return math.hypot(sweep_roundoff(torch.float32, sites), drift)
