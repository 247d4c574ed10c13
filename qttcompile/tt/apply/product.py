"""The truncated operations: an operator times a state, rounding, and a product of two states.

`autodiff/products.py` has the same with their rules for gradients.
"""

from functools import partial

from torch import Tensor

from ...backend.arrays import is_tracked
from ..algebra import exact_apply, exact_local_apply, hadamard, trim_ranks
from ..budget import Truncation
from ..cores import OperatorCores, product_ranks
from ..scaling import gauge
from ..tangent_space import truncate_in_torch
from ..train import Train
from .compiled import compiled_multiply
from .engines import truncated_apply, truncated_round
from .fixed import FixedOperator
from .policy import Policy

_DIAGONAL = 64  # up to this site size, a state is written out as a diagonal operator


def apply_operator(
    operator: OperatorCores,
    train: Train,
    goal: Truncation,
    entry_error: float = 0.0,
    exponent: Tensor | int = 0,
) -> Train:
    """`2**exponent * operator @ train` within `goal`.

    The operator's entries are of order 1. Those that are not zero may be off by `entry_error`,
    however small they are.
    """
    tracked = train.tracked or (not isinstance(operator, FixedOperator) and is_tracked(operator))
    if not goal.tol and goal.allows(product_ranks(operator, train.dims, train.ranks)):
        if goal.local and not tracked and any(op is None for op in operator):
            return exact_local_apply(operator, train).shifted(exponent)
        return Train(trim_ranks(exact_apply(operator, train.plain()))).shifted(exponent)
    if tracked:
        truncate = partial(truncated_apply, entry_error=entry_error)
        return truncate_in_torch(truncate, operator, train, goal).shifted(exponent)
    if isinstance(exponent, Tensor):
        return truncated_apply(operator, train, goal, entry_error).shifted(exponent)
    return truncated_apply(operator, train, goal, entry_error, exponent)


def round_train(train: Train, goal: Truncation) -> Train:
    """A state at the least ranks that meet `goal`."""
    if not goal.tol and goal.allows(train.ranks):
        return train.with_error()
    if train.tracked:
        identity = [None] * len(train)
        return truncate_in_torch(lambda _, t, g: truncated_round(t, g), identity, train, goal)
    return truncated_round(train, goal)


def multiply_trains(first: Train, second: Train, goal: Truncation) -> Train:
    """The elementwise product within `goal`, without forming the product of the ranks."""
    policy = Policy(goal, first.dtype, len(first))
    if not goal.exact and (result := compiled_multiply(first, second, policy)):
        return result
    if max(first.dims) > _DIAGONAL:
        return round_train(Train(hadamard(first.plain(), second.plain())), goal)
    small, large = sorted((first, second), key=lambda train: (train.batch, sum(train.ranks)))
    unit = gauge(small)
    diagonal = [core.mT.diag_embed(0, -3, -2) for core in unit.cores]
    return apply_operator(diagonal, large, goal, exponent=unit.exponent)
