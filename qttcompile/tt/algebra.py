"""Exact sums and products of trains. Nothing here truncates, and autograd sees all of it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backend import native
from ..backend.transforms import is_mapped
from ..common.settings import check_memory
from .compiled import compiled_train
from .cores import Cores, Operator, pad_ranks, ranks_of
from .scaling import balance
from .sweep import Chain, exact_split


def direct_sum(trains: Sequence[Cores]) -> Cores:
    """The sum of states with equal sites."""
    if found := compiled_train(lambda *t: native.sweeps.direct_sum(list(t[:-1]), t[-1]), trains):
        return found
    cores, last = [], len(trains[0]) - 1
    for k, parts in enumerate(zip(*trains)):
        left = 1 if k == 0 else sum(part.shape[-3] for part in parts)
        right = 1 if k == last else sum(part.shape[-1] for part in parts)
        batch = max((part.shape[:-3] for part in parts), key=lambda b: (len(b), b))
        shape = torch.Size((*batch, left, parts[0].shape[-2], right))
        check_memory(shape.numel() * parts[0].element_size(), "a core of the sum")
        core, a, b = max(parts, key=is_mapped).new_zeros(shape), 0, 0
        for part in parts:
            rows, _, columns = part.shape[-3:]
            core[..., a : a + rows, :, b : b + columns] += part
            a, b = a + rows * (k > 0), b + columns * (k < last)
        cores.append(core)
    return cores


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


def exact_apply(operator: Operator, cores: Cores) -> list[Tensor]:
    """An operator times a state, at the product of their ranks."""
    sized = [(1, 1) if op is None else (op.numel(), op.shape[2] ** 2) for op in operator]
    entries = sum(core.numel() * size // inputs for (size, inputs), core in zip(sized, cores))
    check_memory(entries * cores[0].element_size(), "the exact product")
    return [
        core
        if op is None
        else torch.einsum("aoib,...lir->...alobr", op, core).flatten(-5, -4).flatten(-2)
        for op, core in zip(operator, balance(cores))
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
