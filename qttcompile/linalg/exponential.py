"""`expm_multiply`, and its choice of a method."""

import cmath
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg

from ..backend.arrays import EPS, Array, to_numpy
from ..backend.inputs import as_tensor
from ..backend.precision import full_precision
from ..common.errors import InputError, LayoutError
from ..common.progress import progress
from ..gates.gate import Circuit
from ..stencils.definite import lower_bound
from ..stencils.rational import exact
from ..trains.base import batch_shape, check_states
from ..trains.state import State
from ..tt.budget import Truncation
from .growth import MAX_EXPONENT, fastest_growth, potential_growth, refine_for_growth
from .krylov import exponential
from .operator import LinearOperator, as_circuit
from .potential import check_potential
from .results import (
    LARGEST_DENSE,
    SMALL,
    Attempt,
    best_attempt,
    finish,
    host_members,
    refuse_gradients,
    round_result,
    solver_tol,
    solving,
)
from .splitting import exponentiate, largest_value, strang_splitting
from .stencil import AxisStencil
from .stencil_exponential import is_damped, stencil_expm
from .systems import solve_vector
from .vectors import FINEST, Vector, until_relative

_POLE = 10  # of the resolvent whose Krylov space holds exp(-x), near the best (van den Eshof, 2006)
_MILD = 8  # a norm of t A up to which a few products are quicker than any resolvent
_KRYLOV_NORM = 3000  # of t A, up to which polynomials are affordable: they need that many products
_DECAYED = (
    "the result is so far below what the slowest mode would leave that rounding error shows. "
    "Raise tol, or take a shorter time"
)
_UNRESOLVED = (
    "the state has modes too fast to follow, as at a jump, at an end where it is not zero, or in a "
    "rough potential. Smooth those, take a shorter time, or raise tol"
)
_STIFF = (
    "t times the operator is too large for a polynomial method. Write the operator as Derivative "
    "gates with constant factors plus a Multiply, use a coarser grid, or raise tol"
)


@full_precision
def expm_multiply(
    operator: Any,
    state: State,
    t: Any = 1.0,
    tol: float | None = None,
    max_rank: int | None = None,
) -> State:
    """`scipy.linalg.expm(t * operator) @ state`: the solution of `du/dt = operator @ u`.

    A sum of stencils along the axes, with or without a `Multiply` potential, is evolved without
    differencing the grid, so at any size.

    Args:
        operator: A square gate or circuit, a `Program` or an `MPO`.
        state: The state at time zero, or a batch of them.
        t: A real or complex time, or a sequence of times. For Schrödinger's equation with the
            Hamiltonian as `operator`, it is `-1j` times the time.
        tol: The relative 2-norm error of the result; by default 1e-10, or 1e-5 in float32.
        max_rank: A cap on the result's ranks.

    Returns:
        The state at time `t`, or a batch with a member for each time. Its `error` is an estimate.

    Raises:
        QTTError: If the operator is not square or not linear, the result overflows, or autograd
            expects a gradient. A result that misses `tol` gives an `AccuracyWarning`.

    Example:
        >>> x, h = qtt.Axis("x", 2**40), 1 / (2**40 + 1)
        >>> laplace = qtt.Derivative("x", order=2, spacing=h, boundary="zero")
        >>> u = qtt.linalg.expm_multiply(laplace, qtt.State.full(x, 1.0), t=0.01)
        >>> round(float(u[2**39]), 8)
        0.9991861
    """
    what = "expm_multiply"
    check_states([state], f"{what}: state")
    gate, goal = as_circuit(operator, state.layout, what), Truncation.of(tol, max_rank, state.dtype)
    refuse_gradients([gate, state, t], what)
    times = to_numpy(as_tensor(t, f"{what}: t"))
    if times.ndim > 1 or not times.size:
        raise InputError(f"{what}: t must be a number or a list of them, got shape {times.shape}")
    with solving():
        system = LinearOperator(gate, state.layout, goal.max_rank)
        starts = host_members(state, system.layout, f"{what}: state")
        if times.size > 1 and len(starts) not in (1, times.size):
            raise LayoutError(
                f"{what}: a batch of {len(starts)} needs one time or as many, got {times.size}"
            )
        within = solver_tol(goal)
        if len(starts) == 1:
            attempts = _trajectory(system, starts[0][0], times.ravel().tolist(), within)
        else:
            each = np.broadcast_to(times, len(starts)).tolist()
            attempts = [_evolve(system, v, time, within) for (v, _), time in zip(starts, each)]
        real = not (state.dtype.is_complex or system.is_complex or np.iscomplexobj(times))
        results = []
        for k, attempt in enumerate(attempts):
            scaled = attempt._replace(exponent=attempt.exponent + starts[k % len(starts)][1])
            results.append(round_result(scaled, system, state.layout, goal, real))
        check_potential(system, attempt.vector, float(np.abs(times).max()), goal, what)
    batch = bool(times.ndim or batch_shape(state))
    return finish(results, state, batch, goal, what, system.damping(times))


