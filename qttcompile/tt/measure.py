"""Numbers from trains: entries, sums, inner products and norms."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backend.arrays import is_tracked, norm_of
from ..backend.decompose import qr
from .cores import Cores
from .scaling import balance, extract_exponent, ldexp


def entries(cores: Cores, values: Sequence[Tensor]) -> Tensor:
    """The entries `(*batch, points)` at which site k has the values `values[k]`."""
    first = cores[0]
    row = first.new_ones(*first.shape[:-3], len(values[0]), 1)  # (*batch, points, bond)
    total = row.real.new_zeros(row.shape[:-1])
    for core, value in zip(cores, values):
        left, d, right = core.shape[-3:]
        if d <= left:  # one matrix product for all values beats gathering a matrix for each point
            options = (row @ core.flatten(-2)).unflatten(-1, (d, right))
            row = options[..., torch.arange(len(value), device=value.device), value, :]
        else:
            row = (row[..., None, :] @ core.transpose(-3, -2)[..., value, :, :])[..., 0, :]
        row, exponent = extract_exponent(row, 1)
        total = total + exponent
    return ldexp(row[..., 0], total)


def total(cores: Cores) -> Tensor:
    """The sum of all entries."""
    zero = torch.zeros(1, dtype=torch.int64, device=cores[0].device)
    return entries([core.sum(-2, keepdim=True) for core in cores], [zero] * len(cores))[..., 0]


def inner(first: Cores, second: Cores) -> Tensor:
    """The inner product, conjugating `first`."""
    overlap = first[0].new_ones(1, 1)  # (first's bond, second's bond)
    total = overlap.real.new_zeros(())
    for a, b in zip(first, second):
        half, shift = extract_exponent(overlap @ b.flatten(-2))
        half = half.reshape(*half.shape[:-2], -1, b.shape[-1])
        overlap, exponent = extract_exponent(a.flatten(-3, -2).mH @ half)
        total = total + shift + exponent
    return ldexp(overlap[..., 0, 0], total)


def scaled_norm(cores: Cores) -> tuple[Tensor, Tensor]:
    """The norm as a number near 1 and an exponent of two. QR keeps the digits that squares lose."""
    factor = cores[0].new_ones(1, 1)
    total = factor.real.new_zeros(())
    for core in cores:
        joined, exponent = extract_exponent(factor @ core.detach().flatten(-2))
        joined = joined.reshape(*joined.shape[:-2], -1, core.shape[-1])
        factor = qr(joined)[1] if joined.shape[-2] > joined.shape[-1] > 1 else joined
        factor = (
            norm_of(factor, dim=-2, keepdim=True).to(core.dtype) if core.shape[-1] == 1 else factor
        )
        total = total + exponent
    return factor.real[..., 0, 0], total


def norm(cores: Cores) -> Tensor:
    """The 2-norm."""
    value, exponent = scaled_norm(cores)
    if is_tracked(cores):
        unit = balance(cores, -exponent)
        slope = inner(unit, unit).real / (2 * value.masked_fill(value == 0, 1))
        value = value + (slope - slope.detach())
    return ldexp(value, exponent)


def log_norm(cores: Cores) -> Tensor:
    """log2 of the norm, which never overflows."""
    value, exponent = scaled_norm(cores)
    return value.log2() + exponent
