"""Exact algebra on operators. A site's input or output may have size 1, to line up with a gap."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import Array, eye_like, from_numpy, to_numpy
from ..common.repeats import map_distinct
from ..common.settings import check_limit
from .algebra import direct_sum, trim_ranks
from .cores import Cores, OperatorCores
from .train import Train

_TRIMMED = 256  # a rank from which it pays to cut bonds down to what their sites can fill


def as_state(operator: Cores) -> list[Tensor]:
    """The operator as a state on pairs (out, in)."""
    return [core.flatten(-3, -2) for core in operator]


def as_operator(cores: Cores, like: Cores) -> list[Tensor]:
    """The inverse of `as_state`, with the sites of `like`."""
    return [core.unflatten(-2, other.shape[-3:-1]) for core, other in zip(cores, like)]


def adjoint(operator: Cores) -> list[Tensor]:
    """The conjugate transpose."""
    return list(map(adjoint_core, operator))


def adjoint_core(core: Tensor) -> Tensor:
    """That of one core."""
    return core.transpose(1, 2).conj().resolve_conj().contiguous()


def identity(dims: Sequence[int]) -> list[Tensor]:
    """The identity on sites of sizes `dims`."""
    check_limit(
        "dense_limit", max(dims) ** 2, "a site's operator needs {} entries", "Use smaller sites"
    )
    cores = {d: from_numpy(np.eye(d)[None, :, :, None]) for d in set(dims)}
    return drop_empty_sites([cores[d] for d in dims])


def drop_empty_sites(operator: Cores) -> list[Tensor]:
    """Without the sites that have neither input nor output."""
    cores: list[Tensor] = []
    empty = False
    for core in operator:
        empty, was_empty = core.shape[1:3] == (1, 1), empty
        if cores and (empty or was_empty):
            before = cores.pop()
            both = before.flatten(0, 2) @ core.flatten(1)
            legs = (before.shape[1] * core.shape[1], before.shape[2] * core.shape[2])
            core = both.reshape(len(before), *legs, core.shape[3])
            empty = empty and was_empty
        cores.append(core)
    return cores


def _align(second: Cores, first: Cores) -> list[tuple[Tensor, Tensor]]:
    """The cores that meet in `second @ first`. One with a gap in the middle meets an identity.

    Where the same two meet again, so does the same pair come again.
    """
    upper, lower = list(reversed(second)), list(reversed(first))
    pairs: list[tuple[Tensor, Tensor]] = []
    seen: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def bridge(side: int) -> Tensor:
        rank = pairs[-1][side].shape[3] if pairs else 1
        return eye_like(rank, (second, first)[side][0])[:, None, None]

    while upper or lower:
        gap_above = bool(upper) and upper[-1].shape[2] == 1
        gap_below = bool(lower) and lower[-1].shape[1] == 1
        a = bridge(0) if gap_below and not gap_above else upper.pop()
        b = bridge(1) if gap_above and not gap_below else lower.pop()
        pairs.append(seen.setdefault((id(a), id(b)), (a, b)))
    return pairs


def compose_shapes(second: Cores, first: Cores) -> list[tuple[int, ...]]:
    """The shapes of the cores of `second @ first`, before any is trimmed or dropped."""
    shapes = [(a.shape, b.shape) for a, b in _align(second, first)]
    return [(a[0] * b[0], a[1], b[2], a[3] * b[3]) for a, b in shapes]


def compose(second: Cores, first: Cores) -> list[Tensor]:
    """`second @ first`, at the product of their ranks. It runs on the host, as compiling does."""
    cores = drop_empty_sites(map_distinct(_compose_site, _align(second, first)))
    large = max([core.shape[0] for core in cores]) > _TRIMMED
    return as_operator(trim_ranks(as_state(cores)), cores) if large else cores


def _compose_site(pair: tuple[Tensor, Tensor]) -> Tensor:
    a, b = map(to_numpy, pair)
    (p, out, middle, q), (r, _, d, s) = a.shape, b.shape
    both = a.swapaxes(2, 3).reshape(-1, middle) @ b.swapaxes(0, 1).reshape(middle, -1)
    both = both.reshape(p, out, q, r, d, s).transpose(0, 3, 1, 4, 2, 5)
    return from_numpy(both.reshape(p * r, out, d, q * s))


def add(operators: Sequence[Cores]) -> list[Tensor]:
    """The sum of operators with one pattern."""
    dtype = torch.float64
    for operator in operators:
        dtype = torch.promote_types(dtype, operator[0].dtype)
    parts = [Train(as_state(operator)).to(dtype) for operator in operators]
    return as_operator(direct_sum(parts).cores, operators[0])


def fill_idle(operator: OperatorCores, dims: Sequence[int]) -> list[Tensor]:
    """The operator with identities written out on the sites that it leaves alone."""
    like = next(core for core in operator if core is not None)
    return [eye_like(d, like)[None, :, :, None] if c is None else c for c, d in zip(operator, dims)]


def passive_core(rank: int, d: int, dtype: Any = np.float64) -> Array:
    """The core of a site that an operator only passes over."""
    core: Array = np.eye(rank * d, dtype=dtype).reshape(rank, d, rank, d).swapaxes(2, 3)
    return core


def is_passive(core: Tensor) -> bool:
    """Whether `core` is a `passive_core`."""
    rank, d = core.shape[:2]
    if core.shape != (rank, d, d, rank):
        return False
    matrix = to_numpy(core).swapaxes(2, 3).reshape(rank * d, -1)
    return int(np.count_nonzero(matrix)) == rank * d and bool((matrix.diagonal() == 1).all())
