"""Steps multiplied out into one operator, whatever that costs."""

from collections.abc import Sequence

import torch

from ..backend.arrays import from_numpy, to_numpy
from ..common.errors import LimitError
from ..common.settings import check_limit, rank_limit
from ..compiler.passes.fuse import product, total
from ..ir.steps import Apply, Branches, Move, Step, TrainableMPO, not_linear, rank_of
from ..tt import operators
from ..tt.budget import Truncation
from ..tt.permute import permute


def one_operator(steps: Sequence[Step], dims: Sequence[int]) -> Apply:
    """`steps` as one operator on the host, for an input with sites of sizes `dims`."""
    result = None
    for factor in map(_operator, steps):
        if result is not None:
            size = 64 * operators.compose_size(factor.cores, result.cores)[1]
            check_limit("memory_limit", size, "to_mpo needs {} bytes", "Run the program itself")
        result = factor if result is None else product(result, factor)
        _check(rank_of([result]))
    return result or Apply(operators.identity(dims))


def _check(rank: int) -> None:
    if rank > rank_limit():
        raise LimitError(
            f"to_mpo: as one operator the program has rank {rank:,}, past the limit of "
            f"{rank_limit():,}. Run the program itself, or raise qtt.settings.rank_limit."
        )


def _operator(step: Step) -> Apply:
    match step:
        case Apply():
            dtype = torch.complex128 if step.cores[0].is_complex() else torch.float64
            return step.changed(cores=[from_numpy(to_numpy(core)).to(dtype) for core in step.cores])
        case TrainableMPO():
            return Apply.compressed(step.operator(torch.device("cpu"), step.dtype), delicate=True)
        case Move():
            _check(operators.permutation_rank(step.move))
            return Apply(operators.permutation_operator(step.move))
        case Branches():
            first, *others = (one_operator(branch, step.before) for branch in step.branches)
            return total([first, *[_paired_as(other, first) for other in others]])
    raise not_linear(step)


def _paired_as(step: Apply, like: Apply) -> Apply:
    if operators.pattern(step.cores) == operators.pattern(like.cores):
        return step
    move = operators.regrouping(step.cores, like.cores)
    cores = permute(operators.as_state(step.cores), move, Truncation(0.0)).cores
    return Apply.of(
        operators.as_operator(cores, like.cores), step.exponent, step.delicate, step.slack
    )
