"""Numbers from trains: entries, sums, inner products and norms."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend import native
from ..backend.arrays import Array, from_numpy, is_tracked, norm_of, to_numpy
from ..backend.packed import Packed, numpy_dtype
from ..backend.precision import full_precision
from ..backend.threads import one_host_thread
from .compiled import compiled_number
from .cores import Cores, dims_of, dtype_of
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
    ones, dtype = [np.ones((1, d, 1)) for d in dims_of(cores)], dtype_of(cores)

    def overlap(train: native.sweeps.Train) -> tuple[complex, int]:
        return native.sweeps.inner(native.sweeps.Train.from_arrays(ones, numpy_dtype(dtype)), train)

    if (found := compiled_number(overlap, _scaled, cores)) is not None:
        return _as_tensor(found, dtype)
    zero = torch.zeros(1, dtype=torch.int64, device=cores[0].device)
    summed = [core.sum(-2, keepdim=True) for core in balance(cores)]
    return entries(summed, [zero] * len(cores))[..., 0]


@full_precision
def _overlap(first: Cores, second: Cores, reads: bool = False) -> tuple[Tensor, Tensor]:
    """The inner product as a number and an exponent of two."""
    bra, total = normalize(first, reads)
    ket, exponent = (bra, total) if second is first else normalize(second, reads)
    overlap, total = first[0].new_ones(1, 1), total + exponent  # (first's bond, second's bond)
    for a, b in zip(bra, ket):
        half = overlap @ b.flatten(-2)
        half = half.reshape(*half.shape[:-2], -1, b.shape[-1])
        overlap, exponent = extract_exponent(a.flatten(-3, -2).mH @ half)
        total = total + exponent
    return overlap[..., 0, 0], total


def inner(first: Cores, second: Cores) -> Tensor:
    """The inner product, conjugating `first`."""
    if (found := compiled_number(_compiled_inner, _scaled, first, second)) is not None:
        return _as_tensor(found, dtype_of(first))
    return ldexp(*_overlap(first, second))


def _compiled_inner(*trains: Any) -> tuple[complex, int]:
    return native.sweeps.inner(trains[0], trains[-1])


def _scaled(value: complex, exponent: int) -> complex:
    """`value * 2**exponent`. Products, unlike `math.ldexp`, overflow to inf without raising."""
    third = min(max(exponent // 3, -1000), 1000)
    a, b = 2.0**third, 2.0 ** min(max(exponent - 2 * third, -1000), 1000)
    return complex(value.real * a * a * b, value.imag * a * a * b)


def _as_tensor(value: Array, dtype: torch.dtype) -> Tensor:
    return from_numpy(value if dtype.is_complex else value.real.copy()).to(dtype)


def _log2(value: complex, exponent: int) -> float:
    return math.log2(abs(value)) + exponent if value else -math.inf


def _compiled_norm(cores: Cores, finish: Callable[[Any, int], Any]) -> Array | None:
    return compiled_number(lambda train: native.sweeps.norm(train), finish, cores)


@full_precision
def _norm(cores: Cores) -> tuple[Tensor, Tensor]:
    """The norm as a number and an exponent of two. QR keeps the digits that squares would lose."""
    chain, exponent = orthogonalize(cores, -1)
    return norm_of(chain.cores[-1], dim=(-3, -2, -1)), exponent


def norm(cores: Cores) -> Tensor:
    """The 2-norm."""
    if (found := _compiled_norm(cores, _scaled)) is not None:
        return _as_tensor(found, dtype_of(cores).to_real())
    value, exponent = _norm(cores)
    if is_tracked(cores):
        unit = balance(cores, -exponent)
        slope = inner(unit, unit).real / (2 * value.masked_fill(value == 0, 1))
        value = value + (slope - slope.detach())
    return ldexp(value, exponent)


def log_norm(cores: Cores) -> Array:
    """log2 of the norm, which never overflows, on the host."""
    with torch.no_grad():
        if (found := _compiled_norm(cores, _log2)) is not None:
            return found
    value, exponent = _norm(cores)
    return to_numpy(value.log2() + exponent).astype(np.float64)


def rough_log_norm(cores: Cores) -> Array | float:
    """`log_norm` without QR. Where the terms cancel to under half the digits, it is too large."""
    if type(cores) is Packed and (members := cores.members):
        if not cores.batch:
            if not math.isnan(size := members[0].log_norm):
                return size
            with suppress(ArithmeticError), one_host_thread:
                return _log2(*_compiled_inner(members[0])) / 2
        known = np.array([member.log_norm for member in members]).reshape(cores.batch)
        if not np.isnan(known).any():
            return known
    with torch.no_grad():
        if (found := compiled_number(_compiled_inner, _log2, cores)) is not None:
            return found / 2
        value, exponent = _overlap(cores, cores, reads=True)
    return to_numpy((value.abs().log2() + exponent) / 2).astype(np.float64)
