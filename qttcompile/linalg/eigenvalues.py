"""`eigsh`, and its choice of a method."""

import itertools
import math
from collections.abc import Iterator
from fractions import Fraction
from typing import Any

import numpy as np
import scipy.linalg
from torch import Tensor

from ..axes.axis import Axis
from ..axes.layout import Layout, as_layout
from ..backend.arrays import EPS, Array, from_numpy, to_device
from ..backend.precision import full_precision
from ..common.arguments import integer
from ..common.errors import InputError, warn_accuracy
from ..stencils.band import Band
from ..stencils.rational import exact, nearest
from ..trains.base import check_states
from ..trains.state import State
from ..tt.algebra import real_part
from ..tt.budget import Truncation
from ..tt.error import Error
from ..tt.train import Train
from .alternating import dmrg, mirrored_dmrg, pad_diagonal
from .lobpcg import Spectrum, estimate, lobpcg, scale_of
from .operator import Compiled, LinearOperator, as_circuit
from .potential import check_potential
from .preconditioner import Preconditioner, Unpreconditioned
from .results import (
    LARGEST_DENSE,
    PRECISION,
    SMALL,
    Attempt,
    finish,
    host_members,
    rank_cause,
    refuse_gradients,
    round_result,
    solving,
)
from .separable import split_floor
from .starts import point_starts, rough_start, smooth_start, stencil_starts, wave_starts
from .stencil import AxisStencil
from .vectors import FINEST, Vector

_ASYMMETRY = 1e-9  # more than rounding and the default truncation leave
_MOST_VALUES = 64  # the work grows with the cube of their number
_SYMMETRIC = 16  # waves and product states have ranks up to this, at which a run is cheap
_RUNS = 5  # about one run in twenty is trapped by a symmetry on a higher eigenvector
_STALLED = (
    "the iteration did not converge. Lower a very high wall in the potential, or raise tol. Write "
    "derivatives on a fine grid as a sum of Derivative gates with constant factors"
)


@full_precision
def eigsh(
    operator: Any,
    layout: Layout | Axis,
    k: int = 1,
    tol: float | None = None,
    max_rank: int | None = None,
    guess: State | None = None,
) -> tuple[Tensor, State]:
    """The `k` least eigenvalues of a Hermitian operator, and their eigenvectors.

    A sum of stencils along the axes, with or without a `Multiply` potential, is diagonalised
    without differencing the grid, so at any size.

    Args:
        operator: A Hermitian gate or circuit, a `Program` or an `MPO`.
        layout: The layout of the eigenvectors.
        k: How many eigenvalues to find.
        tol: The relative 2-norm error of the values; by default 1e-10. If they are all but zero,
            it is relative to a hundredth of the next one. The vectors' error is about its root.
        max_rank: A cap on the eigenvectors' ranks.
        guess: A state or a batch near the eigenvectors. It also gives the result's precision and
            device, which are otherwise float64 and the CPU.

    Returns:
        The values in ascending order, and a batch of `k` unit vectors. The batch's `error`
        estimates how far they are from the space of the true ones.

    Raises:
        QTTError: If the operator is not Hermitian, `k` is out of range, or autograd expects a
            gradient. Values that miss `tol` give an `AccuracyWarning`.

    Example:
        >>> x, h = qtt.Axis("x", 2**30), 1 / (2**30 + 1)
        >>> laplace = qtt.Derivative("x", order=2, spacing=h, boundary="zero")
        >>> values, states = qtt.linalg.eigsh(-laplace, x, k=2)
        >>> [round(value / np.pi**2, 6) for value in values.tolist()]
        [1.0, 4.0]
    """
    layout, count = as_layout(layout, "eigsh"), integer(k, "eigsh: k", 1)
    gate, size = as_circuit(operator, layout, "eigsh"), math.prod(layout.shape)
    if count > (most := size if size <= LARGEST_DENSE else _MOST_VALUES):
        raise InputError(f"eigsh: k must be at most {most} on {size} points, got {count}")
    refuse_gradients([gate], "eigsh")
    like = State.full(layout, from_numpy(np.array(1.0)))
    if guess is not None:
        check_states([guess], "eigsh: guess")
        like = like.to(guess.device, guess.dtype.to_real())
    goal = Truncation.of(tol, max_rank, like.dtype)
    with solving():
        system = LinearOperator(gate, layout, goal.max_rank)
        given = [] if guess is None else host_members(guess, system.layout, "eigsh: guess")
        starts = [vector for vector, _ in given[: count + 1] if vector.norm]
        within, found = min(max(goal.tol, FINEST), 1e-3), list[tuple[float, Spectrum]]()
        spacing = float(min(s.spacing for s in system.stencils)) if system.is_structured else 0.0
        for spectrum in _attempts(system, count, starts, within):
            if any(_lies_above(spectrum, earlier, count) for _, earlier in found):
                system.space.capped = False
                continue
            scale = scale_of(spectrum.values, count, spacing)
            error = float(np.linalg.norm(spectrum.errors)) / scale
            found.append((error, spectrum))
            if error <= max(within, 100 * FINEST) or system.space.capped:
                break
        else:  # by absolute error, since a value that is far too large has a small relative one
            error, spectrum = min(found, key=lambda option: np.linalg.norm(option[1].errors))
        results = [_unit_result(v, system, layout, goal) for v in spectrum.vectors[:count]]
        gain = 1 / scale_of(spectrum.values, count, spacing)
        check_potential(system, spectrum.vectors[0], gain, goal, "eigsh")
    capped = system.space.capped
    if goal.tol and error > goal.tol and (goal.tol_given or not (capped and goal.max_rank)):
        cause = rank_cause(system.space) if capped else _STALLED if error > 1e-12 else PRECISION
        if capped and system.potential:
            cause += ", or clamp a very high wall in the potential"
        warn_accuracy(
            f"eigsh: the values' error is about {min(error, 1):.1e}, above tol={goal.tol:g}: "
            f"{cause}."
        )
    values = to_device(from_numpy(spectrum.values[:count]), like.dtype, like.device)
    return values, finish(results, like, True, Truncation(0.0), "eigsh")


