"""Gives a sweep to the compiled engine if it can take it, and otherwise to torch.

Autograd must not be recording here.
"""

import functools

from ..budget import Truncation
from ..cores import OperatorCores
from ..train import Train
from .compiled import compiled_apply
from .fixed import FixedOperator
from .policy import Policy
from .torch_engine import torch_apply


def truncated_apply(
    operator: OperatorCores,
    train: Train,
    goal: Truncation,
    entry_error: float = 0.0,
    exponent: int = 0,
) -> Train:
    """`2**exponent * operator @ train` within `goal`."""
    policy = Policy(goal, train.dtype, len(train))
    if found := compiled_apply(operator, train, policy, entry_error, exponent):
        return found
    return torch_apply(operator, train, policy, entry_error).shifted(exponent)


def truncated_round(train: Train, goal: Truncation) -> Train:
    """The state within `goal`, as its product with the identity."""
    identity, policy = _identity(len(train)), Policy(goal, train.dtype, len(train), rounding=True)
    return compiled_apply(identity, train, policy) or torch_apply(identity, train, policy)


@functools.lru_cache(maxsize=32)
def _identity(sites: int) -> FixedOperator:
    return FixedOperator([None] * sites)
