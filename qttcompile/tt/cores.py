"""Lists of cores, and their shapes.

A state's core is `(*batch, left, d, right)` and an operator's `(left, out, in, right)`.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import Array, eye_like

Cores = Sequence[Tensor]
OperatorCores = Sequence[Tensor | None]  # None stands for the identity on a site, at rank 1


def mirror(cores: Cores) -> list[Tensor]:
    """The same state with its sites in the opposite order."""
    return [core.transpose(-3, -1) for core in reversed(cores)]


def merge_cores(first: Tensor, second: Tensor) -> Tensor:
    """Two neighbouring cores as one."""
    joined = first.flatten(-3, -2) @ second.flatten(-2)
    return joined.reshape(*joined.shape[:-2], first.shape[-3], -1, second.shape[-1])


def fit_sites(cores: Cores, dims: Sequence[int]) -> Cores:
    """The same state on sites of sizes `dims`, which differ from its own by sites of size 1."""
    if [core.shape[-2] for core in cores] == list(dims):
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


def ranks_of(cores: Cores) -> list[int]:
    """The sizes of the inner bonds."""
    return [core.shape[-1] for core in cores[:-1]]


def product_ranks(operator: OperatorCores, dims: Sequence[int], ranks: Sequence[int]) -> list[int]:
    """The most that each inner bond can need after `operator`, on a state of these sizes."""
    outs = [d if op is None else op.shape[-3] for op, d in zip(operator, dims)]
    both = [rank * (1 if op is None else op.shape[-1]) for op, rank in zip(operator, ranks)]
    return rank_bounds(outs, both)


def pad_ranks(cores: Cores, ranks: Sequence[int]) -> list[Tensor]:
    """The same state, with zeros that fill its inner bonds up to `ranks`."""
    spare = [0, *[max(new - old, 0) for new, old in zip(ranks, ranks_of(cores))], 0]
    pad = torch.nn.functional.pad
    return [pad(core, (0, b, 0, 0, 0, a)) for core, (a, b) in zip(cores, pairwise(spare))]


def spread_scale(cores: Cores, exponent: Tensor | int) -> list[Tensor]:
    """The cores times `2**exponent`, which each of them takes a share of."""
    like, count = cores[0], len(cores)
    steps = torch.arange(count + 1, dtype=like.dtype.to_real(), device=like.device)
    shares = (steps.reshape(-1, *[1] * (like.ndim - 3)) * exponent / count).round().diff(dim=0)
    return [core * factor for core, factor in zip(cores, shares.exp2()[..., None, None, None])]


def side_by_side(*trains: Sequence[Array], add: bool = True) -> list[Array]:
    """NumPy's trains or operators with their bonds kept apart; with `add`, all but the last."""
    cores = []
    for parts in zip(*trains):
        rows, columns = sum(map(len, parts)), sum([part.shape[-1] for part in parts])
        core = np.zeros((rows, *parts[0].shape[1:-1], columns), np.result_type(*parts))
        a = b = 0
        for part in parts:
            core[a : (a := a + len(part)), ..., b : (b := b + part.shape[-1])] = part
        cores.append(core)
    return [*cores[:-1], cores[-1].sum(-1, keepdims=True)] if add else cores
