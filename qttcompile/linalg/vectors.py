"""Trains as the vectors of an iterative method: on the host, in double precision, unbatched."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from ..axes.layout import Layout
from ..backend.arrays import Array, from_numpy, with_complex
from ..tt import measure
from ..tt.algebra import difference, direct_sum, exact_apply, times
from ..tt.apply.fixed import FixedOperator
from ..tt.apply.product import apply_operator, multiply_trains, round_train
from ..tt.budget import Truncation
from ..tt.cores import Cores, side_by_side
from ..tt.operators import passive_core
from ..tt.train import Train

FINEST = 2e-14  # a finer truncation would spend ranks on rounding error
_COARSEST = 0.03  # a coarser one could lose the direction of a vector
_WORKING_RANK = 256  # without max_rank; a sweep takes about a second from here
_SUMMED_RANK = 160  # longer sums are rounded in parts, since a sweep costs the cube of the rank


@dataclass(frozen=True, eq=False)
class Vector:
    """A train, its 2-norm, and the absolute error of the step that gave it."""

    train: Train
    norm: float
    error: float = 0.0

    @classmethod
    def of(cls, train: Train | Cores, norm: float | None = None) -> Vector:
        """An exact train, whose norm is measured unless it is given."""
        train = train if isinstance(train, Train) else Train(train)
        return cls(train, float(measure.norm(train)) if norm is None else norm)

    @property
    def cores(self) -> Cores:
        """The train's plain cores."""
        return self.train.plain()

    def __mul__(self, factor: complex) -> Vector:
        size = float(abs(factor))
        train = self.train if factor == 1 else times(self.train, factor)
        return Vector(train, self.norm * size, self.error * size if size else 0.0)

    def unit(self) -> Vector:
        """The multiple of norm 1, unless it is zero."""
        return self * (1 / (self.norm or 1))

    def with_error(self, error: float) -> Vector:
        """The same vector, with another estimate of its error."""
        return replace(self, error=error)

    @property
    def relative_error(self) -> float:
        """`error` over `norm`, and at most 1."""
        return self.error / self.norm if self.error < self.norm else float(self.error != 0)

    @property
    def is_complex(self) -> bool:
        """Whether its cores are complex."""
        return self.train.dtype.is_complex

    @property
    def rank(self) -> int:
        """Its largest bond."""
        return self.train.rank


Matvec = Callable[[Vector, float], Vector]  # a linear map, applied within a relative error


def inner(first: Vector, second: Vector) -> complex:
    """The inner product, conjugating `first`. It is a float if both are real."""
    found: complex = measure.inner(*_alike(first, second)).item()
    return found


def _alike(*vectors: Vector) -> list[Train]:
    is_complex = any(vector.is_complex for vector in vectors)
    return [vector.train.to(with_complex(torch.float64, is_complex)) for vector in vectors]


class TTMatrix:
    """Operator cores, with None on the sites that it leaves alone."""

    def __init__(self, cores: Sequence[Array | None]) -> None:
        self.is_complex = any(core is not None and np.iscomplexobj(core) for core in cores)
        dtype = complex if self.is_complex else float
        self.cores = FixedOperator(
            c if c is None else from_numpy(np.asarray(c, dtype)) for c in cores
        )

    @cached_property
    def _complex_cores(self) -> FixedOperator:
        return FixedOperator(c if c is None else c.to(torch.complex128) for c in self.cores)

    def operands(self, x: Vector) -> tuple[FixedOperator, Train]:
        """The cores and the train of `x`, in one dtype."""
        cores = self._complex_cores if x.is_complex > self.is_complex else self.cores
        return cores, x.train.to(with_complex(x.train.dtype, self.is_complex))


def plus_identity(cores: Sequence[Array], factor: complex, constant: complex) -> list[Array]:
    """The operator cores of `factor * operator + constant`."""
    first, *rest = side_by_side(cores, [passive_core(1, core.shape[1]) for core in cores])
    return [np.tensordot([[factor, constant]], first, 1), *rest]


class Space:
    """Truncating arithmetic on one layout. It notes whether the cap on ranks was ever reached."""

    def __init__(self, layout: Layout, max_rank: int | None) -> None:
        self.layout, self.capped = layout, False
        self.cap = Truncation(0.0, max_rank).intermediate_rank_cap or _WORKING_RANK

    def goal(self, tol: float) -> Truncation:
        """A truncation to about the relative error `tol`."""
        return Truncation(min(max(tol, FINEST), _COARSEST), self.cap)

    def vector(self, result: Train) -> Vector:
        """The vector that a sweep gave."""
        self.capped |= result.error.capped
        known = result.log_norm
        norm = float(measure.norm(result) if known is None else np.exp2(known))
        return Vector(result, norm, norm * float(result.error.total()))

    def apply(self, operator: TTMatrix, x: Vector, tol: float) -> Vector:
        """`operator @ x`, within a relative error."""
        return self.vector(apply_operator(*operator.operands(x), self.goal(tol)))

    def residual(self, operator: TTMatrix, x: Vector, b: Vector) -> Vector:
        """`b - operator @ x` at the full product of ranks, which leaves only rounding error."""
        cores, train = operator.operands(x)
        return Vector.of(difference(*_alike(b, Vector.of(exact_apply(cores, train.plain()), 0.0))))

    def exact_sum(self, terms: Sequence[Vector]) -> Train:
        """The sum at the sum of the ranks."""
        return direct_sum(_alike(*terms)) if len(terms) > 1 else terms[0].train

    def multiply(self, first: Vector, second: Vector, tol: float) -> Vector:
        """The elementwise product, within a relative error."""
        one, other = _alike(first, second)
        return self.vector(multiply_trains(one, other, self.goal(tol)))

    def add(self, terms: Sequence[Vector], error: float, size: float | None = None) -> Vector:
        """The sum, within an absolute `error`. A bound on its `size` saves measuring it."""
        least = 0.1 * error / len(terms)
        kept = [term for term in terms if term.norm > least] or [terms[0]]
        dropped = sum(term.norm for term in terms if not any(term is k for k in kept))
        if len(kept) > 2 and sum(term.rank for term in kept) > _SUMMED_RANK:
            half = len(kept) // 2
            kept = [
                self.add(part, error / 2, norm_bound(part)) for part in (kept[:half], kept[half:])
            ]
            dropped += math.hypot(*[part.error for part in kept])
        whole = self.exact_sum(kept)
        size = float(measure.norm(whole)) if size is None else size
        error = max(error, FINEST * max(term.norm for term in kept))
        found = self.vector(round_train(whole, self.goal(error / size if size else 1)))
        return found.with_error(math.hypot(found.error, dropped))

    def distance(self, first: Vector, second: Vector) -> float:
        """The norm of the difference."""
        return float(measure.norm(difference(*_alike(first, second))))


def norm_bound(terms: Sequence[Vector]) -> float:
    """The most that the norm of their sum can be."""
    return sum(term.norm for term in terms)


def until_relative(compute: Callable[[float], Vector], size: float, tol: float) -> Vector:
    """`compute(error)` within `tol` of its own norm, which is guessed to be `size` at first."""
    found = compute(tol * size)
    for _ in range(3):
        # A result that is mostly error says only that the true one is smaller.
        smaller = 0.7 * found.norm * (1 if found.relative_error < 0.3 else 1e-3)
        if found.relative_error <= tol or not 0 < smaller < 0.5 * size:
            break
        size, before = smaller, found.error
        found = compute(tol * size)
        if found.error > before / 2:
            break
    return found