def _trajectory(
    system: LinearOperator, v: Vector, times: list[complex], tol: float
) -> list[Attempt]:
    """The state at each time. A unitary flow magnifies no error, so it goes on from the last."""
    if len(times) == 1 or not _is_unitary(system, times):
        return [_evolve(system, v, t, tol) for t in progress(times, "expm_multiply")]
    found, now = {}, 0j
    last = Attempt(v)
    for k in progress(sorted(range(len(times)), key=lambda k: abs(times[k])), "expm_multiply"):
        error, exponent = last.vector.relative_error, last.exponent
        step = _evolve(system, last.vector.with_error(0), times[k] - now, tol / len(times))
        vector = step.vector.with_error(step.vector.error + error * step.vector.norm)
        cause = step.cause if step.vector.relative_error > error else last.cause
        found[k] = last = Attempt(vector, cause, exponent + step.exponent)
        now = times[k]
    return [found[k] for k in range(len(times))]


def _is_unitary(system: LinearOperator, times: list[complex]) -> bool:
    if system.others or not all(stencil.is_hermitian for stencil in system.stencils):
        return False
    is_real = not (system.constant.imag or (system.potential and system.potential.is_complex))
    return is_real and not any(t.real for t in times)


def _evolve(system: LinearOperator, v: Vector, t: complex, tol: float) -> Attempt:
    if not t or not v.norm:
        return Attempt(v)
    return best_attempt(_attempts(system, v, t if t.imag else t.real, tol), system.space, tol)


def _attempts(system: LinearOperator, v: Vector, t: complex, tol: float) -> Iterator[Attempt]:
    if system.size <= SMALL:
        yield _dense(system, v, t)
    elif system.stencils and _norm(system, t) < _MILD:
        yield _polynomial(system, v, t, tol)
    if system.is_structured or not system.others:
        yield from _structured(system, v, t, tol)
    if system.size > SMALL and not (system.stencils and _norm(system, t) < _MILD):
        if _norm(system, t) <= _KRYLOV_NORM:
            yield _polynomial(system, v, t, tol)
        elif system.others and not system.is_structured:
            yield _rational(system, v, t, tol, 0.0)
    if SMALL < system.size <= LARGEST_DENSE:
        yield _dense(system, v, t)


def _norm(system: LinearOperator, t: complex) -> float:
    """About the norm of `t A`. Stencils that are stiff by themselves spare compiling the whole."""
    own = abs(t) * float(sum(stencil.band.norm_bound for stencil in system.stencils))
    return own if own > _KRYLOV_NORM else abs(t) * system.whole.norm


def _overflow(growth: float) -> InputError:
    return InputError(
        f"expm_multiply: some modes grow by about exp({growth:.3g}), which overflows. Check the "
        "signs: diffusion needs t > 0 with +Derivative(order=2), and waves an imaginary t."
    )


