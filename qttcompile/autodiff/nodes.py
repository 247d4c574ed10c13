"""What is kept of an operation for the backward pass."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from torch import Tensor

from ..common.errors import warn_accuracy
from ..tt.budget import Truncation
from ..tt.error import sweep_roundoff, worst
from ..tt.train import Train

Rule = Callable[[Any, Truncation], Any]  # a linear map of trains or tensors, within a goal
GRADIENT_SLACK = 1000  # times tol: a gradient is used for a step, so it may be this much rougher
CHEAP_RANK = 64  # up to which cutting a cotangent saves too little to be worth it


class Edge(NamedTuple):
    """An input of an operation, and the two sides of the result's derivative in it."""

    input: Train | Tensor
    pull: Rule  # from the result's cotangent to the input's
    push: Rule | None = None  # from a change of the input to one of the result, if that is a train
    member: int | None = None  # if the result depends on only this member of a batch


class Tangent(NamedTuple):
    """How a train or a tensor changes along one random direction of some parameters."""

    change: Any
    sources: frozenset[int]  # the numbers of those parameters


@dataclass(slots=True, eq=False)
class Node:
    """One call of an operation."""

    value: Train | None  # None for a tensor
    goal: Truncation  # for its rules
    edges: Sequence[Edge]  # none, once a backward pass has freed them
    parents: Sequence[Node | None]  # for each edge, the node that made its train
    reusable: bool = False  # several graphs may share it, so no backward pass frees it
    least_tol: float = 0.0  # for its cotangents, if they are known no better than this
    tangent: Tangent | None = None
    paused: bool = False  # a backward pass stops here; see `directions`

    def check(self, found: Train) -> Train:
        """A rule's result, after a warning if the cap on its ranks has cost it much."""
        if found.error.capped:
            own = worst(self.value.error.total()) if self.value else 0.0
            if (error := worst(found.error.total())) > max(
                GRADIENT_SLACK * self.goal.tol, 10 * own
            ):
                warn_gradient(error, "max_rank leaves it no room. Raise max_rank, or leave it out")
        return found.with_error()


def backward_goal(goal: Truncation, like: Train) -> Truncation:
    """The goal for the rules of an operation that has `goal`. Cotangents need more rank."""
    cap = goal.intermediate_rank_cap
    tol = goal.tol or 10 * sweep_roundoff(like.dtype, len(like))
    return Truncation(tol, cap and max(cap, CHEAP_RANK), local=goal.local)


def warn_gradient(error: float, cause: str) -> None:
    """Say that a gradient is inaccurate. The number is rough, so that a loop repeats the text."""
    warn_accuracy(f"the gradient's error may be about {min(error, 1):.0e}: {cause}.")
