"""The scale of a train, which may be far beyond the range of its dtype.

Norms reach 2^(sites / 2), and a train may share its scale among its cores and bond indices in any
way. So every computation starts from `normalize` or `balance`, which depend only on the array's
terms, and sweeps take the scale out as they go. All factors are powers of two, which round nothing.
"""

import math
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from ..backend import native
from ..backend.arrays import from_numpy, is_tracked, norm_of, to_numpy
from ..backend.packed import Packed
from ..backend.transforms import is_mapped
from .compiled import compiled_train
from .cores import Cores

_EVEN = 1 / 12  # of the exponent's range: products of several such trains still fit it


def max_abs(tensor: Tensor, dims: int = 2) -> Tensor:
    """The largest absolute value over the last `dims` dimensions, or 1 where all are zero."""
    largest = tensor.detach().abs().amax(tuple(range(-dims, 0)), keepdim=True)
    return largest.masked_fill_(largest == 0, 1)


def safe_norm(matrix: Tensor) -> Tensor:
    """The Frobenius norm `(..., 1, 1)`, without squares that underflow; 1 where it is zero."""
    largest = max_abs(matrix)
    size: Tensor = norm_of(matrix / largest, dim=(-2, -1), keepdim=True).clamp_min(1) * largest
    return size


def exponent_of(scale: Tensor) -> Tensor:
    """The nearest power of two's exponent, kept where its inverse is a normal number."""
    bound = _exponent_range(scale.dtype)
    return scale.log2().round().clamp(-bound, bound)


def extract_exponent(tensor: Tensor, dims: int = 2) -> tuple[Tensor, Tensor]:
    """`tensor` brought near 1 by a power of two, which rounds nothing, and that exponent."""
    exponent = exponent_of(max_abs(tensor, dims))
    return tensor * (-exponent).exp2(), exponent.reshape(tensor.shape[:-dims])


def ldexp(value: Tensor, exponent: Tensor) -> Tensor:
    """`value * 2**exponent`, in two steps so that the factor alone cannot overflow."""
    bound = _exponent_range(exponent.dtype)
    half = (exponent / 2).floor().clamp(-bound, bound)
    return value * half.exp2() * (exponent - half).clamp(-bound, bound).exp2()


def spread_scale(cores: Cores, exponent: Tensor | int) -> list[Tensor]:
    """The train times `2**exponent`, which every core takes a share of."""
    like, count = cores[0], len(cores)
    steps = torch.arange(count + 1, dtype=like.dtype.to_real(), device=like.device)
    shares = (steps.reshape(-1, *[1] * (like.ndim - 3)) * exponent / count).round().diff(dim=0)
    return [core * factor for core, factor in zip(cores, shares.exp2()[..., None, None, None])]


def balance(
    cores: Cores, exponent: Tensor | int = 0, narrowest: torch.dtype | None = None
) -> list[Tensor]:
    """The train times `2**exponent`, with each term's scale spread evenly over the sites.

    Cores that are nearly so already stay as they are. So do those that would lose their smallest
    terms, as long as no partial product of them leaves the dtype's range. `narrowest` is a dtype
    that the result may be cast to later.
    """
    if isinstance(exponent, Tensor) or not (found := _compiled_gauge(cores)):
        return _regauge(cores, exponent, narrowest)[0]
    members, bound = found.members or [], _exponent_range(found.dtype)
    even = _EVEN * _exponent_range(narrowest or found.dtype)
    # At a low norm, the terms that would be lost are about to underflow anyway.
    best = all(m.tilt < even or (m.lossy and m.peak < bound and m.exponent > even) for m in members)
    if best and not exponent and type(cores) is not Packed:
        return list(cores)
    return Packed([m.scaled(exponent) for m in members], found.batch, found.dtype).tensors()


def _compiled_gauge(cores: Cores) -> Packed | None:
    return compiled_train(lambda train, _: native.sweeps.normalize(train), [cores])


def _exponent_range(dtype: torch.dtype) -> float:
    return -math.log2(torch.finfo(dtype).tiny)


def normalize(cores: Cores, reads: bool = False) -> tuple[list[Tensor], Tensor]:
    """A balanced train whose terms have a norm near 1, and the exponent that was taken out.

    A caller that `reads` values anyway lets it look whether less work will do.
    """
    if (found := _compiled_gauge(cores)) and found.members:
        unit = [member.scaled(-member.exponent) for member in found.members]
        exponents = np.array([member.exponent for member in found.members]).reshape(found.batch)
        taken = from_numpy(exponents).to(found.dtype.to_real())
        return Packed(unit, found.batch, found.dtype).tensors(), taken
    if reads and (shifts := _core_exponents(cores)) is not None:
        scaled = [core * 2.0**-shift if shift else core for core, shift in zip(cores, shifts)]
        return scaled, cores[0].new_full((), sum(shifts), dtype=cores[0].dtype.to_real())
    return _regauge(cores, None)