def _lies_above(spectrum: Spectrum, other: Spectrum, count: int) -> bool:
    """Ritz values are upper bounds, so the higher ones have missed something."""
    excess = spectrum.values[:count] - other.values[:count]
    return bool(excess.sum() > 10 * np.linalg.norm(other.errors))


def _unit_result(vector: Vector, system: LinearOperator, layout: Layout, goal: Truncation) -> Train:
    """The vector at the ranks that its accuracy deserves, with a norm of 1."""
    # A little more is kept, so that the vectors stay orthogonal to well within their error.
    fine = Truncation(max(min(vector.error / 100, 1e-4), goal.tol / 10), goal.max_rank)
    is_real = not (system.is_complex or vector.is_complex)
    found = round_result(Attempt(vector.with_error(0)), system, layout, fine, is_real)
    error = min(math.hypot(vector.error, found.error.truncation), 1.0)
    return Vector.of(found).unit().train.with_error(Error(error))


def _not_hermitian(part: str) -> InputError:
    return InputError(
        f"eigsh: the operator is not Hermitian: {part} differs from its conjugate transpose. A "
        "first derivative needs a factor of 1j, and a potential must be real."
    )


def _attempts(
    system: LinearOperator, count: int, starts: list[Vector], tol: float
) -> Iterator[Spectrum]:
    if system.size <= SMALL or (system.size <= LARGEST_DENSE and count > _MOST_VALUES // 8):
        yield _dense(system, count)
        if count > _MOST_VALUES // 8 or system.size <= 4 * count + 4:
            return
    if system.is_structured:
        yield _structured(system, count, starts, tol)
    if system.size > SMALL and (system.stiffness * EPS < 1 or not system.is_structured):
        yield _general(system, count, starts, tol)
    if SMALL < system.size <= LARGEST_DENSE:
        yield _dense(system, count)


def _dense(system: LinearOperator, count: int) -> Spectrum:
    matrix = system.whole.matrix
    if np.linalg.norm(matrix - matrix.conj().T) > _ASYMMETRY * np.linalg.norm(matrix):
        raise _not_hermitian("its matrix")
    values, vectors = scipy.linalg.eigh((matrix + matrix.conj().T) / 2)
    noise = 2 * EPS * abs(values).max()
    angle = noise / max(
        values[count] - values[count - 1] if count < len(values) else math.inf, noise, 1e-300
    )
    found = [
        system.from_array(vector, angle if angle < 0.01 else EPS) for vector in vectors.T[:count]
    ]
    return Spectrum(values[: count + 1], found, np.full(count, noise))


def _check_symmetry(system: LinearOperator, operator: Compiled, norm: float, part: str) -> None:
    """Compare the operator with its adjoint on a smooth vector and a rough one."""
    for x in (smooth_start(system, 0), rough_start(system, 0)):
        image, other = operator(x, 1e-12), operator(x, 1e-12, True)
        allowed = _ASYMMETRY * max(image.norm, 1e-4 * norm) + 10 * (image.error + other.error)
        if system.space.distance(image, other) > allowed:
            raise _not_hermitian(part)


def _is_rounded(band: Band) -> bool:
    """Whether a stencil differs from its adjoint only as much as taps in floating point may."""
    floats = all(exact(nearest(tap)) == tap for k, tap in band.taps.items() if k)
    return floats and (band + band.adjoint * -1).norm_bound <= Fraction(8 * EPS) * band.norm_bound


def _structured(system: LinearOperator, count: int, starts: list[Vector], tol: float) -> Spectrum:
    space, potential = system.space, system.potential
    for stencil in system.stencils:
        if not (stencil.is_hermitian or _is_rounded(stencil.band)):
            raise _not_hermitian(f"its stencil along {stencil.name!r}")
    bounded = [system.ones * nearest(system.constant), *([potential] if potential else [])]
    diagonal = Vector.of(space.exact_sum(bounded))
    if diagonal.is_complex:
        imaginary = Vector.of(real_part((diagonal * 1j).cores)).norm
        if imaginary > _ASYMMETRY * max(
            diagonal.norm, system.ones.norm * float(system.stencils[0].spacing)
        ):
            raise _not_hermitian("its diagonal")
    if system.rest:
        _check_symmetry(system, system.rest, system.rest.norm, "a term")
    hermitian = [AxisStencil(s.band.hermitian_part, s.name, s.layout) for s in system.stencils]
    parts, floor = split_floor(hermitian)
    inverse = Preconditioner(system, parts)
    pairs = inverse.begin(stencil_starts(system, parts, count + 1, starts))
    return lobpcg(space, inverse, pairs, count, float(floor + system.constant.real), tol)


def _general(system: LinearOperator, count: int, starts: list[Vector], tol: float) -> Spectrum:
    space, whole = system.space, system.whole
    _check_symmetry(system, whole, whole.norm, "it")
    starts = [*starts, *[rough_start(system, j) for j in range(len(starts), count + 1)]]
    if whole.mpo is None:
        method = Unpreconditioned(whole)
        spare = (rough_start(system, seed) for seed in range(count + 1, 5 * count + 5))
        pairs = (method.probe(x, 0) for x in itertools.chain(starts, spare))
        return lobpcg(space, method, pairs, count, 0.0, tol)

    def relative_error(values: Array, residuals: Array) -> float:
        return float(np.linalg.norm(estimate(values, residuals, count)[0])) / scale_of(
            values, count
        )

    mpo = pad_diagonal(whole.mpo, system.layout, 4 * whole.norm)
    points = point_starts(system, whole.mpo, count + 1)
    # A sweep from the coarsest digit picks a wavenumber before it has seen the fine ones.
    positions = [digit.position for site in system.layout.sites for digit in site]
    mirror = sum(b - a for a, b in itertools.pairwise(positions) if abs(b - a) == 1) > 0

    def sweeps(starts: list[Vector]) -> Spectrum:
        values, vectors, residuals = (mirrored_dmrg if mirror else dmrg)(
            space, mpo, whole.norm or 1.0, starts, points, relative_error, 0.7 * tol
        )
        errors, angles = estimate(values, residuals, count)
        found = [vector.unit().with_error(angle) for vector, angle in zip(vectors, angles)]
        return Spectrum(values, found, np.hypot(errors, 2 * EPS * whole.norm))

    best = sweeps(starts)
    if space.capped or max(vector.rank for vector in best.vectors) > _SYMMETRIC:
        return best
    # A symmetry can hold sweeps on an eigenvector that is not the least, so two runs must agree.
    points += wave_starts(system, count + 1)
    for run in range(1, _RUNS):
        other = sweeps([rough_start(system, run * len(starts) + j) for j in range(len(starts))])
        space.capped = False
        apart = abs(other.values - best.values)[:count]
        if np.linalg.norm(apart) <= tol * scale_of(best.values, count) + 2 * sum(best.errors):
            return min(best, other, key=lambda spectrum: spectrum.errors.sum())
        best = min(best, other, key=lambda spectrum: spectrum.values[:count].sum())
    return best._replace(errors=np.hypot(best.errors, apart))
