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

from ..backend.arrays import from_numpy, is_tracked, norm_of
from .cores import Cores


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
    bound = -math.log2(torch.finfo(scale.dtype).tiny)
    return scale.log2().round().clamp(-bound, bound)


def extract_exponent(tensor: Tensor, dims: int = 2) -> tuple[Tensor, Tensor]:
    """`tensor` brought near 1 by a power of two, which rounds nothing, and that exponent."""
    exponent = exponent_of(max_abs(tensor, dims))
    return tensor * (-exponent).exp2(), exponent.reshape(tensor.shape[:-dims])


def ldexp(value: Tensor, exponent: Tensor) -> Tensor:
    """`value * 2**exponent`, in two steps so that the factor alone cannot overflow."""
    bound = -math.log2(torch.finfo(exponent.dtype).tiny)
    half = (exponent / 2).floor().clamp(-bound, bound)
    return value * half.exp2() * (exponent - half).clamp(-bound, bound).exp2()


def spread_scale(cores: Cores, exponent: Tensor | int) -> list[Tensor]:
    """The train times `2**exponent`, which every core takes a share of."""
    like, count = cores[0], len(cores)
    steps = torch.arange(count + 1, dtype=like.dtype.to_real(), device=like.device)
    shares = (steps.reshape(-1, *[1] * (like.ndim - 3)) * exponent / count).round().diff(dim=0)
    return [core * factor for core, factor in zip(cores, shares.exp2()[..., None, None, None])]


def balance(cores: Cores, exponent: Tensor | int = 0) -> list[Tensor]:
    """The train times `2**exponent`, with each term's scale spread evenly over the sites."""
    return _regauge(cores, exponent)[0]


def normalize(cores: Cores) -> tuple[list[Tensor], Tensor]:
    """A balanced train whose terms have a norm near 1, and the exponent that was taken out."""
    return _regauge(cores, None)


def _regauge(cores: Cores, exponent: Tensor | int | None) -> tuple[list[Tensor], Tensor]:
    """Rescale each bond index by what lies to its left and right, as if nothing cancelled."""
    links = [(2 * core.detach().abs().log()).logsumexp(-2) for core in cores]  # logs of squares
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
    gauges = (gauge + way * taken.reshape(total.shape)).round().split(ranks, -1)
    tracked, found = is_tracked(cores), []
    befores, afters = no_left.split(ranks, -1), no_right.split(ranks, -1)[1:]
    for core, (a, b), before, after in zip(cores, pairwise(gauges), befores, afters):
        before, after = before[..., None, None], after[..., None, None, :]
        # Entries on no path are dropped, unless a zero on their path may be differentiated.
        unused = before & after if tracked else before | after
        found.append(ldexp(core.masked_fill(unused, 0), a[..., None, None] - b[..., None, None, :]))
    return found, taken.reshape(total.shape[:-1])