def _core_exponents(cores: Cores) -> list[int] | None:
    """An exponent to take from each core, if that is enough. It reads from the device once."""
    if cores[0].ndim > 3 or cores[0].is_meta or any(map(is_mapped, cores)):
        return None
    links = [core.detach().abs().square().sum(1).flatten() for core in cores]
    flat = to_numpy(torch.cat(links)).astype(np.float64)
    least = 4.0 ** -(_EVEN * _exponent_range(cores[0].dtype))
    squares, shifts = np.ones(1), []  # of each bond index, as if nothing to its left cancelled
    with np.errstate(all="ignore"):
        for link in np.split(flat, np.cumsum([len(link) for link in links[:-1]], dtype=int)):
            squares = squares @ link.reshape(len(squares), -1)
            low, high = float(squares.min()), float(squares.max())
            if not least < high < 1 / least or not low > least * high:
                return None
            shifts.append(math.frexp(high)[1] // 2)
            squares *= 4.0 ** -shifts[-1]
    return shifts


def _regauge(
    cores: Cores, exponent: Tensor | int | None, dtype: torch.dtype | None = None
) -> tuple[list[Tensor], Tensor]:
    """Rescale each bond index by what lies to its left and right, as if nothing cancelled.

    The result is to fit `dtype`, if that is given.
    """
    logs = [core.detach().abs().log().mul_(2) for core in cores]  # of squares
    links = [part.logsumexp(-2) for part in logs]
    lefts, rights = [torch.zeros_like(links[0][..., 0])], [torch.zeros_like(links[0][..., 0])]
    for first, last in zip(links, reversed(links)):
        lefts.append((lefts[-1][..., None] + first).logsumexp(-2))
        rights.append((last + rights[-1][..., None, :]).logsumexp(-1))
    ranks = [part.shape[-1] for part in lefts]
    left, right = (torch.cat(side, -1) / math.log(4) for side in (lefts, rights[::-1]))
    total = left[..., -1:].nan_to_num(math.nan, math.inf, 0.0)
    taken = total.round() if exponent is None else -(torch.zeros_like(total[..., 0]) + exponent)
    way = from_numpy(np.repeat(np.linspace(0, 1, len(ranks)), ranks)).to(left.dtype).to(left.device)
    # An index that nothing reaches from one side has no size of its own, so it gets a usual one.
    no_left, no_right = left == -math.inf, right == -math.inf
    left, right = left.where(~no_left, total - right), right.where(~no_right, total - left)
    gauge = ((1 - way) * left - way * right).nan_to_num(0.0, 0.0, 0.0)
    gauge = (gauge + way * taken.reshape(total.shape)).round()
    if type(exponent) is int and not exponent:
        bound = _exponent_range(dtype or gauge.dtype)
        gauge = gauge.masked_fill(_is_best_left(logs, gauge, (left, right), bound), 0)
    gauges = gauge.split(ranks, -1)
    tracked, found = is_tracked(cores), []
    befores, afters = no_left.split(ranks, -1), no_right.split(ranks, -1)[1:]
    for core, (a, b), before, after in zip(cores, pairwise(gauges), befores, afters):
        before, after = before[..., None, None], after[..., None, None, :]
        # Entries on no path are dropped, unless a zero on their path may be differentiated.
        unused = before & after if tracked else before | after
        found.append(ldexp(core.masked_fill(unused, 0), a[..., None, None] - b[..., None, None, :]))
    return found, taken.reshape(total.shape[:-1])


def _is_best_left(logs: Cores, gauge: Tensor, sides: tuple[Tensor, Tensor], bound: float) -> Tensor:
    """`balance`'s two reasons to change nothing, for each member."""
    ranks = [1, *[part.shape[-1] for part in logs]]

    def by_entry(before: Tensor, after: Tensor) -> Tensor:
        ends = zip(logs, before.split(ranks, -1), after.split(ranks, -1)[1:])
        sums = [(a[..., None, None] + b[..., None, None, :]).expand_as(c) for c, a, b in ends]
        return torch.cat([part.flatten(-3) for part in sums], -1)

    sizes = torch.cat([part.flatten(-3) for part in logs], -1) / math.log(4)
    weights = (sizes + by_entry(*sides)).nan_to_num(-math.inf, math.inf, -math.inf)
    # The heaviest term that each choice would push out of range.
    moved, kept = (
        weights.where(entries.abs() > bound, (_EVEN - 1) * bound).amax(-1, keepdim=True)
        for entries in (sizes + by_entry(gauge, -gauge), sizes)
    )
    fits = sides[0].nan_to_num(neginf=0.0).abs().amax(-1, keepdim=True) < bound
    return (gauge.abs().amax(-1, keepdim=True) < _EVEN * bound) | (fits & (moved > kept))


def narrow(cores: Cores, dtype: torch.dtype) -> list[Tensor]:
    """The train in a narrower `dtype`, which may hold the train's scale but not one core's."""
    if cores[0].is_cpu and not is_mapped(cores[0]):
        sizes = np.abs(np.concatenate([to_numpy(core).ravel() for core in cores]))
        limits = torch.finfo(dtype)
        if sizes.max() < limits.max and sizes.min(where=sizes > 0, initial=1) > limits.tiny:
            return [core.to(dtype) for core in cores]
    return [core.to(dtype) for core in _regauge(cores, 0, dtype)[0]]
