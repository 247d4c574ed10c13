"""From a user's states to vectors, and from the best of several attempts back to a state."""

import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch

from ..autodiff.weights import any_tracked, reading
from ..axes.layout import Layout
from ..backend.arrays import EPS, epsilon, to_device, with_complex
from ..backend.threads import one_host_thread
from ..common.errors import InputError, warn_accuracy
from ..gates.trained import weights_of
from ..ir.masks import zero_padding
from ..trains.base import check_states, check_values, members
from ..trains.shaping.align import to_layout
from ..trains.shaping.broadcast import convert_layout
from ..trains.state import State, make_state
from ..trains.wrapper import cores_of, train_of
from ..tt.algebra import real_part, stack_cores
from ..tt.apply.product import round_train
from ..tt.budget import Truncation
from ..tt.error import Error
from ..tt.measure import log_norm
from ..tt.propagation import Source, accurate_log_norm, carry, gain, settle, settled_log_norm
from ..tt.scaling import balance
from ..tt.train import Train
from .operator import LinearOperator
from .vectors import FINEST, Space, Vector

# Of tol. The last rounding gets some of the rest, and single entries need a margin.
SOLVER_SHARE = 0.5
SMALL = 512  # points up to which LAPACK on the dense matrix is the quickest method
LARGEST_DENSE = 2048  # and up to which it is the last resort, at some seconds
PRECISION = "tol is too near what double precision allows for this problem. Raise tol"


class Attempt(NamedTuple):
    """One method's result, which is `2**exponent * vector`, and why it may have missed `tol`."""

    vector: Vector
    cause: str = PRECISION
    exponent: float = 0.0


def rank_cause(space: Space) -> str:
    """Why a method stopped at the cap on its ranks."""
    return f"the method needed a rank above {space.cap}. Raise max_rank or tol"


def best_attempt(attempts: Iterable[Attempt], space: Space, tol: float) -> Attempt:
    """The first attempt that meets `tol` or the cap on ranks, or else the most accurate."""
    found: list[Attempt] = []
    space.capped = False
    for attempt in attempts:
        found.append(attempt._replace(cause=rank_cause(space)) if space.capped else attempt)
        # No other method would come closer to rounding error.
        if attempt.vector.relative_error <= max(tol, 50 * FINEST) or space.capped:
            break
    return min(found, key=lambda attempt: attempt.vector.relative_error)


@contextmanager
def solving() -> Iterator[None]:
    """Without autograd, and on one thread, since the matrices are small."""
    with torch.no_grad(), one_host_thread:
        yield


def host_members(state: State, layout: Layout, what: str) -> list[tuple[Vector, int]]:
    """Each member on `layout` at a norm near 1, and the exponent of two that was taken out."""
    check_states([state], what)
    check_values(state, what)
    wide = with_complex(torch.float64, state.dtype.is_complex)
    on_host = make_state(Train([c.detach().cpu().to(wide) for c in cores_of(state)]), state.layout)
    found = []
    for member in members(to_layout(on_host, layout, what)):
        train = zero_padding(train_of(member), layout)
        size = float(log_norm(train))
        if math.isnan(size) or size == math.inf:
            raise InputError(f"{what}: the state's cores hold NaN or inf")
        exponent = round(size) if size > -math.inf else 0
        unit = balance(train.plain(), -exponent)
        found.append((Vector.of(unit, 2.0 ** (size - exponent)), exponent))
    return found


def is_trained(value: Any) -> bool:
    """Whether autograd is following anything within a gate, a state, or a list of them."""
    return any_tracked(weights_of(value))


def refuse_gradients(values: Sequence[Any], what: str) -> None:
    """Raise an error where autograd expects a gradient that `what` does not have."""
    with reading(weights_of(values)):  # which warns of a stale one
        trained = is_trained(values)
    if trained:
        raise InputError(
            f"{what} has no gradient, but an input needs one. Call it under torch.no_grad(), or "
            "write the steps as a circuit, which is differentiable."
        )


def round_result(
    attempt: Attempt, operator: LinearOperator, layout: Layout, goal: Truncation, real: bool
) -> Train:
    """The attempt on `layout`, at the ranks that `goal` needs. With no cause, nothing warns."""
    vector = attempt.vector
    whole = math.floor(attempt.exponent)
    vector = vector * 2.0 ** (attempt.exponent - whole)
    train = vector.train.to(with_complex(vector.train.dtype, not real))
    train = Train(real_part(train.plain())) if real and vector.is_complex else train
    if layout != operator.layout:
        train = convert_layout(train, operator.layout, layout)
    error, tol = vector.relative_error, max(goal.tol, FINEST)
    # Ranks that resolve the solver's own error are wasted.
    share = 0.3 * math.sqrt(tol**2 - error**2) if error < 0.9 * tol else min(error / 30, 1e-3)
    result = round_train(train, Truncation(max(share, 4 * EPS), goal.max_rank))
    cut, cause = float(result.error.total()), attempt.cause
    if result.error.capped and cut > error:
        cause = f"the rank cap max_rank={goal.max_rank} was reached. Raise max_rank or tol"
    # Without tol, the cap on ranks is the request.
    quiet = not goal.tol_given and goal.max_rank and (result.error.capped or operator.space.capped)
    error = min(math.hypot(error, cut), 1.0)
    return result.shifted(whole).with_error(Error(error, cause="" if quiet else cause))


def finish(
    results: Sequence[Train],
    like: State,
    batch: bool,
    goal: Truncation,
    what: str,
    damping: float = math.inf,
) -> State:
    """The state of `results` in the precision and on the device of `like`, after any warning.

    It has the error of `like`, whose rough part the solver has multiplied by `damping`.
    """
    cores = stack_cores([result.cores for result in results]) if batch else results[0].cores
    error, cause = max((result.error.truncation, result.error.cause) for result in results)
    dtype = with_complex(like.dtype, cores[0].is_complex())
    if dtype != cores[0].dtype:
        cast = epsilon(dtype) * math.sqrt(len(cores)) / 2
        cause = cause if error > cast else f"tol is too near the precision of {dtype}. Raise tol"
        error = min(math.hypot(error, cast), 1.0)
    if goal.tol and error > goal.tol and cause:
        warn_accuracy(f"{what}: the error is about {error:.1e}, above tol={goal.tol:g}: {cause}.")
    cores = [to_device(core, dtype, like.device) for core in cores]
    if not np.isfinite(float(sum(core.detach().abs().max() for core in cores))):
        raise InputError(f"{what}: the result overflows {dtype}. Scale the equation.")
    result = Train(cores, Error(error))
    source = Source(settle(train_of(like))._replace(profile=None))
    if source.known.is_rough and damping < math.inf:
        rough = damping * gain(settled_log_norm(train_of(like)), accurate_log_norm(result))
        source = source._replace(located_gain=min(rough, 1.0))
    return make_state(carry(result, [source]), like.layout)


def solver_tol(goal: Truncation) -> float:
    """The relative error that a method is asked for."""
    return min(max(SOLVER_SHARE * goal.tol, FINEST), 0.01)