def _dense(system: LinearOperator, v: Vector, t: complex) -> Attempt:
    matrix, array = t * system.whole.matrix, system.to_array(v)
    growth = (
        float(scipy.linalg.eigvals(matrix).real.max())
        if np.linalg.norm(matrix, 1) > MAX_EXPONENT / 4
        else 0.0
    )
    if growth > MAX_EXPONENT:
        raise _overflow(growth)
    whole = scipy.linalg.expm(matrix - growth * np.eye(len(matrix)))
    found = whole @ array
    noise = EPS * (
        np.linalg.norm(matrix, 1) * scipy.linalg.norm(found) + 4 * np.linalg.norm(whole, 1) * v.norm
    )
    return Attempt(system.from_array(found, float(noise)), _DECAYED, growth / math.log(2))


def _polynomial(system: LinearOperator, v: Vector, t: complex, tol: float) -> Attempt:
    def run(within: float) -> Vector:
        return exponential(system.space, system.whole, lambda h: t * h, v, within)

    return Attempt(refine_for_growth(run, v, fastest_growth(system, t), tol), _STIFF)


def _rational(system: LinearOperator, v: Vector, t: complex, tol: float, growth: float) -> Attempt:
    """In the Krylov space of `inv(σ - t A)`, which stiffness does not slow if it only damps."""
    peak = potential_growth(system, t)
    growth += peak
    pole = _POLE + growth
    shifted = LinearOperator(pole * Circuit() - t * system.gate, system.layout, system.max_rank)
    shifted.space = system.space

    def resolvent(x: Vector, within: float) -> Vector:
        return solve_vector(shifted, x, max(within, FINEST)).vector

    def generator(matrix: Array) -> Array:
        return np.asarray(_POLE * np.eye(len(matrix)) - np.linalg.pinv(matrix))

    def run(within: float) -> Vector:
        return exponential(system.space, resolvent, generator, v, within, substeps=1)

    found = refine_for_growth(run, v, 0.0, tol) if peak else run(tol)
    return Attempt(found, _UNRESOLVED if system.is_structured else _STIFF, growth / math.log(2))


def _structured(system: LinearOperator, v: Vector, t: complex, tol: float) -> Iterator[Attempt]:
    """With `t A = rate - S - W`, for stencils S whose numerical ranges start near zero."""
    space, parts, rate = system.space, list[AxisStencil](), exact(t) * system.constant
    for stencil in system.stencils:
        part = stencil.times(-exact(t))
        floor = lower_bound(part.band.hermitian_part, Fraction(1, 2))
        parts.append(part.plus(-floor))
        rate -= floor
    if rate.real > MAX_EXPONENT:
        raise _overflow(float(min(rate.real, 10**300)))
    growth = float(max(rate.real, -1e15))
    phase, exponent = cmath.exp(1j * float(rate.imag)), growth / math.log(2)
    damped = all(is_damped(part, 1.0) for part in parts)

    def finished(found: Vector) -> Attempt:
        # The time and the constant are floats, whose rounding a large rate magnifies.
        error = math.hypot(found.error, EPS * abs(complex(growth, rate.imag)) * found.norm)
        cause = _DECAYED if damped and not system.potential else _UNRESOLVED
        return Attempt(found.with_error(error) * phase, cause, exponent)

    def separable(error: float) -> Vector:
        x, errors = v, []
        for part in parts:  # flows along different axes commute, and none magnifies an error
            x = stencil_expm(space, part, x, 1.0, error / math.sqrt(len(parts)))
            errors.append(x.error)
        return x.with_error(math.hypot(*errors))

    if system.is_stencil_sum:
        yield finished(until_relative(separable, 0.6 * v.norm, tol))
        return
    rational_first = damped and len(parts) == 1
    if rational_first or system.others:
        yield _rational(system, v, t, tol, growth)
    if system.potential and not system.others:
        potential = system.potential * -t
        if not parts:
            factor = exponentiate(
                space, potential * -1, system.ones, largest := largest_value(space, potential)
            )
            found = space.multiply(factor, v, tol)
            noise = FINEST * max(largest, 1) * factor.norm * v.norm / system.ones.norm
            yield finished(found.with_error(math.hypot(found.error, noise)))
            return
        yield finished(strang_splitting(space, parts, potential, system.ones, v, tol))
        if damped and not rational_first:
            yield _rational(system, v, t, tol, growth)
