"""The error budget: what is asked of a truncation, how errors add up, and what is reported back.

Every error here is relative to the 2-norm of the result. Independent errors add in quadrature.
"""

import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..backend.arrays import epsilon, is_single, with_complex
from ..backend.precision import has_float64
from ..common.arguments import integer, real
from ..common.errors import InputError, warn_accuracy
from .error import EXACT, LOG_ZERO, LOST, Error, Errors, larger, sweep_roundoff, worst
from .measure import log_norm
from .scaling import balance
from .train import Train

_WORST_DRIFT = 2.5  # times the likely drift; measured on constant and smooth states
_DOUBLE_DRIFT = 0.3  # epsilons a site; those states drift by 0.02 to 0.75 in double precision
_CAST_DRIFT = 0.25  # the share of the drift that rounding the result's cores still makes


def default_tol(dtype: torch.dtype) -> float:
    """The `tol` of a call that names none."""
    return 1e-5 if is_single(dtype) else 1e-10


class Truncation(NamedTuple):
    """An error for the whole result, and a cap on its ranks."""

    tol: float
    max_rank: int | None = None
    tol_given: bool = True  # if only max_rank was given, the cap is the request
    local: bool = False  # bonds that an operator does not reach may keep more rank than they need

    @classmethod
    def of(cls, tol: Any, max_rank: Any, dtype: torch.dtype) -> "Truncation":
        """From the caller's own arguments."""
        cap = None if max_rank is None else integer(max_rank, "max_rank", 1)
        if tol is None:
            return cls(default_tol(dtype), cap, tol_given=False)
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

    @property
    def intermediate_rank_cap(self) -> int | None:
        """The cap on the way to a result, which leaves room for what a later step undoes."""
        return self.max_rank and max(2 * self.max_rank, self.max_rank + 16)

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


class Budget(NamedTuple):
    """How a chain of operations truncates before its last, and carries its errors on.

    An operation that shrinks the state magnifies the errors made before it. So an error passes
    through one as an absolute size, times the operator's norm. At fixed ranks no norm is read, and
    the relative errors just add up.
    """

    between: Truncation
    finest: Truncation | None = None  # replaces an exact goal once the ranks are too high for that
    exact_rank: float = 0  # the rank from which it does

    @property
    def reads(self) -> bool:
        """Whether values may be read from the device."""
        return bool(self.between.tol or self.finest)

    def absolute_error(self, train: Train) -> Error:
        """The train's own and inherited errors together, times its norm."""
        both = train.error.plus(train.inherited)
        return both if both is EXACT else both.magnified(self._log_size(train))

    def with_inherited(self, result: Train, absolute: Error) -> Train:
        """`result`, which is also off by an `absolute` error that was made before it."""
        if absolute is EXACT:
            return result
        return result.with_error(result.error, absolute.magnified(-self._log_size(result)))

    def carry(self, result: Train, source: Train, gain: Callable[[], float] | None = None) -> Train:
        """`result`, with the errors of `source` after an operator of norm `2**gain()`, or 1."""
        error = self.absolute_error(source)
        if gain and self.reads and error is not EXACT:  # only then, since it measures the operator
            error = error.magnified(gain())
        return self.with_inherited(result, error)

    def _log_size(self, train: Train) -> Errors:
        if not self.reads:
            return 0.0
        if train.log_norm is None:
            train.log_norm = log_norm(train)[()]
        return larger(train.log_norm, LOG_ZERO)


def report(train: Train, goal: Truncation, what: str, wait: bool = False) -> Train:
    """The train with one number for its own error, after a warning if that misses `goal`.

    With `tol=0` nothing is read. At the default `tol`, or with `wait`, cancellation does not warn
    yet: what is past `tol` stays in `roundoff`, with the cause, and `tt/alarm.py` decides.
    """
    error = train.error
    roundoff = worst(error.roundoff)
    if not goal.tol:
        unread = (error.truncation**2 + roundoff**2) ** 0.5
        return train.with_error(Error(unread if isinstance(unread, Tensor) else worst(unread)))
    total = float(worst(error.total()))
    if total > goal.tol and (goal.tol_given or not error.capped or roundoff > goal.tol):
        cause = _cause(train, goal, total, roundoff)
        if (wait or not goal.tol_given) and not (error.cause or error.capped and goal.tol_given):
            return train.with_error(Error(goal.tol, total - goal.tol, cause=cause))
        warn_accuracy(f"{what}: the error is about {total:.1e}, above tol={goal.tol:g}: {cause}.")
    return train.with_error(Error(total))


def _cause(train: Train, goal: Truncation, error: float, roundoff: float) -> str:
    dtype = train.dtype
    if train.error.capped and error > 2 * roundoff and goal.tol_given:
        return f"the rank cap max_rank={goal.max_rank} was reached. Raise max_rank or tol"
    if train.error.cause:
        return train.error.cause
    if error <= max(1000, 4 * len(train)) * epsilon(dtype):
        return f"tol is too near the precision of {dtype}. Raise tol"
    wider = "use float64, " * is_single(dtype)
    return (
        "cancellation has made the result so much smaller than its terms that their rounding "
        f"error shows. For a better result {wider}difference a coarser grid, or differentiate "
        "by Fourier" + ". To accept this one, raise tol" * (error < LOST)
    )


def with_precision_guard(
    compute: Callable[[Train, Truncation], Train], train: Train, goal: Truncation, sweeps: int = 1
) -> Train:
    """`compute(train, goal)`, in double precision where single would drift past `tol`.

    Like sites round alike, so each sweep scales the state by about an epsilon a site. Later steps
    do not magnify an error of scale, so it is allowed for once, around the whole computation.
    """
    train = train.with_error()
    if not goal.tol:
        return compute(train, goal)
    dtype, sites = train.dtype, len(train)
    drift = epsilon(dtype) * sites * math.sqrt(sweeps) * (1 if is_single(dtype) else _DOUBLE_DRIFT)
    widen = is_single(dtype) and sweep_roundoff(dtype, sites) < goal.tol < _WORST_DRIFT * drift
    if widen and has_float64(train.device):
        wide = train.to(torch.promote_types(dtype, torch.float64))
        return in_single(compute(wide, goal.leaving(1, _cast_error(sites))))
    result = compute(train, goal.leaving(1, drift))
    return result.with_roundoff(drift * (result.error.roundoff > 0))  # an exact zero stays exact


def in_single(train: Train) -> Train:
    """The train rounded to single precision."""
    single = with_complex(torch.float32, train.dtype.is_complex)
    result = train.held_as(lambda cores: balance(cores, narrowest=single)).to(single)
    return result.with_roundoff(_cast_error(len(train)) * (train.error.roundoff > 0))


def _cast_error(sites: int) -> float:
    drift = _CAST_DRIFT * epsilon(torch.float32) * sites
    return math.hypot(sweep_roundoff(torch.float32, sites), drift)
