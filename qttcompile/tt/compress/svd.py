"""Compression in the 2-norm, by truncated SVDs (Oseledets, "Tensor-train decomposition")."""

import math

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import epsilon, norm_of, to_numpy
from ...backend.decompose import NotFinite, left_singular, with_lapack_fallback
from ..budget import Approximation, Errors, Truncation, cancellation_error, tail_weights, term_sums
from ..cores import Cores
from ..scaling import extract_exponent, max_abs, normalize, spread_scale
from ..sweep import Chain, QRSplit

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
        squares = (values / max_abs(values, 1)).square()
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

    def report(self, cores: Cores) -> Approximation:
        """`cores`, with the error that was made."""
        return Approximation(cores, self.dropped**0.5, self.roundoff, capped=self.capped)


@with_lapack_fallback
def svd_truncate(cores: Cores, goal: Truncation) -> Approximation:
    """A state at the least ranks that meet `goal`. Autograd must not be recording."""
    unit, exponent = normalize(cores, bool(goal.tol))
    forward = QRSplit(torch.zeros_like(exponent))
    chain = Chain(unit).sweep(-1, forward)
    chain.cores[-1], shift = extract_exponent(chain.cores[-1], 3)
    size = norm_of(chain.cores[-1], dim=(-3, -2, -1)).log2() + forward.exponent + shift
    roundoff = _roundoff(unit, forward, size) if goal.tol else 0.0
    split = SVDSplit(goal, len(cores) - 1, roundoff)
    found = chain.sweep(0, split).cores
    result = split.report(spread_scale(found, exponent + forward.exponent + shift))
    result.log_norm = to_numpy(size + exponent).astype(np.float64) if goal.tol else None
    return result


def _roundoff(cores: Cores, forward: QRSplit, size: Tensor) -> Errors:
    """The error from floating point: the size of the terms at each bond against their sum's."""
    gram, right, terms = cores[0].new_ones(1, 1), torch.zeros_like(size), [size]
    for core, (factor, left) in zip(reversed(cores), reversed(forward.factors)):
        half = (core.flatten(-3, -2) @ gram).reshape(core.shape).flatten(-2)
        gram, shift = extract_exponent(half @ core.flatten(-2).mH)
        right = right + shift / 2
        parts = norm_of(factor, dim=-2) * gram.diagonal(0, -2, -1).abs().sqrt()
        terms.append(norm_of(parts, dim=-1).log2() + right + left)
    logs = to_numpy(torch.stack(terms)).astype(np.float64)
    if np.isnan(logs).any() or (logs[0] == math.inf).any():
        raise NotFinite
    zero = logs[0] == -math.inf
    ratios = np.exp2(np.minimum(logs - np.where(zero, 0, logs[0]), 100))
    return cancellation_error(*term_sums(np.where(zero, 0, ratios)), cores[0].dtype)
