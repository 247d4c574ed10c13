"""Compression in the 2-norm, by truncated SVDs (Oseledets, "Tensor-train decomposition")."""

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import Array, epsilon, to_numpy
from ...backend.decompose import NotFinite, left_singular
from ..budget import Truncation
from ..error import Error, Errors

SVD_SHARE = 0.99  # of tol; the rest is a margin for rounding in the singular values


class SVDSplit:
    """Spends an error over a known number of bonds. What one bond saves, the later ones get."""

    def __init__(self, goal: Truncation, count: int, roundoff: Errors) -> None:
        self.goal, self.count, self.roundoff = goal.leaving(SVD_SHARE, roundoff), count, roundoff
        self.dropped: Tensor | float = 0.0  # squared, on the device
        self.spent: Errors = 0.0  # the same on the host, without what the cap forced
        self.capped = False

    def __call__(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """An orthonormal basis and coefficients for `matrix`, which holds the train's norm."""
        basis, values = left_singular(matrix)
        squares = (values / values[..., :1].masked_fill(values[..., :1] == 0, 1)).square()
        squares = squares / squares.sum(-1, keepdim=True).clamp_min(1)
        # A NaN among the vectors must show in the one read that is made.
        rank = self._needed(squares + 0 * basis.real[..., 0, :]) if self.goal.tol else None
        kept = self.goal.cap(rank or values.shape[-1])
        self.capped |= kept < (rank or kept)
        self.dropped = self.dropped + (1 - self.dropped) * squares[..., kept:].sum(-1)
        return basis[..., :kept], basis[..., :kept].mH @ matrix

    def _needed(self, squares: Tensor) -> int:
        lost = tail_weights(to_numpy(squares).astype(np.float64))
        if not np.isfinite(lost[..., 0]).all():
            raise NotFinite
        left = (self.goal.tol**2 - self.spent) / max(self.count, 1)
        allowed = np.maximum(left, epsilon(squares.dtype) ** 2)
        rank = max(int((lost > allowed[..., None]).sum(-1).max()), 1)
        self.count -= 1
        if rank < lost.shape[-1]:
            self.spent = self.spent + lost[..., rank]
        return rank

    @property
    def error(self) -> Error:
        """The error that has been made. At fixed ranks it stays on the device."""
        cut = self.dropped**0.5
        cut = (
            to_numpy(cut).astype(np.float64)[()] if self.goal.tol and torch.is_tensor(cut) else cut
        )
        return Error(cut, self.roundoff, self.capped)


def tail_weights(squares: Array) -> Array:
    """For each rank from 0 up, the squared weight that truncating to it would drop."""
    result: Array = np.add.accumulate(squares[..., ::-1], -1)[..., ::-1]
    return result
