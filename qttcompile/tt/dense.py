"""Between trains and dense vectors, whose entries are in the order of the sites."""

import math
from collections.abc import Sequence
from itertools import accumulate
from operator import mul

from torch import Tensor

from ..backend.arrays import eye_like, is_tracked
from ..backend.decompose import with_lapack_fallback
from ..common.settings import check_limit
from .apply.product import round_train
from .budget import Truncation
from .compress.svd import SVDSplit
from .cores import Cores, OperatorCores, merge_cores, rank_bounds, spread_scale
from .error import sweep_roundoff
from .scaling import balance, extract_exponent, ldexp
from .train import Train


def middle_site(dims: Sequence[int]) -> int:
    """The site that holds the data in `exact_cores`."""
    total = math.prod(dims)
    return next(k for k, size in enumerate(accumulate(dims, mul)) if size**2 >= total)


def exact_cores(vector: Tensor, dims: Sequence[int]) -> list[Tensor]:
    """Exact cores without arithmetic: the middle one holds the data, the others are identities."""
    batch, total = vector.shape[:-1], vector.shape[-1]
    cores, left, middle = [], 1, middle_site(dims)
    for k, d in enumerate(dims):
        right = total // (left * d)
        if k > middle:
            core = eye_like(d * right, vector).reshape(-1, d, right)
        elif k < middle:
            core = eye_like(left * d, vector).reshape(left, d, -1)
        else:
            core = vector.reshape(*batch, left, d, right)
        cores.append(core.expand(*batch, -1, -1, -1))
        left *= d
    return cores


@with_lapack_fallback
def tt_svd(vector: Tensor, dims: Sequence[int], goal: Truncation) -> Train:
    """The cores of `(*batch, entries)` within `goal`."""
    full = rank_bounds(dims, [vector.shape[-1]] * (len(dims) - 1))
    # Any entry may move, so where torch follows the cores every rank is needed for the gradient.
    tracked = is_tracked([vector])
    if len(dims) == 1 or ((tracked or not goal.tol) and goal.allows(full)):
        return Train(exact_cores(vector.clone(), dims))
    if tracked:
        return round_train(Train(exact_cores(vector, dims)), goal)
    batch = vector.shape[:-1]
    rest, exponent = extract_exponent(vector[..., None, :])
    roundoff = sweep_roundoff(vector.dtype, len(dims)) if goal.tol else 0.0
    split, cores = SVDSplit(goal, len(dims) - 1, roundoff), []
    for d in dims[:-1]:
        basis, rest = split(rest.reshape(*batch, rest.shape[-2] * d, -1))
        cores.append(basis.unflatten(-2, (-1, d)))
    return Train(spread_scale([*cores, rest[..., None]], exponent), split.error)


def contract(cores: Cores) -> Tensor:
    """The dense vector `(*batch, entries)`. The halves meet in the middle, to save memory."""
    parts = balance(cores)
    while len(parts) > 1:
        if parts[0].shape[-2] <= parts[-1].shape[-2]:
            parts[:2] = [merge_cores(*parts[:2])]
        else:
            parts[-2:] = [merge_cores(*parts[-2:])]
    return parts[0].flatten(-3) if len(cores) > 1 else parts[0].flatten(-3).clone()


def dense_product(
    operator: OperatorCores, dims: Sequence[int], vector: Tensor, exponent: Tensor | int
) -> Tensor:
    """`2**exponent * operator @ vector`, one site at a time; `dims` are the input's sites."""
    batch = vector.shape[:-1]
    block, total = extract_exponent(vector.reshape(batch.numel(), vector.shape[-1]), 1)
    done, rest = batch.numel(), vector.shape[-1]
    outputs = 1
    for op, d in zip(operator, dims):
        rest //= d
        out = d if op is None else op.shape[1]
        if op is not None:
            left, _, _, right = op.shape
            check_limit(
                "memory_limit",
                done * out * right * rest * vector.element_size(),
                "applying the program to a dense tensor needs {} bytes",
                "Pass a State, with a max_rank or tol",
            )
            matrix = op.permute(1, 3, 0, 2).reshape(out * right, left * d)
            block = matrix @ block.reshape(done, left * d, rest)
        done, outputs = done * out, outputs * out
    result = ldexp(block.reshape(len(total), outputs), total[:, None] + exponent)
    return result.reshape(*batch, outputs)
