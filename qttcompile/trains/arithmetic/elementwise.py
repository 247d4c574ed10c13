"""Any function of states' values, by cross interpolation."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...autodiff.algebra import shifted
from ...autodiff.nodes import Edge, backward_goal
from ...autodiff.tape import is_recording, lift, record
from ...backend.arrays import common_dtype, with_complex
from ...backend.inputs import as_number, is_number
from ...backend.precision import full_precision
from ...backend.threads import one_host_thread
from ...common.errors import InputError
from ...cross.compose import TrainSampler, compose_trains, to_host
from ...cross.grid import SiteIndexer
from ...cross.leverage import leverage_samples
from ...cross.sensitivity import Sensitivity
from ...tt.alarm import check_read, check_result
from ...tt.budget import Truncation
from ...tt.measure import log_norm, log_peaks
from ...tt.propagation import (
    SLACK,
    accurate_log_norm,
    carry,
    gain,
    is_measurable,
    keep,
    log_entries,
    settled_log_norm,
)
from ...tt.train import Train
from ..base import S, batch_shape, check_states, check_values, join_members, member, new_like
from ..creation.inputs import full
from ..shaping.align import broadcast
from ..shaping.indexing import values_at
from ..wrapper import known_error, train_of, values_of
from .derivatives import Differentiated, Pointwise
from .scalars import with_number

_SAMPLES = 31  # points of each kind at which f is tried for a gradient


def elementwise(
    f: Callable[..., Any],
    *states: S | Any,
    tol: float | None = None,
    max_rank: int | None = None,
    pivots: Iterable[Any] | None = None,
) -> S:
    """`f(a, b, ...)` at every point, by cross interpolation.

    It is differentiable in its arguments, if `f` is made of torch's operations.

    Args:
        f: Gets one 1-D tensor of values for each state, and returns one value for each point.
            It also gets values that no point has, on which it may raise or give NaN.
        *states: Its arguments, which broadcast by axis name. Some may be numbers.
        tol: The relative 2-norm error of the result.
        max_rank: A cap on the ranks.
        pivots: Index tuples on a feature of the result that is too narrow to be found.

    Returns:
        A state on the first one's axes, followed by the others' own.

    Raises:
        QTTError: If `f` is NaN or infinite at a point, or cannot give a gradient that is needed.

    Example:
        >>> s = qtt.State.from_dense([-1.0, 2.0, -3.0, 4.0])
        >>> round(float(qtt.elementwise(lambda a: a.clamp(min=0), s).sum()), 9)
        6.0
    """
    found: S = map_states(f, states, "elementwise", tol, max_rank, pivots)
    return found


@full_precision
def map_states(
    f: Callable[..., Any],
    states: Iterable[S | Any],
    what: str,
    tol: float | None = None,
    max_rank: int | None = None,
    pivots: Any = None,
) -> S:
    """`elementwise`, whose messages call it `what`."""
    given: list[S] = broadcast(_as_states(list(states), what), what)
    check_values(given[0], what)
    precision: torch.dtype = common_dtype(state.dtype for state in given).to_real()
    given = [state.to(with_complex(precision, state.dtype.is_complex)) for state in given]
    pivots = list(pivots) if hasattr(pivots, "__next__") else pivots  # each member reads them
    return _mapped(f, given, _Options(what, what != "elementwise", pivots), tol, max_rank)


class _Options(NamedTuple):
    what: str
    familiar: bool  # see `compose_trains`
    pivots: Any
    is_derivative: bool = False  # `f` is a derivative


def _as_states(values: list[Any], what: str) -> list[Any]:
    """With each number as a constant state, in the precision of the others."""
    check_states(states := [value for value in values if not is_number(value)], what)
    like = states[0]

    def constant(value: Any) -> Any:
        number = with_number(train_of(like).detached(), value, what)[1]
        number = number if as_number(value, what).is_complex() else number.real
        return new_like(like, Train(full(like.layout, number)))

    return [constant(value) if is_number(value) else value for value in values]


def _mapped(f: Pointwise, given: Sequence[S], options: _Options, tol: Any, max_rank: Any) -> S:
    """For states of one layout and precision. The rules are further calls, with derivatives."""
    like, trains = given[0], [lift(train_of(state)) for state in given]
    if not any(train.tracked for train in trains):
        return _interpolated(f, given, options, tol, max_rank)
    if not is_recording(*trains):
        raise InputError(
            f"{options.what} has no gradient under torch.func or forward mode. Use backward, or "
            "+, *, ** with a whole power, qtt.multiply and qtt.einsum."
        )
    values = [new_like(like, train.detached()) for train in trains]
    result = _interpolated(f, values, options, tol, max_rank)
    slopes = Differentiated(f, _samples(values, result), options.what)
    own = options._replace(what=f"the gradient of {options.what}", is_derivative=True)

    def rule(derivative: Callable[[], Pointwise], first: Train, goal: Truncation) -> Train:
        # Entries of a cotangent may be out of range where its norm is not.
        bits = np.max(log_norm(first) + log_peaks(first.detached())) - log_entries(first)
        exponent, slope = round(bits) if bits > -math.inf else 0, derivative()
        first = shifted(first, -exponent).to(
            with_complex(like.dtype.to_real(), first.dtype.is_complex)
        )
        # A derivative peaks where the result is steep, so the search is shown the result too.
        inputs = train_of(result), first, *trains
        states = [
            new_like(like, train.with_error()) for train in inputs
        ]  # their errors are counted
        found = _mapped(lambda _, *rest: slope(*rest), states, own, goal.tol, goal.max_rank)
        return shifted(train_of(found), exponent)

    edges = [
        Edge(
            trains[k],
            partial(rule, partial(slopes.pullback, k)),
            partial(rule, partial(slopes.pushforward, k, result.dtype)),
        )
        for k, train in enumerate(trains)
        if train.tracked and slopes.depends_on(k)
    ]
    goal = Truncation.of(tol, max_rank, result.dtype)
    goal = goal if goal.tol or goal.max_rank else backward_goal(goal, train_of(result))
    return new_like(like, record(train_of(result), goal, *edges))


def _samples(states: Sequence[S], result: S) -> list[Tensor]:
    """Their values at a few points, some where `result` has structure; of a batch's first."""
    layout, firsts = result.layout, [train_of(member(state, 0)) for state in (result, *states)]
    sites = leverage_samples(to_host(firsts[0].plain()), _SAMPLES, np.random.default_rng(0))
    drawn = SiteIndexer(layout).points(sites) % np.array(layout.shape, object)
    points = drawn.tolist() + [[n * k // _SAMPLES for n in layout.shape] for k in range(_SAMPLES)]
    return [values_at(train, layout, points, "f") for train in firsts[1:]]


def _interpolated(f: Pointwise, given: Sequence[S], options: _Options, tol: Any, cap: Any) -> S:
    batch, found = max(map(batch_shape, given)), []
    for k in range(max(batch, default=1)):
        inputs = [member(state, k) for state in given]
        errors, cores = list(map(known_error, inputs)), list(map(values_of, inputs))
        with one_host_thread:
            sampler = TrainSampler(f, cores, errors, given[0].layout, options.what)
            train = compose_trains(
                sampler, tol, cap, options.pivots, options.familiar, options.is_derivative
            )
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
