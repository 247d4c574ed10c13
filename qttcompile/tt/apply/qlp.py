"""The final ranks of a randomized product, with one read for the whole train.

Bases drawn from random probes come roughly sorted by weight, so a plain QR sweep back reveals the
ranks (Stewart's QLP decomposition) at a fraction of an SVD's cost. What each bond would lose is
known exactly, and the sum bounds the error however well the sorting worked.
"""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import Array, epsilon, norm_of, to_numpy
from ...backend.decompose import NotFinite, leading_directions, left_singular, qr
from ..budget import Approximation, Truncation
from ..cores import Cores, ranks_of
from ..sweep import Chain

# If twice the error would save more rank than this, the spectrum is too flat for QR to sort well.
SLOW_DECAY = 1.1


def coarse_error(dtype: torch.dtype) -> float:
    """The error above which a Gram matrix, with its half of the digits, sorts well enough."""
    return 100 * math.sqrt(epsilon(dtype))


def qlp_truncate(cores: Cores, goal: Truncation, missed: float) -> Approximation:
    """Truncate a left-orthonormal train of norm 1, which is already `missed` off."""
    if len(cores) == 1:
        return Approximation(cores)
    over, eps = not goal.allows(ranks_of(cores)), epsilon(cores[0].dtype)
    coarse = max(missed, goal.tol) > coarse_error(cores[0].dtype)
    found, weights, forced = _sweep_back(cores, goal, over, coarse)
    if not goal.tol:
        return Approximation(found, forced.sqrt())
    squares, beyond = _table(weights, forced)
    allowance = max(goal.tol**2, len(found) * eps**2)
    ranks, looser = _ranks(squares, np.maximum(allowance - beyond, allowance / 100), 4 * allowance)
    if not over and ranks.sum() > SLOW_DECAY * looser.sum():
        found, weights, forced = _sweep_back(cores, goal, True, coarse)
        squares, beyond = _table(weights, forced)
        (ranks,) = _ranks(squares, allowance)
    dropped = (squares * (np.arange(squares.shape[-1]) >= ranks[:, None])).sum((-2, -1))
    ends = pairwise([1, *ranks[::-1].tolist(), 1])
    kept = [core[..., :a, :, :b] for core, (a, b) in zip(found, ends)]
    capped = over and bool(np.any(beyond > allowance / 2))
    return Approximation(kept, np.sqrt(dropped + beyond), capped=capped)


def _sweep_back(
    cores: Cores, goal: Truncation, sort: bool, coarse: bool
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """Right-orthonormal cores; each bond's weights, from the right; the share that the cap cut."""
    weights, forced = [], [cores[0].real.new_zeros(cores[0].shape[:-3])]

    def split(matrix: Tensor) -> tuple[Tensor, Tensor]:
        rank = goal.cap(full := min(matrix.shape[-2:]))
        if sort and (goal.tol or rank < full):
            basis = (leading_directions(matrix) if coarse else left_singular(matrix)[0])[..., :rank]
            rest = basis.mH @ matrix
            forced.append(norm_of(matrix - basis @ rest, dim=(-2, -1)).square())
        else:
            basis, rest = qr(matrix)
        weights.append(norm_of(rest, dim=-1))
        return basis, rest

    return Chain(cores, -1).sweep(0, split).cores, weights, torch.stack(forced).sum(0)


def _table(weights: list[Tensor], forced: Tensor) -> tuple[Array, Array]:
    """Relative squared weights `(*batch, bond, index)` and `forced`, in one read."""
    flat = to_numpy(torch.cat([*weights, forced[..., None]], -1)).astype(np.float64)
    if not np.isfinite(flat).all():
        raise NotFinite
    sizes = np.array([w.shape[-1] for w in weights])
    squares = np.zeros((*flat.shape[:-1], len(sizes), sizes.max()))
    squares[..., np.arange(sizes.max()) < sizes[:, None]] = flat[..., :-1] ** 2
    total = squares[..., :1, :].sum(-1, keepdims=True)
    return squares / np.maximum(total, 1e-300), flat[..., -1]


def _ranks(squares: Array, *allowances: Array | float) -> list[Array]:
    """For each allowance, the ranks that drop the lightest directions of all bonds together."""
    members = squares.reshape(-1, *squares.shape[-2:])
    keys = np.maximum.accumulate(members[..., ::-1], -1)[..., ::-1]
    flat, each = keys.reshape(len(keys), -1), np.arange(len(keys))
    order = np.argsort(flat)
    spent = members.reshape(flat.shape)[each[:, None], order[:, :-1]].cumsum(-1)
    found = []
    for allowance in allowances:
        first = order[each, (spent <= np.reshape(allowance, (-1, 1))).sum(-1)]
        level = np.maximum(flat[each, first], 1e-300)
        found.append(np.maximum((keys >= level[:, None, None]).sum(-1).max(0), 1))
    return found
