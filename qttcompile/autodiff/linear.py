"""The rule of a linear map, which is its adjoint."""

from collections.abc import Callable

from ..tt.budget import Truncation
from ..tt.train import Train
from .nodes import Edge, Rule
from .tape import is_recording, lift, record


def unchanged(train: Train, goal: Truncation) -> Train:
    """The rule of the identity."""
    return train


def truncated(forward: Rule, adjoint: Rule, train: Train, goal: Truncation) -> Train:
    """`forward(train, goal)`, for a linear map that may truncate."""
    if not is_recording(train, force=not goal.exact and train.tracked):
        found: Train = forward(train, goal)
        return found
    train = lift(train)
    edge = Edge(train, lambda given, own: truncated(adjoint, forward, given, own), forward)
    return record(forward(train.detached(), goal), goal, edge)  # type: ignore[no-any-return]


def linear(
    forward: Callable[[Train], Train], adjoint: Callable[[Train], Train], train: Train
) -> Train:
    """`forward(train)`, for an exact linear map that torch can follow on the cores too."""
    if not is_recording(train):
        return forward(train)
    edge = Edge(train, lambda given, _: linear(adjoint, forward, given), lambda t, _: forward(t))
    return record(forward(train.detached()), None, edge)
