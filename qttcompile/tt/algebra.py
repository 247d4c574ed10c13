"""Exact sums and products of trains. Nothing here truncates, and autograd sees all of it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..backend.arrays import eye_like
from ..common.settings import check_memory
from .cores import Cores, Operator


def direct_sum(trains: Sequence[Cores]) -> list[Tensor]:
    """The sum of states with equal sites."""
    cores, last = [], len(trains[0]) - 1
    for k, parts in enumerate(zip(*trains)):
        left = 1 if k == 0 else sum(part.shape[-3] for part in parts)
        right = 1 if k == last else sum(part.shape[-1] for part in parts)
        batch = max((part.shape[:-3] for part in parts), key=lambda b: (len(b), b))
        shape = torch.Size((*batch, left, parts[0].shape[-2], right))
        check_memory(shape.numel() * parts[0].element_size(), "a core of the sum")
        core, a, b = parts[0].new_zeros(shape), 0, 0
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
    return [hadamard_core(a, b) for a, b in zip(first, second)]


def exact_apply(operator: Operator, cores: Cores) -> list[Tensor]:
    """An operator times a state, at the product of their ranks."""
    entries = sum(
        core.numel() * (1 if op is None else op.numel()) // (1 if op is None else op.shape[2] ** 2)
        for op, core in zip(operator, cores)
    )
    check_memory(entries * cores[0].element_size(), "the exact product")
    return [
        core
        if op is None
        else torch.einsum("aoib,...lir->...alobr", op, core).flatten(-5, -4).flatten(-2)
        for op, core in zip(operator, cores)
    ]


def trim_ranks(cores: Cores) -> list[Tensor]:
    """The same state, with no bond larger than the sites on either side of it can fill."""
    result = list(cores)
    for k in range(len(result) - 1):
        *batch, left, d, right = result[k].shape
        if left * d < right:
            after = result[k].flatten(-3, -2) @ result[k + 1].flatten(-2)
            result[k + 1] = after.unflatten(-1, result[k + 1].shape[-2:])
            result[k] = eye_like(left * d, after).reshape(left, d, -1).expand(*batch, -1, -1, -1)
    for k in range(len(result) - 1, 0, -1):
        *batch, left, d, right = result[k].shape
        if d * right < left:
            before = result[k - 1].flatten(-3, -2) @ result[k].flatten(-2)
            result[k - 1] = before.unflatten(-2, result[k - 1].shape[-3:-1])
            result[k] = eye_like(d * right, before).reshape(-1, d, right).expand(*batch, -1, -1, -1)
    return result


def stack_cores(trains: Sequence[Cores]) -> list[Tensor]:
    """A batch of states, padded with zeros to common ranks."""
    cores = []
    for parts in zip(*trains):
        left, right = max(p.shape[0] for p in parts), max(p.shape[2] for p in parts)
        pads = [(0, right - p.shape[2], 0, 0, 0, left - p.shape[0]) for p in parts]
        cores.append(torch.stack([torch.nn.functional.pad(p, pad) for p, pad in zip(parts, pads)]))
    return cores
