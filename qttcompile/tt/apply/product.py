"""The truncated products of an operator and a state, and of two states."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import is_tracked
from ..algebra import exact_apply, hadamard, stack_cores, trim_ranks
from ..budget import Approximation, Truncation
from ..cores import Cores, Operator, product_ranks, ranks_of
from ..gradient import with_gradient
from ..rounding import round_cores
from ..scaling import normalize, spread_scale
from .compiled import compiled_apply, compiled_multiply, truncated_apply
from .randomized import randomized_apply

_DIAGONAL = 64  # up to this site size, a state is written out as a diagonal operator


def apply_operator(
    operator: Operator,
    cores: Cores,
    goal: Truncation,
    entry_error: float = 0.0,
    exponent: Tensor | int = 0,
) -> Approximation:
    """`2**exponent * operator @ cores` within `goal`.

    The operator's entries are of order 1. Those that are not zero may be off by `entry_error`,
    however small they are.
    """
    if not goal.tol and goal.allows(product_ranks(operator, cores)):
        return scale_result(Approximation(trim_ranks(exact_apply(operator, cores))), exponent)
    if isinstance(exponent, Tensor):
        return scale_result(apply_operator(operator, cores, goal, entry_error), exponent)
    if result := compiled_apply(operator, cores, goal, entry_error, exponent):
        return result
    if is_tracked(cores) or is_tracked(operator):
        truncate = partial(truncated_apply, entry_error=entry_error)
        return scale_result(with_gradient(truncate, operator, cores, goal), exponent)
    return scale_result(randomized_apply(operator, cores, goal, entry_error), exponent)


def multiply_cores(first: Cores, second: Cores, goal: Truncation) -> Approximation:
    """The elementwise product within `goal`, without forming the product of the ranks."""
    if not goal.exact and (result := compiled_multiply(first, second, goal)):
        return result
    if first[0].ndim == 4 and second[0].ndim == 4:
        size = max(len(first[0]), len(second[0]))
        pairs = zip(*[zip(*[c.expand(size, -1, -1, -1) for c in t]) for t in (first, second)])
        return stack_results([multiply_cores(a, b, goal) for a, b in pairs])
    if max(core.shape[-2] for core in first) > _DIAGONAL:
        return round_cores(hadamard(first, second), goal)
    small, large = sorted((first, second), key=lambda t: (t[0].ndim, sum(ranks_of(t))))
    unit, exponent = normalize(small)
    diagonal = [core.mT.diag_embed(0, 1, 2) for core in unit]
    return scale_result(apply_operator(diagonal, large, goal), exponent)


def scale_result(result: Approximation, exponent: Tensor | int) -> Approximation:
    """`result` times `2**exponent`."""
    if isinstance(exponent, Tensor) or exponent:
        result.cores = spread_scale(result.cores, exponent)
        if result.log_norm is not None:
            result.log_norm = result.log_norm + float(exponent)
    return result


def stack_results(results: Sequence[Approximation]) -> Approximation:
    """One result for a batch, from those of its members."""
    cuts = [result.truncation_error for result in results]
    sizes = [result.log_norm for result in results]
    return Approximation(
        stack_cores([result.cores for result in results]),
        torch.stack(cuts) if isinstance(cuts[0], Tensor) else np.array(cuts),
        np.array([result.roundoff_error for result in results]),
        None if sizes[0] is None else np.array(sizes),
        any(result.capped for result in results),
    )
