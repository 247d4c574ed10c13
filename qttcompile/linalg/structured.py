"""Systems whose stiff part is a sum of stencils, solved without ever applying those."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

from ..common.errors import InputError
from ..stencils.rational import Exact, exact, magnitude, nearest, reciprocal
from .krylov import gmres
from .operator import LinearOperator
from .results import SOLVER_SHARE, Attempt
from .separable import Separable, split_floor
from .stencil import AxisStencil
from .vectors import FINEST, Vector, norm_bound

_ROUNDING = (
    "the solution is so much smaller than the inverse's largest response that rounding error in "
    "the right-hand side shows. Raise tol, or use a coarser grid"
)
_INDEFINITE = (
    "the iteration did not converge, as when the operator is nearly singular or has many negative "
    "eigenvalues. Add an imaginary multiple of Circuit(), use a coarser grid, or raise tol"
)
CONSISTENT = 1e-6  # of a right-hand side may lie outside the range: a float32 mean leaves 1e-7


def inconsistent(share: float) -> InputError:
    """The error for a right-hand side with this share outside the range."""
    return InputError(
        f"solve: the operator is singular, and {share:.1e} of rhs lies outside its range, so there "
        "is no solution. For a periodic or reflecting Laplacian, subtract rhs.mean(); otherwise "
        "add a multiple of Circuit()."
    )


class Oriented(NamedTuple):
    """`phase * (stencils + constant)`, as `low` plus `parts` whose real parts start near 0."""

    phase: Exact
    parts: list[AxisStencil]
    low: Fraction


def orient(stencils: Sequence[AxisStencil], constant: Exact) -> Oriented:
    """The multiple of the operator that is positive, or else the one that is nearest to that."""
    centre = max((s.band.taps.get(0, 0) for s in stencils), key=magnitude) or constant or 1
    upright, found = centre.conjugate() * reciprocal(magnitude(centre)), []
    is_real = not constant.imag and all(s.band.is_real for s in stencils)
    for turn in (1, -1) if is_real else (1, 1 + 1j, 1 - 1j, 1j, -1j, -1):
        phase = upright * exact(turn)
        turned, shift = [s.times(phase) for s in stencils], phase * constant
        turned[0] = turned[0].plus(shift - shift.real)
        parts, floor = split_floor(turned)
        found.append(Oriented(phase, parts, floor + shift.real))
        if found[-1].low > 0 or (is_real and shift >= 0):
            break
    return max(found, key=lambda option: option.low)


def prefers_structured_solver(system: LinearOperator) -> bool:
    """Whether the methods here beat sweeps. On several axes, that needs a Hermitian sum."""
    if len(system.stencils) < 2:
        return True
    if not system.is_stencil_sum:
        return False
    form = orient(system.stencils, system.constant)
    definite = form.low > 0 and all(part.is_hermitian for part in form.parts)
    return definite or bool(_semidefinite(system, form.phase))


def structured_attempts(
    system: LinearOperator, b: Vector, tol: float, start: Vector | None
) -> Iterator[Attempt]:
    """Solutions by the methods that the structure allows."""
    space, stencils = system.space, system.stencils
    if not stencils:
        if not system.constant:
            raise inconsistent(1.0)
        yield Attempt(b * nearest(reciprocal(system.constant)))
    elif system.is_stencil_sum and len(stencils) == 1:
        yield Attempt(_one_axis(system, stencils[0].plus(system.constant), b, tol), _ROUNDING)
    else:
        form = orient(stencils, system.constant)
        if system.is_stencil_sum and form.low > 0:
            found = Separable(space, form.parts, float(form.low)).solve(b, tol)
            yield Attempt(found * nearest(form.phase), _ROUNDING)
        elif system.is_stencil_sum and (parts := _semidefinite(system, form.phase)):
            yield Attempt(_singular(system, parts, b, tol) * nearest(form.phase), _ROUNDING)
        else:
            yield Attempt(_preconditioned(system, form, b, tol, start), _INDEFINITE)


def _one_axis(system: LinearOperator, stencil: AxisStencil, b: Vector, tol: float) -> Vector:
    space = system.space
    if not stencil.is_singular:
        return space.apply(stencil.quotient(stencil.band), b, tol)
    null = stencil.null_projector()
    if not system.projects:
        _check_range(space.apply(null, b, 1e-3), b, tol)
    if not (pinned := stencil.pinned):
        return space.apply(stencil.pseudoinverse(), b, tol)
    found = space.apply(pinned.quotient(pinned.band), space.residual(null, b, b), FINEST)
    centred = space.add([found, space.apply(null, found, FINEST) * -1], FINEST * found.norm)
    return centred.with_error(math.hypot(centred.error, found.error))


def _check_range(outside: Vector, b: Vector, tol: float) -> None:
    if outside.norm > max(CONSISTENT, tol / SOLVER_SHARE) * b.norm:
        raise inconsistent(outside.norm / b.norm)


def _semidefinite(system: LinearOperator, phase: Exact) -> list[AxisStencil] | None:
    """The stencils, if each is singular and none is negative: their null spaces then multiply."""
    parts = [stencil.times(phase) for stencil in system.stencils]
    fits = not system.constant and all(part.is_semidefinite and part.is_singular for part in parts)
    return parts if fits else None


def _singular(system: LinearOperator, parts: list[AxisStencil], b: Vector, tol: float) -> Vector:
    space = system.space

    def project(x: Vector) -> tuple[Vector, Vector]:
        null = x
        for part in parts:
            null = space.apply(part.null_projector(), null, FINEST * x.norm / (null.norm or 1))
        return null, space.add([x, null * -1], FINEST * x.norm)

    outside, inside = project(b)
    if not system.projects:
        _check_range(outside, b, tol)
    found = Separable(space, parts, 0.0, min(part.gap for part in parts)).solve(inside, tol)
    return project(found)[1].with_error(found.error)


def _preconditioned(
    system: LinearOperator, form: Oriented, b: Vector, tol: float, start: Vector | None
) -> Vector:
    """GMRES on `x + G B x = G b`. G inverts the stencils plus a shift, and B is all the rest."""
    space, phase, ones = system.space, nearest(form.phase), system.ones
    terms = [ones * float(form.low), *[t * phase for t in system.bounded_terms(ones, 1e-6)]]
    # The typical size of the rest, so that G B is of order 1 on the modes that it matters for.
    typical = Vector.of(space.exact_sum(terms)).norm / ones.norm
    spacing = float(min(part.spacing for part in form.parts))
    shift = 2.0 ** round(math.log2(max(typical, spacing / 8)))
    inverse = Separable(space, form.parts, shift)

    def operator(x: Vector, within: float) -> Vector:
        error = 0.5 * within * x.norm
        terms = [term * phase for term in system.bounded_terms(x, 0.3 * within)]
        lost = math.hypot(*[term.error for term in terms])
        terms.append(x * (float(form.low) - shift))
        rest = space.add(terms, error * shift, norm_bound(terms))
        smooth = inverse.solve(rest, error * shift / (rest.norm or 1))
        image = space.add([x, smooth], error, x.norm + smooth.norm)
        return image.with_error(
            math.hypot(image.error, smooth.error, math.hypot(rest.error, lost) / shift)
        )

    source = inverse.solve(b * phase, 0.01 * tol)
    found = gmres(space, operator, source, tol, start)
    # The source's error is magnified by the condition, which is known only now.
    if (
        tol < found.relative_error < 0.1
        and source.relative_error > 10 * FINEST
        and not space.capped
    ):
        finer = inverse.solve(b * phase, max(0.005 * tol**2 / found.relative_error, FINEST))
        return min(found, gmres(space, operator, finer, tol, found), key=lambda x: x.error)
    return found
