"""Any function of states' values, by cross interpolation."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch

from ...backend.arrays import common_dtype, is_tracked, with_complex
from ...backend.precision import full_precision
from ...backend.threads import one_host_thread
from ...common.errors import InputError
from ...cross.compose import TrainSampler, compose_trains
from ...cross.sensitivity import Sensitivity
from ...tt.alarm import check_read, check_result
from ...tt.budget import Truncation
from ...tt.propagation import (
    SLACK,
    accurate_log_norm,
    carry,
    gain,
    is_measurable,
    keep,
    settled_log_norm,
)
from ...tt.train import Train
from ..base import S, batch_shape, check_values, join_members, member, new_like
from ..shaping.align import broadcast
from ..wrapper import known_error, train_of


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
            It also gets values that no point has, on which it may raise or give NaN.
        *states: Its arguments, which broadcast by axis name.
        tol: The relative 2-norm error of the result.
        max_rank: A cap on the ranks.
        pivots: Index tuples on a feature of the result that is too narrow to be found.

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
    batch, found = max(map(batch_shape, given)), []
    for k in range(max(batch, default=1)):
        inputs = [member(state, k) for state in given]
        errors = list(map(known_error, inputs))
        with one_host_thread:
            sampler = TrainSampler(f, [s.cores for s in inputs], errors, given[0].layout, what)
            train = compose_trains(sampler, tol, max_rank, pivots, what != "elementwise")
            train = _carried(sampler, train, list(map(train_of, inputs)), tol)
        found.append(new_like(given[0], train).to(given[0].device))
    return join_members(found) if batch else found[0]


def _carried(sampler: TrainSampler, result: Train, inputs: list[Train], tol: Any) -> Train:
    """The result with its inputs' errors, as the function magnifies them."""
    if not is_measurable(*inputs):
        return keep(result, *inputs)
    sensitivity = Sensitivity(sampler, result)
    sources = [sensitivity.source(k, train) for k, train in enumerate(inputs)]
    result = carry(result, sources, "map")
    known = result.uncertainty
    result.uncertainty = known._replace(
        profile=sensitivity.profile() if known.cause == "map" else None,
        log_terms=known.log_terms if sensitivity.log_size < known.log_terms else -math.inf,
    )
    # Once values that are all error have been blown up, no later estimate would mean anything.
    lost = [settled_log_norm(train) for train in inputs if train.uncertainty.unlocated.value > 1]
    if lost and gain(accurate_log_norm(result), max(lost)) > SLACK:
        check_read(result, sampler.what)
    return check_result(result, sources, Truncation.of(tol, None, result.dtype), sampler.what)
