"""Lists of cores, and their scale.

A state's core is `(*batch, left, d, right)` and an operator's `(left, out, in, right)`. Norms reach
2^(sites / 2), so every sweep takes the scale out as it goes and `spread` puts it back evenly.
"""

from collections.abc import Sequence

from torch import Tensor

from ..backend.arrays import eye_like

Cores = Sequence[Tensor]
Operator = Sequence[Tensor | None]  # None stands for the identity on a site, at rank 1


def mirror(cores: Cores) -> list[Tensor]:
    """The same state with its sites in the opposite order."""
    return [core.transpose(-3, -1) for core in reversed(cores)]


def merge_cores(first: Tensor, second: Tensor) -> Tensor:
    """Two neighbouring cores as one."""
    joined = first.flatten(-3, -2) @ second.flatten(-2)
    return joined.reshape(*joined.shape[:-2], first.shape[-3], -1, second.shape[-1])


def fit_sites(cores: Cores, dims: Sequence[int]) -> list[Tensor]:
    """The same state on sites of sizes `dims`, which differ from its own by sites of size 1."""
    if [core.shape[-2] for core in cores] == list(dims):
        return list(cores)
    solid: list[Tensor] = []
    for core in cores:
        if solid and 1 in (core.shape[-2], solid[-1].shape[-2]):
            solid[-1] = merge_cores(solid[-1], core)
        else:
            solid.append(core)
    like, result, rank = solid[0], [], 1
    solid.reverse()
    for d in dims:
        if solid and solid[-1].shape[-2] == d:
            result.append(solid.pop())
            rank = result[-1].shape[-1]
        else:
            result.append(eye_like(rank, like)[:, None].expand(*like.shape[:-3], rank, 1, rank))
    return result


def rank_bounds(dims: Sequence[int], ranks: Sequence[int]) -> list[int]:
    """The most that each inner bond can need, given its present rank and the sizes around it."""
    bounds = [1, *ranks, 1]
    for k in range(1, len(dims)):
        bounds[k] = min(bounds[k], bounds[k - 1] * dims[k - 1])
    for k in range(len(dims) - 1, 0, -1):
        bounds[k] = min(bounds[k], bounds[k + 1] * dims[k])
    return bounds[1:-1]
