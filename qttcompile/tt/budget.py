"""What is asked of a truncation, and what it reports back."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import Array, to_numpy
from ..common.arguments import integer, real
from ..common.errors import InputError, warn_accuracy


@dataclass(frozen=True)
class Truncation:
    """A relative 2-norm error for the whole result, and a cap on its ranks."""

    tol: float
    max_rank: int | None = None
    insist: bool = True  # false when only max_rank was given: the cap is then the request

    @classmethod
    def of(cls, tol: Any, max_rank: Any, dtype: torch.dtype) -> "Truncation":
        """From the caller's own arguments."""
        cap = None if max_rank is None else integer(max_rank, "max_rank", 1)
        if tol is None:
            return cls(1e-10 if torch.finfo(dtype).bits == 64 else 1e-5, cap, insist=False)
        if (number := real(tol, "tol")) < 0:
            raise InputError(f"tol is a relative error and must not be negative, got {tol!r}")
        return cls(number, cap)

    @property
    def exact(self) -> bool:
        """Nothing may be truncated."""
        return self.tol == 0 and self.max_rank is None

    def leaving(self, share: float, noise: Array | float) -> "Truncation":
        """The goal for truncation alone: a share of `tol`, less twice the likely `noise`."""
        left = max((share * self.tol) ** 2 - 4 * float(np.max(noise)) ** 2, (self.tol / 5) ** 2)
        return Truncation(left**0.5, self.max_rank)

    def capped(self, rank: int) -> int:
        """`rank`, or the cap if that is less."""
        return min(rank, self.max_rank or rank)


@dataclass
class Approximation:
    """Cores, and how far they are from the exact result, for each member of a batch."""

    cores: list[Tensor]
    cut: Any = 0.0  # relative error from truncation; a tensor where nothing has been read
    noise: Array | float = 0.0  # relative error from floating point, which cancellation magnifies
    size: Tensor | None = None  # log2 of the norm, where it came for free
    capped: bool = False
    cause: str = ""  # of the noise, if it is not this computation's own

    def errors(self) -> Array:
        """Both errors together, on the host."""
        return np.hypot(
            to_numpy(self.cut) if isinstance(self.cut, Tensor) else self.cut, self.noise
        )

    def add_noise(self, noise: Array | float, cause: str) -> None:
        """Count an error from elsewhere; if it is the larger, a warning will name `cause`."""
        self.cause = cause if np.max(noise) > np.max(self.noise) else self.cause
        self.noise = np.minimum(np.hypot(self.noise, noise), 1)

    def judged(self, goal: Truncation, what: str) -> Tensor | float:
        """The error, after a warning if it misses `goal`. With `tol=0` nothing is read."""
        if not goal.tol:
            unread: Tensor | float = (self.cut**2 + float(np.max(self.noise)) ** 2) ** 0.5
            return unread
        error, noise = float(self.errors().max()), float(np.max(self.noise))
        if error > goal.tol and (goal.insist or not self.capped or noise > goal.tol):
            cause = self._cause(goal, error, noise)
            warn_accuracy(
                f"{what}: the error is about {error:.1e}, above tol={goal.tol:g}: {cause}."
            )
        return error

    def _cause(self, goal: Truncation, error: float, noise: float) -> str:
        dtype = self.cores[0].dtype
        if self.capped and error > 2 * noise and goal.insist:
            return f"the rank cap max_rank={goal.max_rank} was reached. Raise max_rank or tol"
        if self.cause:
            return self.cause
        if error <= 1000 * torch.finfo(dtype).eps:
            return f"tol is too near the precision of {dtype}. Raise tol"
        return (
            "cancellation has made the result so much smaller than its terms that their rounding "
            "error shows. Raise tol, or avoid differences of nearly equal values"
        )


def sweep_roundoff(dtype: torch.dtype, sites: int = 1) -> float:
    """The relative error that floating point leaves in a sweep where nothing cancels."""
    return 1.5 * torch.finfo(dtype).eps * math.sqrt(sites)


def tail_weights(squares: Array) -> Array:
    """For each rank from 0 up, the squared weight that truncating to it would drop."""
    result: Array = np.add.accumulate(squares[..., ::-1], -1)[..., ::-1]
    return result
