"""Arnoldi's process on trains, and GMRES and the exponential that are made of it."""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from ..backend.arrays import EPS, Array
from ..common.progress import progress
from .vectors import FINEST, Matvec, Space, Vector, inner, norm_bound

_LONGEST = 48  # vectors in a basis; each new one costs a sweep for every old one
_MOST_CYCLES = 12  # restarts of GMRES; a backstop, after which the solver warns
_MOST_SUBSTEPS = 200  # of an exponential; more would take minutes


class Arnoldi:
    """A nearly orthonormal basis V of a Krylov space, with `A V[:-1] = V H` up to `errors`."""

    def __init__(self, space: Space, operator: Matvec, start: Vector) -> None:
        self.space, self.operator, self.basis = space, operator, [start * (1 / start.norm)]
        self.matrix: Array = np.zeros((1, 0))
        self.errors: list[float] = []
        self.gram: Array = np.ones((1, 1))
        self.ended = False

    def extend(self, tol: float) -> None:
        """One more vector, within a relative error."""
        image = self.operator(self.basis[-1], tol)
        # Truncation spoils orthogonality, so the projection allows for the basis's true angles.
        column = np.linalg.solve(self.gram, [inner(v, image) for v in self.basis])
        terms = [image, *[v * -c for v, c in zip(self.basis, column)]]
        size = math.sqrt(max(image.norm**2 - np.vdot(column, self.gram @ column).real, 0))
        error = max(tol, FINEST) * image.norm
        new = self.space.add(terms, error, size if size > 1e-4 * image.norm else None)
        self.matrix = np.column_stack([np.pad(self.matrix, ((0, 1), (0, 0))), [*column, new.norm]])
        self.errors.append(math.hypot(image.error, new.error))
        if dropped := new.norm <= 3 * max(error, self.errors[-1]):
            self.errors[-1] = math.hypot(self.errors[-1], new.norm)
        self.ended = dropped or len(column) == _LONGEST
        if not self.ended:
            self.basis.append(new * (1 / new.norm))
            angles = np.array([inner(v, self.basis[-1]) for v in self.basis[:-1]])
            self.gram = np.block([[self.gram, angles[:, None]], [angles.conj(), 1]])

    def combine(self, weights: Array, error: float) -> Vector:
        """A combination of the basis, within an absolute error."""
        terms = [v * c for v, c in zip(self.basis, weights)]
        return self.space.add(terms, error, float(np.linalg.norm(weights)))


def gmres(space: Space, operator: Matvec, b: Vector, tol: float, x: Vector | None) -> Vector:
    """The solution of `operator(x) = b`, by restarted GMRES from `x`.

    Its error is the true residual over the least singular value seen. A singular value that the
    right-hand side hardly excites shows only in the residual, so that is always solved for too.
    """
    least, best, previous = math.inf, (b * 0).with_error(math.inf), math.inf
    for cycle in progress(range(_MOST_CYCLES + 1), "solve"):
        residual, noise = b, b.error
        if x is not None:
            size = min(least * x.norm / b.norm, 1) if cycle else 1e-3
            image = operator(x, 0.05 * tol * size)
            residual = space.add([b, image * -1], 0.05 * tol * size * b.norm)
            noise = math.hypot(b.error, image.error, residual.error, EPS * b.norm)
            if cycle:
                x = x.with_error(math.hypot(residual.norm, noise) / least)
                best = x if x.relative_error <= best.relative_error or cycle == 2 else best
            slow = residual.norm > 0.7 * previous
            met = x.relative_error <= tol
            if cycle > 1 and (met or slow or space.capped or cycle == _MOST_CYCLES):
                break
            if not residual.norm:
                return x.with_error(x.error if cycle else noise * x.norm / b.norm)
        previous = residual.norm
        change, seen = _cycle(space, operator, residual, tol, x.norm if x else 0, least)
        least = max(min(least, seen), 1e-100)
        terms = [change] if x is None else [x, change]
        # An error in x returns in the residual magnified by the condition, which is not yet known.
        x = space.add(
            terms, 0.02 * tol * min(1, least * norm_bound(terms) / b.norm) * norm_bound(terms)
        )
    return best


