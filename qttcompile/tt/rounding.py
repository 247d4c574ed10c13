"""A state at lower ranks."""

from .apply.engines import truncated_round
from .budget import Truncation
from .gradient import with_gradient
from .train import Train


def round_train(train: Train, goal: Truncation) -> Train:
    """A state at the least ranks that meet `goal`, and that keep its gradient."""
    if not goal.tol and goal.allows(train.ranks):
        return train.with_error()
    if train.tracked:
        identity = [None] * len(train)
        return with_gradient(lambda _, t, g: truncated_round(t, g), identity, train, goal)
    return truncated_round(train, goal)
