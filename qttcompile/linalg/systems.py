"""`solve`, and its choice of a method."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg

from ..autodiff.weights import reading
from ..axes.layout import axis_sizes
from ..backend.arrays import EPS
from ..backend.precision import full_precision
from ..common.errors import LayoutError, QTTError
from ..gates.trained import weights_of
from ..trains.base import batch_shape, check_states
from ..trains.state import State
from ..tt.budget import Truncation
from .adjoint import attach_gradient
from .alternating import amen, normal_operator, pad_diagonal
from .krylov import gmres
from .operator import Compiled, LinearOperator, as_circuit
from .potential import check_potential
from .results import (
    LARGEST_DENSE,
    SMALL,
    Attempt,
    best_attempt,
    finish,
    host_members,
    round_result,
    solver_tol,
    solving,
)
from .structured import CONSISTENT, inconsistent, prefers_structured_solver, structured_attempts
from .vectors import FINEST, TTMatrix, Vector

_CONDITION = (
    "the operator is too ill-conditioned or singular for double precision, so a small residual "
    "proves little. Write its derivatives as a sum of Derivative gates with constant factors, "
    "use a coarser grid, or raise tol"
)
_STALLED = (
    "the iteration did not converge, or the operator is too ill-conditioned for a small residual "
    "to prove more. Pass a better guess, use a coarser grid, or raise tol"
)
_SWEEP_NOISE = 100 * EPS  # times the condition: the least error that AMEn reliably proves
_APART = 1e-10  # of the largest singular value: far above what rounding leaves of a zero
_FAR = 300  # bits between a guess and the right-hand side, past which their squares overflow
_SQUARED_RANK = 12  # of an operator whose normal equations are still cheap to sweep


@full_precision
def solve(
    operator: Any,
    rhs: State,
    tol: float | None = None,
    max_rank: int | None = None,
    guess: State | None = None,
) -> State:
    """The state x with `operator @ x == rhs`, as from `np.linalg.solve`.

    A sum of stencils along the axes, with or without a `Multiply` potential, is solved without
    differencing the grid, so at any size. Other operators are solved as far as their condition
    allows. The result has gradients to `rhs` and to the operator's parameters.

    Args:
        operator: A square gate or circuit, a `Program` or an `MPO`.
        rhs: The right-hand side, or a batch of them.
        tol: The relative 2-norm error of the solution; by default 1e-10, or 1e-5 in float32.
        max_rank: A cap on the solution's ranks.
        guess: A state near the solution, from which iterative methods start.

    Returns:
        The solution, in the layout of `rhs`. Its `error` estimates its own error, condition
        included, and adds that of `rhs`. A singular sum of stencils gives the solution of least
        norm.

    Raises:
        QTTError: If the operator is not square or not linear, or is singular and `rhs` is not in
            its range. A result that misses `tol` gives an `AccuracyWarning`.

    Example:
        >>> x, h = qtt.Axis("x", 2**40), 1 / (2**40 + 1)
        >>> laplace = qtt.Derivative("x", order=2, spacing=h, boundary="zero")
        >>> u = qtt.linalg.solve(-laplace, qtt.State.full(x, 1.0))
        >>> round(float(u[2**39]), 9)
        0.125
    """
    check_states([rhs], "solve: rhs")
    gate, goal = as_circuit(operator, rhs.layout, "solve"), Truncation.of(tol, max_rank, rhs.dtype)
    with reading(weights_of(gate)):
        with solving():
            system = LinearOperator(gate, rhs.layout, goal.max_rank)
        solution = _solution(system, rhs, goal, guess)
        return attach_gradient(solution, gate, system, rhs, goal, solve_vector)


def _solution(system: LinearOperator, rhs: State, goal: Truncation, guess: State | None) -> State:
    with solving():
        sources = host_members(rhs, system.layout, "solve: rhs")
        starts = [] if guess is None else host_members(guess, system.layout, "solve: guess")
        if len(starts) not in (0, 1, len(sources)):
            raise LayoutError(
                f"solve: guess is a batch of {len(starts)}, but rhs of {len(sources)}"
            )
        real, results = not (rhs.dtype.is_complex or system.is_complex), []
        for k, (b, exponent) in enumerate(sources):
            start = None
            if starts and abs((given := starts[k % len(starts)])[1] - exponent) < _FAR:
                start = given[0] * 2.0 ** (given[1] - exponent) if given[0].norm else None
            attempt = solve_vector(system, b, solver_tol(goal), start)._replace(exponent=exponent)
            results.append(round_result(attempt, system, rhs.layout, goal, real))
        if b.norm:
            check_potential(system, attempt.vector, attempt.vector.norm / b.norm, goal, "solve")
    return finish(results, rhs, bool(batch_shape(rhs)), goal, "solve", system.damping(None))


def solve_vector(
    system: LinearOperator, b: Vector, tol: float, start: Vector | None = None
) -> Attempt:
    """The solution within a relative error, by the first method that reaches it."""
    if not b.norm:
        return Attempt(b)
    return best_attempt(_attempts(system, b, tol, start), system.space, tol)


def _attempts(
    system: LinearOperator, b: Vector, tol: float, start: Vector | None
) -> Iterator[Attempt]:
    exact = system.is_stencil_sum and len(system.stencils) < 2
    if system.size <= SMALL and not exact:
        yield _dense(system, b)
    methods = [_known_inverse(system, b, tol), _general(system, b, tol, start)]
    # A wide stencil takes seconds to invert.
    if system.others and system.gate._stencils_(axis_sizes(system.layout)):
        methods.reverse()
    general = itertools.chain(*methods) if system.size > SMALL else iter(())
    if exact or system.is_structured:
        if system.stiffness * _SWEEP_NOISE < tol and not prefers_structured_solver(system):
            yield from itertools.islice(general, 1)
        yield from structured_attempts(system, b, tol, start)
        if exact or (system.size > SMALL and system.stiffness * EPS > 1):
            return
    yield from general
    if SMALL < system.size <= LARGEST_DENSE:
        yield _dense(system, b)


def _dense(system: LinearOperator, b: Vector) -> Attempt:
    """By the SVD, which gives the condition and the solution of least norm."""
    left, values, right = scipy.linalg.svd(system.whole.matrix)
    rank = int((values > 8 * EPS * values[0]).sum())
    weights = left.conj().T @ system.to_array(b)
    x = right[:rank].conj().T @ (weights[:rank] / values[:rank])
    error = 2 * EPS * values[0] / values[rank - 1] * np.linalg.norm(x) if rank else 0.0
    outside = float(np.linalg.norm(weights[rank:])) / b.norm
    # A null space that is clearly set apart is taken to be exact.
    if rank < len(values) and rank and values[rank - 1] < _APART * values[0]:
        error = math.inf
    elif outside > CONSISTENT and not system.projects:
        if not system.is_structured:
            raise inconsistent(outside)
        error = math.inf
    return Attempt(system.from_array(x, error), _CONDITION)


def _general(
    system: LinearOperator, b: Vector, tol: float, start: Vector | None
) -> Iterator[Attempt]:
    space, whole = system.space, system.whole
    if not whole.norm:
        raise inconsistent(1.0)
    if whole.mpo is not None:
        mpo = pad_diagonal(whole.mpo, system.layout, whole.norm)
        found = amen(space, mpo, whole.norm, b, start or b * (1 / whole.norm), tol)
        residual = space.residual(TTMatrix(mpo), found, b)
        converged = residual.norm < 1e3 * EPS * whole.norm * found.norm
        yield Attempt(found, _CONDITION if converged else _STALLED)
        if converged:
            return
    else:
        yield Attempt(gmres(space, whole, b, tol, start), _STALLED)
    # The normal equations square the condition, but converge whatever the spectrum is.
    source = whole(b, FINEST, True)
    if not source.norm:
        raise inconsistent(1.0)
    if whole.mpo is not None and max(map(len, whole.mpo)) <= _SQUARED_RANK:
        mpo = pad_diagonal(normal_operator(whole.mpo), system.layout, whole.norm**2)
        yield Attempt(
            amen(space, mpo, whole.norm**2, source, start or source * whole.norm**-2, tol), _STALLED
        )
    else:

        def normal(x: Vector, within: float) -> Vector:
            half = whole(x, within)
            image = whole(half, within, True)
            return image.with_error(image.error + whole.norm * half.error)

        yield Attempt(gmres(space, normal, source, tol, start), _STALLED)


def _known_inverse(system: LinearOperator, b: Vector, tol: float) -> Iterator[Attempt]:
    try:
        inverse = Compiled(system.gate.inverse(), system.space, system.transposed)
    except QTTError:
        return
    yield Attempt(inverse(b, tol), _CONDITION)
