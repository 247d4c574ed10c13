"""The scale of a train, which may be far beyond the range of its dtype."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .cores import Cores


def max_abs(tensor: Tensor, dims: int = 2) -> Tensor:
    """The largest absolute value over the last `dims` dimensions, or 1 where all are zero."""
    largest = tensor.detach().abs().amax(tuple(range(-dims, 0)), keepdim=True)
    return largest.masked_fill_(largest == 0, 1)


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


def spread_scale(
    cores: Cores, scales: Sequence[Tensor], exponent: Tensor | int = 0
) -> list[Tensor]:
    """The train times the product of `scales` (one for each core) and `2**exponent`."""
    batch, count = cores[0].shape[:-3], len(cores)
    stacked = torch.stack(list(scales)).reshape(count, *batch)
    own = exponent_of(stacked)
    total = own.sum(0) + exponent
    steps = torch.arange(count + 1, dtype=own.dtype, device=own.device)
    shares = (steps.reshape(-1, *[1] * len(batch)) * total / count).round().diff(dim=0)
    factors = stacked * (-own).exp2() * shares.exp2()
    return [core * f for core, f in zip(cores, factors.reshape(count, *batch, 1, 1, 1).unbind())]


def balance(cores: Cores, exponent: Tensor | int = 0) -> list[Tensor]:
    """The train times `2**exponent`, with cores of like size. It rounds nothing."""
    parts, exponents = zip(*[extract_exponent(core, 3) for core in cores])
    ones = [torch.ones_like(exponents[0])] * len(parts)
    return spread_scale(parts, ones, torch.stack(exponents).sum(0) + exponent)
