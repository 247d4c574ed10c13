"""Exact sums and products of trains. Nothing here truncates, and torch can follow all of it."""

import math
from collections.abc import Sequence
from contextlib import suppress

import torch
from torch import Tensor

from ..backend import native
from ..backend.transforms import is_mapped
from ..common.settings import check_memory
from .cores import Cores, OperatorCores, pad_ranks, ranks_of
from .members import compiled_train
from .scaling import balance, extract_exponent, gauge
from .sweep import Chain, exact_split
from .train import Gauged, Packed, Train


def direct_sum(trains: Sequence[Train]) -> Train:
    """The sum of states with equal sites and one dtype."""
    if packed := compiled_train(lambda *t: native.sweeps.direct_sum(list(t[:-1]), t[-1]), *trains):
        return Train(packed)
    cores, last = [], len(trains[0]) - 1
    for k, parts in enumerate(zip(*[train.plain() for train in trains])):
        left = 1 if k == 0 else sum(part.shape[-3] for part in parts)
        right = 1 if k == last else sum(part.shape[-1] for part in parts)
        batch = max((part.shape[:-3] for part in parts), key=lambda b: (len(b), b))
        shape = (*batch, left, parts[0].shape[-2], right)
        check_memory(math.prod(shape) * parts[0].element_size(), "a core of the sum")
        core, a, b = max(parts, key=is_mapped).new_zeros(shape), 0, 0
        for part in parts:
            rows, _, columns = part.shape[-3:]
            core[..., a : a + rows, :, b : b + columns] += part
            a, b = a + rows * (k > 0), b + columns * (k < last)
        cores.append(core)
    return Train(cores)


def times(train: Train, factor: complex) -> Train:
    """A multiple of a state, by any finite number. It keeps the centre."""
    if factor.imag:
        train = train.to(train.dtype.to_complex())
    if members := train.compiled_members(train.dtype):
        with suppress(ArithmeticError):  # a factor of zero
            scaled = [native.sweeps.normalize(member).times(factor) for member in members]
            return Train(Packed(scaled, train.batch, train.dtype))
    unit, exponent = gauge(train), max(math.frexp(abs(factor))[1], -1000)
    cores, k = list(unit.cores), unit.centre[0] if unit.centre else 0
    rest = (factor if factor.imag else factor.real) * 2.0**-exponent
    cores[k], shift = extract_exponent(cores[k] * rest, 3)
    return Train(Gauged(cores, unit.exponent + exponent + shift, unit.centre))


def negate(train: Train) -> Train:
    """Minus a state. Plain cores are shared, but for the first."""
    if not (train.is_plain or train.is_recorded):
        return times(train, -1)
    head, *rest = train.plain()
    return Train([-head, *rest])


def difference(first: Train, second: Train) -> Train:
    """`first - second`, at the sum of their ranks."""
    return direct_sum([first, negate(second)])


def real_part(cores: Cores) -> list[Tensor]:
    """The real part. Each bond carries the real and the imaginary part of the product so far."""
    if not cores[0].is_complex():
        return list(cores)
    found = []
    for core in (core.resolve_conj() for core in cores):
        rows = (core.real, core.imag), (-core.imag, core.real)
        found.append(torch.cat([torch.cat(row, -1) for row in rows], -3))
    found[0] = found[0][..., :1, :, :]
    found[-1] = found[-1][..., :1]
    return [core.contiguous() for core in found]


def hadamard_core(first: Tensor, second: Tensor) -> Tensor:
    """The core of an elementwise product."""
    both = first[..., :, None, :, :, None] * second[..., None, :, :, None, :]
    return both.flatten(-5, -4).flatten(-2)


def hadamard(first: Cores, second: Cores) -> list[Tensor]:
    """The elementwise product of two states."""
    entries = sum(
        max(a.numel() * b[..., 0, :].shape[-2:].numel(), 1) for a, b in zip(first, second)
    )
    members = max(second[0].shape[:-3].numel() // first[0].shape[:-3].numel(), 1)
    check_memory(entries * members * first[0].element_size(), "the elementwise product")
    return [hadamard_core(a, b) for a, b in zip(balance(first), balance(second))]


def apply_mask(mask: Cores, cores: Cores) -> list[Tensor]:
    """`cores` times a mask, in their own dtype and on their device."""
    return hadamard(cores, [part.to(cores[0].dtype).to(cores[0].device) for part in mask])


def exact_apply(operator: OperatorCores, cores: Cores) -> list[Tensor]:
    """An operator times a state, at the product of their ranks."""
    return _product_cores(operator, balance(cores))


def exact_local_apply(operator: OperatorCores, train: Train) -> Train:
    """`exact_apply` between stages, which leaves the other sites and their scale alone."""
    if not isinstance(unit := train.form, Gauged):
        cores = balance(train.plain())
        unit = Gauged(cores, cores[0].real.new_zeros(train.batch))
    cores, exponent = _product_cores(operator, unit.cores), unit.exponent
    active = [k for k, op in enumerate(operator) if op is not None]
    for k in active:
        cores[k], shift = extract_exponent(cores[k], 3)
        exponent = exponent + shift
    trimmed = trim_ranks(cores)
    changed = [*active, *[k for k, core in enumerate(cores) if core is not trimmed[k]]]
    centre = unit.centre and range(min([*unit.centre, *changed]), max([*unit.centre, *changed]) + 1)
    return Train(Gauged(trimmed, exponent, centre))


def _product_cores(operator: OperatorCores, cores: Cores) -> list[Tensor]:
    sized = [(1, 1) if op is None else (op.shape[-4:].numel(), op.shape[-2]) for op in operator]
    entries = sum(core.numel() * size // d**2 for (size, d), core in zip(sized, cores))
    check_memory(entries * cores[0].element_size(), "the exact product")
    return [
        core
        if op is None
        else torch.einsum("...aoib,...lir->...alobr", op, core).flatten(-5, -4).flatten(-2)
        for op, core in zip(operator, cores)
    ]


def trim_ranks(cores: Cores) -> list[Tensor]:
    """The same state, with no bond larger than the sites on either side of it can fill."""
    chain = Chain(cores)
    for step in (1, -1):
        for k in range(len(cores))[::step][:-1]:
            near, d, far = chain.cores[k].shape[-3:][::step]
            if near * d < far:
                chain.centre = k
                chain.sweep(k + step, exact_split)
    return chain.cores


def stack_cores(trains: Sequence[Cores]) -> list[Tensor]:
    """A batch of states, padded with zeros to common ranks."""
    ranks = [max(bond) for bond in zip(*map(ranks_of, trains))]
    return [torch.stack(parts) for parts in zip(*[pad_ranks(train, ranks) for train in trains])]
