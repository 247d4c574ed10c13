"""Any function of states' values, by cross interpolation."""

from collections.abc import Callable, Iterable
from typing import Any

import torch

from ...backend.arrays import common_dtype, is_tracked, with_complex
from ...backend.precision import full_precision
from ...backend.threads import one_host_thread
from ...common.errors import InputError
from ...cross.compose import TrainSampler, compose_trains
from ...tt.budget import known_error
from ..base import S, batch_shape, check_values, derive, join_members, member
from ..shaping.align import broadcast
from ..wrapper import inherit, train_of


def elementwise(
    f: Callable[..., Any],
    *states: S,
    tol: float | None = None,
    max_rank: int | None = None,
    pivots: Iterable[Any] | None = None,
) -> S:
    """`f(a, b, ...)` at every point, by cross interpolation. It is not differentiable.

    Args:
        f: Gets one 1-D tensor of values for each state, and returns one value for each point.
        *states: Its arguments, which broadcast by axis name.
        tol: The relative 2-norm error of the result.
        max_rank: A cap on the ranks.
        pivots: Index tuples at which the result has a narrow feature that no input shows.

    Returns:
        A state on the first one's axes, followed by the others' own.

    Raises:
        QTTError: If `f` is NaN or infinite at a point, or a state tracks gradients.

    Example:
        >>> s = qtt.State.from_dense([-1.0, 2.0, -3.0, 4.0])
        >>> round(float(qtt.elementwise(lambda a: a.clamp(min=0), s).sum()), 9)
        6.0
    """
    return map_states(f, states, "elementwise", tol, max_rank, pivots)


@full_precision
def map_states(
    f: Callable[..., Any],
    states: Iterable[S],
    what: str,
    tol: float | None = None,
    max_rank: int | None = None,
    pivots: Any = None,
) -> S:
    """`elementwise`, whose messages call it `what`."""
    given = broadcast(list(states), what)
    check_values(given[0], what)
    if any(is_tracked(state.cores) for state in given):
        raise InputError(
            f"{what} is not differentiable, but a state tracks gradients. Pass state.detach(), "
            "or use +, *, ** with a whole power, qtt.multiply and qtt.einsum, which are."
        )
    precision: torch.dtype = common_dtype(state.dtype for state in given).to_real()
    given = [state.to(with_complex(precision, state.dtype.is_complex)) for state in given]
    pivots = list(pivots) if hasattr(pivots, "__next__") else pivots  # each member reads them
    errors = [known_error(train_of(state)) for state in given]
    batch, found = max(map(batch_shape, given)), []
    for k in range(max(batch, default=1)):
        trains = [member(state, k).cores for state in given]
        with one_host_thread:
            sampler = TrainSampler(f, trains, errors, given[0].layout, what)
            train = compose_trains(sampler, tol, max_rank, pivots, what != "elementwise")
        found.append(derive(given[0], train).to(given[0].device))
    return inherit(join_members(found) if batch else found[0], *given)
