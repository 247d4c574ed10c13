"""Truncation by singular values, bond after bond (Oseledets, "Tensor-train decomposition")."""

import math

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import Array, is_tracked, norm_of, to_numpy
from ...backend.decompose import NotFinite, left_singular, steered, with_lapack_fallback
from ..algebra import trim_ranks
from ..budget import Approximation, Truncation, sweep_roundoff, tail_weights
from ..cores import Cores, mirror
from ..environments import orthogonalised
from ..gradient import attached
from ..scaling import max_abs, spread_scale

_SHARE = 0.99
_CANCELLED = 100


class Budget:
    """An error allowance spent over a known number of truncations; what one saves, the rest get."""

    def __init__(self, goal: Truncation, count: int, noise: Array | float) -> None:
        self.goal, self.count, self.noise = goal.leaving(_SHARE, noise), count, noise
        self.dropped: Tensor | float = 0.0  # squared and relative, on the device
        self.spent: Array | float = 0.0  # the same on the host, without what the cap forced
        self.capped = False

    def split(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        """An orthonormal basis and coefficients for `matrix`, which holds the train's norm."""
        basis, values = left_singular(matrix.detach())
        squares = (values / max_abs(values, 1)).square()
        squares = squares / squares.sum(-1, keepdim=True).clamp_min(1)
        rank = self._needed(squares + 0 * basis.real[..., 0, :]) if self.goal.tol else None
        kept = self.goal.capped(rank or values.shape[-1])
        self.capped |= kept < (rank or kept)
        self.dropped = self.dropped + (1 - self.dropped) * squares[..., kept:].sum(-1)
        basis = basis[..., :kept]
        rest = basis.mH @ matrix
        return steered(basis, matrix, rest), rest

    def _needed(self, squares: Tensor) -> int:
        lost = tail_weights(to_numpy(squares).astype(np.float64))
        if not np.isfinite(lost[..., 0]).all():
            raise NotFinite
        left = (self.goal.tol**2 - self.spent) / max(self.count, 1)
        allowed = np.maximum(left, torch.finfo(squares.dtype).eps ** 2)
        rank = max(int((lost > allowed[..., None]).sum(-1).max()), 1)
        self.count -= 1
        if rank < lost.shape[-1]:
            self.spent = self.spent + lost[..., rank]
        return rank

    def report(self, cores: list[Tensor]) -> Approximation:
        """`cores`, with the error that was made."""
        return Approximation(cores, self.dropped**0.5, self.noise, capped=self.capped)


def log_size(scales: list[Tensor], centre: Tensor, exponent: Tensor | int = 0) -> Tensor:
    """log2 of the norm of a canonical train."""
    taken = torch.stack(scales).log2().sum(0).reshape(centre.shape[:-3])
    size: Tensor = taken + norm_of(centre, dim=(-3, -2, -1)).log2() + exponent
    return size


def round_cores(cores: Cores, goal: Truncation) -> Approximation:
    """A state at the least ranks that meet `goal`."""
    if not goal.tol and all(goal.capped(c.shape[-1]) == c.shape[-1] for c in cores):
        return Approximation(list(cores))
    if not goal.tol:
        cores = trim_ranks(cores)
    with torch.no_grad():
        result = _rounded(cores, goal)
    if is_tracked(cores):
        result.cores = attached(result.cores, [None] * len(cores), cores)
    return result


@with_lapack_fallback
def _rounded(cores: Cores, goal: Truncation) -> Approximation:
    canonical, scales, factors = orthogonalised(cores)
    size = log_size(scales, canonical[-1])
    noise = _noise(cores, factors, scales, size) if goal.tol else 0.0
    budget, found = Budget(goal, len(cores) - 1, noise), []
    centre, *others = mirror(canonical)
    for core in others:
        basis, rest = budget.split(centre.flatten(-3, -2))
        found.append(basis.unflatten(-2, centre.shape[-3:-1]))
        centre = (rest @ core.flatten(-2)).unflatten(-1, core.shape[-2:])
    result = budget.report(spread_scale(mirror([*found, centre]), scales))
    result.size = size
    return result


def _noise(cores: Cores, factors: list[Tensor], scales: list[Tensor], size: Tensor) -> Array:
    """The error from floating point: the size of the terms at each bond against their sum's."""
    gram = cores[0].new_ones(1, 1)
    lefts = torch.stack(scales).log2().reshape(len(cores), *size.shape).cumsum(0)
    right, terms = torch.zeros_like(size), [size]
    for k in range(len(cores) - 1, 0, -1):
        scale = max_abs(cores[k], 3)
        core = cores[k] / scale
        half = (core.flatten(-3, -2) @ gram).reshape(core.shape).flatten(-2)
        gram = half @ core.flatten(-2).mH
        level = max_abs(gram)
        gram = gram / level
        right = right + (scale[..., 0] * level.sqrt()).log2()[..., 0, 0]
        parts = norm_of(factors[k - 1], dim=-2) * gram.diagonal(0, -2, -1).abs().sqrt()
        terms.append(norm_of(parts, dim=-1).log2() + right + lefts[k - 1])
    logs = to_numpy(torch.stack(terms)).astype(np.float64)
    if np.isnan(logs).any() or (logs[0] == math.inf).any():
        raise NotFinite
    zero = logs[0] == -math.inf
    ratios = np.exp2(np.minimum(logs - np.where(zero, 0, logs[0]), 100))
    return noise_from(np.where(zero, 0, ratios), cores[0].dtype)


def noise_from(ratios: Array, dtype: torch.dtype) -> Array:
    """The relative error when each site rounds terms `ratios` times the size of the result."""
    # Where terms cancel, sites tend to be alike, and so do their errors.
    coherent = np.maximum(ratios - _CANCELLED, 0).sum(0)
    total = sweep_roundoff(dtype) * (np.hypot.reduce(ratios, 0) + coherent / 2)
    # The ratios were taken against the computed result, which by then is mostly error itself.
    return np.where(total > 0.02, 1, total)
