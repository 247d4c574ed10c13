"""Between trains and tensors of their values, with the rules for gradients."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..backend.arrays import is_tracked
from ..backend.transforms import has_values, is_transforming
from ..tt import dense
from ..tt.apply.product import round_train
from ..tt.budget import Truncation
from ..tt.cores import Cores
from ..tt.train import Train
from .nodes import CHEAP_RANK, Edge
from .tape import is_recording, projected, record

_RANK_RATIO = 4  # a cotangent of this many times the train's rank costs more than projecting it


def from_vector(vector: Tensor, dims: Sequence[int], goal: Truncation) -> Train:
    """The train of `(*batch, entries)` within `goal`."""
    if goal.exact or not is_tracked([vector]) or is_transforming() or not has_values(vector):
        return dense.tt_svd(vector, dims, goal)
    edge = Edge(vector, lambda given, _: to_vector(given), lambda v, own: from_vector(v, dims, own))
    return record(dense.tt_svd(vector.detach(), dims, goal), goal, edge)


def to_vector(train: Train) -> Tensor:
    """All the values, as `(*batch, entries)`."""

    def adjoint(given: Tensor, goal: Truncation) -> Train | None:
        found = from_vector(given.resolve_conj(), train.dims, goal)
        return None if found.error.capped else found

    return _read(train, dense.contract, adjoint)


def read_points(
    train: Train, read: Callable[[Cores], Tensor], digits: Callable[[], Sequence[Tensor]]
) -> Tensor:
    """`read(cores)`: the values `(*batch, points)` at which site k has the values `digits()[k]`."""

    def adjoint(given: Tensor, goal: Truncation) -> Train | None:
        if not goal.allows(given.shape[-1:]):
            return None
        spikes = Train(_spikes(given, digits(), train.dims))
        return spikes if spikes.tracked else round_train(spikes, goal)

    return _read(train, read, adjoint)


def _read(
    train: Train,
    read: Callable[[Cores], Tensor],
    adjoint: Callable[[Tensor, Truncation], Train | None],
) -> Tensor:
    """`adjoint` gives None where the ranks would pass its cap, as for a misfit to noisy data."""
    if not is_recording(train):
        return read(train.cores)

    def pull(given: Tensor, goal: Truncation) -> Train:
        # A projection would hide how the cotangent changes, which second derivatives need.
        cap = None if torch.is_grad_enabled() else max(CHEAP_RANK, _RANK_RATIO * train.rank)
        return adjoint(given, Truncation(goal.tol, cap)) or projected(train, read, given)

    value = read(train.detached().cores)
    return record(value, None, Edge(train, pull)) if value.numel() else value


def _spikes(heights: Tensor, digits: Sequence[Tensor], dims: Sequence[int]) -> list[Tensor]:
    """The train that is zero but at some points. Each bond has an index for each of them."""
    cores = []
    for values, d in zip(digits, dims):
        units = torch.eye(d, dtype=heights.dtype, device=heights.device)[:, values]
        cores.append(units.diag_embed(0, 0, 2).expand(*heights.shape[:-1], -1, -1, -1))
    cores[0] = (cores[0] * heights[..., None, None]).sum(-3, keepdim=True)
    cores[-1] = cores[-1].sum(-1, keepdim=True)
    return cores
