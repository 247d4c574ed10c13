"""Lists of cores, and their shapes.

A state's core is `(*batch, left, d, right)` and an operator's `(left, out, in, right)`.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from ..backend.arrays import eye_like
from ..backend.packed import Packed, members_of

Cores = Sequence[Tensor]
Operator = Sequence[Tensor | None]  # None stands for the identity on a site, at rank 1
_CPU = torch.device("cpu")


def mirror(cores: Cores) -> list[Tensor]:
    """The same state with its sites in the opposite order."""
    return [core.transpose(-3, -1) for core in reversed(cores)]


def merge_cores(first: Tensor, second: Tensor) -> Tensor:
    """Two neighbouring cores as one."""
    joined = first.flatten(-3, -2) @ second.flatten(-2)
    return joined.reshape(*joined.shape[:-2], first.shape[-3], -1, second.shape[-1])


def fit_sites(cores: Cores, dims: Sequence[int]) -> Cores:
    """The same state on sites of sizes `dims`, which differ from its own by sites of size 1."""
    if dims_of(cores) == list(dims):
        return cores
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


def dtype_of(cores: Cores) -> torch.dtype:
    """The dtype that all the cores have."""
    return cores.dtype if type(cores) is Packed else cores[0].dtype


def device_of(cores: Cores) -> torch.device:
    """The device that all the cores are on."""
    return _CPU if type(cores) is Packed else cores[0].device


def dims_of(cores: Cores) -> list[int]:
    """The sizes of the sites."""
    return cores.dims if type(cores) is Packed else [core.shape[-2] for core in cores]


def cast_cores(cores: Cores, dtype: torch.dtype) -> Cores:
    """The cores in `dtype`."""
    if dtype_of(cores) == dtype:
        return cores
    if type(cores) is Packed and dtype.is_complex >= cores.dtype.is_complex:
        members = members_of(cores, dtype)
        return Packed(members, cores.batch, dtype) if members else [c.to(dtype) for c in cores]
    return [core.to(dtype) for core in cores]


def ranks_of(cores: Cores) -> list[int]:
    """The sizes of the inner bonds."""
    return cores.ranks if type(cores) is Packed else [core.shape[-1] for core in cores[:-1]]


def product_ranks(operator: Operator, cores: Cores) -> list[int]:
    """The most that each inner bond of `operator @ cores` can need."""
    dims = [d if op is None else op.shape[1] for op, d in zip(operator, dims_of(cores))]
    ranks = [r * (1 if op is None else op.shape[3]) for op, r in zip(operator, ranks_of(cores))]
    return rank_bounds(dims, ranks)


def pad_ranks(cores: Cores, ranks: Sequence[int]) -> list[Tensor]:
    """The same state, with zeros that fill its inner bonds up to `ranks`."""
    spare = [0, *[max(new - old, 0) for new, old in zip(ranks, ranks_of(cores))], 0]
    pad = torch.nn.functional.pad
    return [pad(core, (0, b, 0, 0, 0, a)) for core, (a, b) in zip(cores, pairwise(spare))]


def batch_of(cores: Cores) -> tuple[int, ...]:
    """`(members,)` for a batch, and otherwise `()`."""
    return cores.batch if type(cores) is Packed else tuple(cores[0].shape[:-3])
