"""The operations that truncate, with their rules for gradients."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from ..backend.arrays import is_tracked
from ..tt import operators, permute
from ..tt.algebra import hadamard
from ..tt.apply import product
from ..tt.apply.fixed import FixedOperator
from ..tt.budget import Truncation
from ..tt.cores import OperatorCores
from ..tt.environments import core_gradients
from ..tt.permutation import Permutation
from ..tt.train import Train
from .algebra import conj
from .linear import truncated
from .nodes import Edge
from .tape import flatten, is_recording, lift, moved_cores, record


def round_train(train: Train, goal: Truncation) -> Train:
    """A state at the least ranks that meet `goal`."""
    if not goal.tol and goal.allows(train.ranks):
        return train.with_error()
    return truncated(product.round_train, product.round_train, train, goal)


def reorder(train: Train, move: Permutation, goal: Truncation) -> Train:
    """The state with its legs moved."""

    def forward(given: Train, own: Truncation) -> Train:
        return permute.permute(given, move, own)

    def adjoint(given: Train, own: Truncation) -> Train:
        return permute.permute(given, move.reversed(), own)

    # Even an exact exchange of sites must decompose the cores.
    if is_recording(train, force=train.tracked and move.plan()[2] > 0):
        train = lift(train)
    return truncated(forward, adjoint, train, goal)


def multiply(
    first: Train,
    second: Train,
    goal: Truncation,
    compute: Callable[[Train, Train, Truncation], Train] = product.multiply_trains,
) -> Train:
    """`compute(first, second, goal)`, which is the elementwise product."""
    if not is_recording(first, second, force=not goal.exact and (first.tracked or second.tracked)):
        return compute(first, second, goal)
    first, second = lift(first), lift(second)

    def edge(own: Train, other: Train) -> Edge:
        def times(given: Train, within: Truncation, factor: Train = other) -> Train:
            return multiply(given, factor.to(given.dtype), within)

        return Edge(own, lambda given, within: times(given, within, conj(other)), times)

    value = compute(first.detached(), second.detached(), goal)
    return record(value, goal, edge(first, second), edge(second, first))


def exact_multiply(first: Train, second: Train) -> Train:
    """The elementwise product, at the product of the ranks."""
    return multiply(first, second, Truncation(0), lambda a, b, _: Train(hadamard(a.cores, b.cores)))


def apply_operator(
    operator: OperatorCores,
    train: Train,
    goal: Truncation,
    entry_error: float = 0.0,
    exponent: Tensor | int = 0,
) -> Train:
    """`2**exponent * operator @ train` within `goal`, differentiable in both."""
    trained = not isinstance(operator, FixedOperator) and is_tracked(operator)
    if not is_recording(train, force=not goal.exact and (trained or train.tracked)):
        return product.apply_operator(operator, train, goal, entry_error, exponent)
    values = [core if core is None else core.detach() for core in operator] if trained else operator
    train = lift(train)

    def forward(cores: OperatorCores, given: Train, within: Truncation) -> Train:
        return product.apply_operator(cores, given, within, entry_error, exponent)

    def pull(given: Train, within: Truncation) -> Train:
        adjoint = _adjoint(operator if torch.is_grad_enabled() else values)
        return apply_operator(adjoint, given, within, entry_error, exponent)

    def pull_cores(given: Train, within: Truncation) -> Tensor:
        found = core_gradients(given, operator, train, sites, exponent)
        return flatten([core.sum(0) if core.ndim > 4 else core for core in found])

    def push_cores(change: Tensor, within: Truncation) -> Train:
        cores = operators.fill_idle(values, train.dims)
        moved = moved_cores(operators.as_state(cores), sites, change)
        return forward(operators.as_operator(moved, cores), train, within)

    edges = [Edge(train, pull, partial(forward, values))]
    if trained:
        moving = {k: c for k, c in enumerate(operator) if c is not None and c.requires_grad}
        sites = list(moving)
        edges.append(Edge(flatten(list(moving.values())), pull_cores, push_cores))
    return record(forward(values, train.detached(), goal), goal, *edges)


def _adjoint(operator: OperatorCores) -> OperatorCores:
    if isinstance(operator, FixedOperator):
        return operator.adjoint
    return [core if core is None else operators.adjoint_core(core) for core in operator]
