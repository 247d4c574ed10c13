"""The final ranks of a randomized product, with one read for the whole train.

Bases drawn from random probes come roughly sorted by weight, so a plain QR sweep back reveals the
ranks (Stewart's QLP decomposition) at a fraction of an SVD's cost. What each bond would lose is
known exactly, and the sum bounds the error however well the sorting worked.
"""

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import Array, norm_of, to_numpy
from ...backend.decompose import NotFinite, leading_directions, left_singular, qr
from ..budget import Approximation, Truncation
from ..cores import Cores

_SLOW_DECAY = 1.1  # if doubling the error would save more rank than this, QR's slack is too dear


def qlp_truncate(bases: Cores, last: Tensor, goal: Truncation, missed: float) -> Approximation:
    """Truncate a train that is already `missed` off.

    It comes as matrices `(*batch, left * d, right)`: orthonormal `bases`, then `last`, of norm 1.
    """
    if not bases:
        return Approximation([last[..., None, :, :]])
    over = any(goal.capped(basis.shape[-1]) < basis.shape[-1] for basis in bases)
    eps = torch.finfo(last.dtype).eps
    coarse = max(missed, goal.tol) > 100 * eps**0.5
    found, weights, forced = _sweep(bases, last, goal, over, coarse)
    if not goal.tol:
        return Approximation(found, forced.sqrt())
    squares, beyond = _table(weights, forced)
    allowance = max(goal.tol**2, len(found) * eps**2)
    ranks, looser = _ranks(squares, np.maximum(allowance - beyond, allowance / 100), 4 * allowance)
    if not over and ranks.sum() > _SLOW_DECAY * looser.sum():
        found, weights, forced = _sweep(bases, last, goal, True, coarse)
        squares, beyond = _table(weights, forced)
        (ranks,) = _ranks(squares, allowance)
    dropped = (squares * (np.arange(squares.shape[-1]) >= ranks[:, None])).sum((-2, -1))
    ends = [1, *ranks[::-1].tolist(), 1]
    kept = [core[..., :a, :, :b] for core, a, b in zip(found, ends, ends[1:])]
    return Approximation(
        kept, np.sqrt(dropped + beyond), capped=over and bool(np.any(beyond > allowance / 2))
    )


def _sweep(
    bases: Cores, last: Tensor, goal: Truncation, sort: bool, coarse: bool
) -> tuple[list[Tensor], list[Tensor], Tensor]:
    """Right-orthonormal cores; each bond's weights, from the right; the share that the cap cut."""
    batch = last.shape[:-2]
    centre, found, weights, forced = last, [], [], last.real.new_zeros(batch)
    for before in reversed(bases):
        right = centre.shape[-1]
        matrix = centre.reshape(*batch, before.shape[-1], -1).mT
        if sort and (goal.tol or goal.capped(min(matrix.shape[-2:])) < min(matrix.shape[-2:])):
            basis, rest, lost = _sorted(matrix, goal.capped(min(matrix.shape[-2:])), coarse)
            forced = forced + lost
        else:
            basis, rest = qr(matrix)
        weights.append(norm_of(rest, dim=-1))
        found.append(basis.mT.reshape(*batch, basis.shape[-1], -1, right))
        centre = before @ rest.mT
    return [centre.unsqueeze(-3), *reversed(found)], weights, forced


def _sorted(matrix: Tensor, rank: int, coarse: bool) -> tuple[Tensor, Tensor, Tensor]:
    """A basis in order of weight, the coefficients in it, and the squared norm that it misses."""
    basis = (leading_directions(matrix) if coarse else left_singular(matrix)[0])[..., :rank]
    rest = basis.mH @ matrix
    return basis, rest, norm_of(matrix - basis @ rest, dim=(-2, -1)).square()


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
