"""Numbers from trains: entries, sums, inner products and norms."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend import native
from ..backend.arrays import Array, epsilon, from_numpy, norm_of, to_numpy
from ..backend.inputs import check_range, warn_range
from ..backend.precision import full_precision
from ..backend.threads import one_host_thread
from ..backend.transforms import is_readable
from .cores import Cores
from .error import Errors
from .members import compiled_number, each_member
from .operator_norm import operator_norm
from .scaling import (
    balance,
    exponent_range,
    extract_exponent,
    gauge,
    ldexp,
    peak_near_one,
    unit_arrays,
)
from .sweep import orthogonalize
from .train import Packed, Train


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


def total(train: Train) -> Tensor:
    """The sum of all entries."""
    return inner(ones_like(train), train)


def ones_like(train: Train) -> Train:
    """A single train of ones on the same sites."""
    dims = train.dims
    ones = {d: torch.ones(1, d, 1, dtype=train.dtype, device=train.device) for d in set(dims)}
    return Train([ones[d] for d in dims])


def _extend_overlap(overlap: Tensor, bra: Tensor, ket: Tensor) -> Tensor:
    """From `(bra's bond, ket's bond)` on the left of a site to the same on its right."""
    half = overlap @ ket.flatten(-2)
    return bra.flatten(-3, -2).mH @ half.view(*half.shape[:-2], -1, ket.shape[-1])


@full_precision
def _overlap(first: Train, second: Train) -> tuple[Tensor, Tensor]:
    """The inner product as a number and an exponent of two."""
    bra = gauge(first)
    ket = bra if second is first else gauge(second)
    overlap, total = bra.cores[0].new_ones(1, 1), bra.exponent + ket.exponent
    for a, b in zip(bra.cores, ket.cores):
        overlap, exponent = extract_exponent(_extend_overlap(overlap, a, b))
        total = total + exponent
    return overlap[..., 0, 0], total


def inner(first: Train, second: Train) -> Tensor:
    """The inner product, conjugating `first`."""
    if (found := compiled_number(_compiled_inner, _scaled, first, second)) is not None:
        return _as_tensor(found, first.dtype)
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


def _compiled_norm(train: Train, finish: Callable[[Any, int], Any]) -> Array | None:
    return compiled_number(lambda member: native.sweeps.norm(member), finish, train)


@full_precision
def _norm(train: Train) -> tuple[Tensor, Tensor]:
    """The norm as a number and an exponent of two. QR keeps the digits that squares would lose."""
    unit = gauge(train.detached())
    site = (unit.centre or range(len(train)))[-1]
    with torch.no_grad():
        unit = orthogonalize(unit, range(site, site + 1))
        core, shift = extract_exponent(unit.cores[site], 3)
    return norm_of(core, dim=(-3, -2, -1)), unit.exponent + shift


def norm(train: Train) -> Tensor:
    """The 2-norm."""
    if (found := _compiled_norm(train, _scaled)) is not None:
        return _as_tensor(found, train.dtype.to_real())
    value, exponent = _norm(train)
    if train.tracked:
        unit = Train(balance(train.plain(), -exponent))
        square = inner(unit, unit).real
        root = (value.masked_fill(value == 0, 1) ** 2 + (square - square.detach())).sqrt()
        value = value + (root - root.detach())
    return ldexp(value, exponent)


def log_norm(train: Train) -> Array:
    """log2 of the norm, which never overflows, on the host."""
    with torch.no_grad():
        if (found := _compiled_norm(train, _log2)) is not None:
            return found
    value, exponent = _norm(train)
    return to_numpy(value.log2() + exponent).astype(np.float64)


def squared_norm(cores: Cores) -> Tensor:
    """By the fewest operations: without QR, and with no care for the range."""
    overlap = cores[0].new_ones(1, 1)
    for core in cores:
        overlap = _extend_overlap(overlap, core, core)
    return overlap[..., 0, 0].real


def rough_log_norm(train: Train) -> Errors:
    """`log_norm` without QR. Where the terms cancel to under half the digits, it is too large."""
    if train.log_norm is not None:
        return train.log_norm
    if isinstance(form := train.form, Packed) and not form.batch:
        with suppress(ArithmeticError), one_host_thread:
            return _log2(*_compiled_inner(form.members[0])) / 2
    with torch.no_grad():
        if (found := compiled_number(_compiled_inner, _log2, train)) is not None:
            return found / 2
        value, exponent = _overlap(train, train)
    return to_numpy((value.abs().log2() + exponent) / 2).astype(np.float64)


def log_peaks(train: Train) -> Array:
    """For each member, log2 of its largest entry found over its root mean square; 0 for zeros."""
    if compiled := each_member(lambda member, _: native.sweeps.peak(member), [train], True):
        found = compiled[0]
    else:
        cores = [core.reshape(-1, *core.shape[-3:]) for core in unit_arrays(train)[0]]
        pairs = [operator_norm([core[:, :, None] for core in member]) for member in zip(*cores)]
        found = [entry - norm for norm, entry in pairs]
    half = math.log2(math.prod(train.dims)) / 2
    return np.array([bits + half if math.isfinite(bits) else 0.0 for bits in found])


def check_scale(
    values: Tensor, what: str, read: Callable[..., Tensor], *trains: Train, exponent: int = 0
) -> Tensor:
    """`values`, which are `2**exponent * read(*trains)`, after a warning if they left the range.

    They have underflowed if even the trains' largest entries do, and they are not zero beside
    those. Only the CPU is read, so that nothing waits.
    """
    if is_readable(values) and values.numel():
        batched, least = any(train.batch for train in trains), torch.finfo(values.dtype).tiny
        added = (values.detach().sum() if values.ndim else values).item()
        if not batched and least * values.numel() <= math.hypot(added.real, added.imag) < math.inf:
            return values
        sizes = np.abs(to_numpy(values)).reshape(len(values) if batched else 1, -1).max(1).tolist()
        if any(
            size < least and _underflows(read, trains, member, exponent)
            for member, size in enumerate(sizes)
        ):
            warn_range(what, values.dtype, large=False)
        if all(map(math.isfinite, sizes)):
            return values
    return check_range(values, (core for train in trains for core in train.plain()), what)


@torch.no_grad()
def _underflows(
    read: Callable[..., Tensor], trains: Sequence[Train], member: int, exponent: float
) -> bool:
    units, dtype = [], trains[0].dtype
    for unit in (gauge(train.detached()) for train in trains):
        shifts = to_numpy(unit.exponent).ravel()
        arrays = [to_numpy(core).reshape(-1, *core.shape[-3:]) for core in unit.cores]
        cores, shift = peak_near_one([array[member % len(array)] for array in arrays])
        units.append(cores)
        exponent += shift + float(shifts[member % len(shifts)])
    if exponent > -exponent_range(dtype):
        return False
    found = read(*[Train(list(map(from_numpy, cores))) for cores in units])
    return bool(found.abs().max() > epsilon(dtype))
