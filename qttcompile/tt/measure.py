"""Numbers from trains: entries, sums, inner products and norms."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import Array, is_tracked, norm_of, to_numpy
from .cores import Cores
from .scaling import balance, extract_exponent, ldexp, normalize
from .sweep import orthogonalize


def entries(cores: Cores, values: Sequence[Tensor]) -> Tensor:
    """The entries `(*batch, points)` at which site k has the values `values[k]`."""
    first = cores[0]
    row = first.new_ones(*first.shape[:-3], len(values[0]), 1)  # (*batch, points, bond)
    total = row.real.new_zeros(row.shape[:-1])
    for core, value in zip(balance(cores), values):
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
    return entries([core.sum(-2, keepdim=True) for core in balance(cores)], [zero] * len(cores))[
        ..., 0
    ]


def _overlap(first: Cores, second: Cores) -> tuple[Tensor, Tensor]:
    """The inner product as a number and an exponent of two."""
    (bra, total), (ket, exponent) = normalize(first), normalize(second)
    overlap, total = first[0].new_ones(1, 1), total + exponent  # (first's bond, second's bond)
    for a, b in zip(bra, ket):
        half = overlap @ b.flatten(-2)
        half = half.reshape(*half.shape[:-2], -1, b.shape[-1])
        overlap, exponent = extract_exponent(a.flatten(-3, -2).mH @ half)
        total = total + exponent
    return overlap[..., 0, 0], total


def inner(first: Cores, second: Cores) -> Tensor:
    """The inner product, conjugating `first`."""
    return ldexp(*_overlap(first, second))


def _norm(cores: Cores) -> tuple[Tensor, Tensor]:
    """The norm as a number and an exponent of two. QR keeps the digits that squares would lose."""
    chain, exponent = orthogonalize(cores, -1)
    return norm_of(chain.cores[-1], dim=(-3, -2, -1)), exponent


def norm(cores: Cores) -> Tensor:
    """The 2-norm."""
    value, exponent = _norm(cores)
    if is_tracked(cores):
        unit = balance(cores, -exponent)
        slope = inner(unit, unit).real / (2 * value.masked_fill(value == 0, 1))
        value = value + (slope - slope.detach())
    return ldexp(value, exponent)


def log_norm(cores: Cores) -> Array:
    """log2 of the norm, which never overflows, on the host."""
    value, exponent = _norm(cores)
    return to_numpy(value.log2() + exponent).astype(np.float64)


def rough_log_norm(cores: Cores) -> Array:
    """`log_norm` without QR. Where the terms cancel to under half the digits, it is too large."""
    with torch.no_grad():
        value, exponent = _overlap(cores, cores)
    return to_numpy((value.abs().log2() + exponent) / 2).astype(np.float64)