def _cycle(
    space: Space, operator: Matvec, residual: Vector, tol: float, size: float, least: float
) -> tuple[Vector, float]:
    """A correction to a solution of norm `size`, and the least singular value of the projection."""
    arnoldi, left = Arnoldi(space, operator, residual), residual.norm
    wanted = tol * least * size if size and least < math.inf else tol * residual.norm
    while not arnoldi.ended:
        # Later vectors count for less, so they may be coarser (Simoncini and Szyld, 2003).
        arnoldi.extend(min(0.02 * wanted / left, 1e-3))
        target = residual.norm * np.eye(len(arnoldi.matrix))[0]
        weights, _, _, values = np.linalg.lstsq(arnoldi.matrix, target, rcond=1e-14)
        left = float(np.linalg.norm(arnoldi.matrix @ weights - target))
        least = min(least, float(values[-1]))
        wanted = min(0.3 * tol * least * (size or np.linalg.norm(weights)), 0.1 * residual.norm)
        if left <= max(wanted, FINEST * residual.norm) or space.capped:
            break
    return arnoldi.combine(weights, 0.1 * wanted / (float(values[0]) or 1)), least


def exponential(
    space: Space,
    operator: Matvec,
    generator: Callable[[Array], Array],
    v: Vector,
    tol: float,
    substeps: int = _MOST_SUBSTEPS,
) -> Vector:
    """`expm(generator(operator)) @ v`, in as many substeps as one basis needs."""
    left, errors = 1.0, list[float]()
    for done in progress(range(1, substeps + 1), "expm_multiply"):
        arnoldi, shrink = Arnoldi(space, operator, v), 1.0
        while True:
            arnoldi.extend(0.01 * tol * shrink)
            weights, change = _project(arnoldi, generator, left)
            if change <= 0.3 * tol * left or arnoldi.ended or space.capped:
                break
        step = left
        while (
            change > 0.3 * max(tol, 10 * FINEST) * step
            and step > left / 256
            and done < substeps
            and not space.capped
        ):
            step /= 2
            weights, change = _project(arnoldi, generator, step)
        if change > max(tol, 100 * FINEST) and step < left / 128:  # shorter steps are no cure
            step = left
            weights, change = _project(arnoldi, generator, step)
        size = float(np.linalg.norm(weights))
        found = arnoldi.combine(weights * v.norm, 0.05 * tol * size * v.norm)
        errors.append(math.hypot(change, found.relative_error, _noise(arnoldi, generator, step)))
        v, left = found, left - step
        if not left or not v.norm:
            return v.with_error(sum(errors) * v.norm if v.norm else math.inf)
    return v.with_error(math.inf)


def _first_column(matrix: Array, generator: Callable[[Array], Array], step: float) -> Array:
    with np.errstate(all="ignore"):
        column: Array = scipy.linalg.expm(step * generator(matrix))[:, 0]
    return (
        np.nan_to_num(column).clip(-1e150, 1e150) if np.isrealobj(column) else np.nan_to_num(column)
    )


def _relative_change(new: Array, old: Array) -> float:
    size = float(scipy.linalg.norm(new))
    change = new - np.pad(old, (0, len(new) - len(old)))
    return float(scipy.linalg.norm(change)) / size if size else 1.0


def _project(
    arnoldi: Arnoldi, generator: Callable[[Array], Array], step: float
) -> tuple[Array, float]:
    """The result in the basis, and how much the last two vectors changed it."""
    square, count = arnoldi.matrix[:-1], arnoldi.matrix.shape[1]
    weights = _first_column(square, generator, step)
    if arnoldi.ended and count < _LONGEST:  # the space is invariant
        return weights, 0.0
    if count < 3:
        return weights, 1.0
    return weights, _relative_change(weights, _first_column(square[:-2, :-2], generator, step))


def _noise(arnoldi: Arnoldi, generator: Callable[[Array], Array], step: float) -> float:
    """How much the result moves when the projection changes by as much as truncation did."""
    square = arnoldi.matrix[:-1]
    shifts = np.random.default_rng(0).normal(size=square.shape) * arnoldi.errors
    pair = [_first_column(m, generator, step) for m in (square, square + shifts)]
    return _relative_change(*pair)
