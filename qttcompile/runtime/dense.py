"""Runs steps on dense vectors, without forming their matrix."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..backend.arrays import common_dtype, with_complex
from ..ir.steps import Apply, Branches, Constant, Move, Step, TrainableMPO
from ..tt.dense import contract, dense_product
from ..tt.site_order import permute_digits
from .execute import operator_of


def execute_dense(steps: Sequence[Step], vector: Tensor) -> Tensor:
    """`(*batch, entries)`, in the order of the sites, after `steps`."""
    for step in steps:
        match step:
            case Apply() | TrainableMPO():
                operator, dims, exponent = operator_of(step, vector)
                dtype = common_dtype(
                    [vector.dtype, *[op.dtype for op in operator if op is not None]]
                )
                vector = dense_product(operator, dims, vector.to(dtype), exponent)
            case Move(move=move):
                before, after = (
                    [leg for s in legs for leg in s] for legs in (move.source, move.target)
                )
                order = [before.index(leg) for leg in after]
                vector = permute_digits(vector, [move.dims[leg] for leg in before], order).reshape(
                    vector.shape
                )
            case Constant():
                dtype = with_complex(vector.dtype, step.cores[0].is_complex())
                vector = contract(step.cores).to(vector.device, dtype).expand(vector.shape)
            case Branches():
                vector = functools.reduce(
                    torch.add, (execute_dense(b, vector) for b in step.branches)
                )
    return vector
