"""Trains as the vectors of an iterative method: on the host, in double precision, unbatched."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..axes.layout import Layout
from ..backend import native
from ..backend.arrays import Array, from_numpy, to_numpy
from ..backend.packed import Packed
from ..ir.masks import has_padding, zero_padding
from ..tt import measure
from ..tt.algebra import direct_sum, exact_apply
from ..tt.apply.compiled import FixedOperator
from ..tt.apply.product import apply_operator, multiply_cores
from ..tt.budget import Approximation, Truncation
from ..tt.cores import Cores, cast_cores, dtype_of, ranks_of
from ..tt.rounding import round_cores

FINEST = 2e-14  # a finer truncation would spend ranks on rounding error
_COARSEST = 0.03  # a coarser one could lose the direction of a vector
_WORKING_RANK = 256  # without max_rank; a sweep takes about a second from here
_FAR = 1e50  # a larger factor joins the cores, or products of both would overflow
_SUMMED_RANK = 160  # longer sums are rounded in parts, since a sweep costs the cube of the rank


@dataclass(frozen=True, eq=False)
class Vector:
    """`factor` times a train; its 2-norm; and the absolute error of the step that gave it."""

    unscaled: Cores
    norm: float
    error: float = 0.0
    factor: complex = 1.0

    @classmethod
    def of(cls, cores: Cores, norm: float | None = None) -> Vector:
        """Exact cores, whose norm is measured unless it is given."""
        return cls(cores, float(measure.norm(cores)) if norm is None else norm)

    @property
    def cores(self) -> Cores:
        """The train with its factor."""
        if self.factor == 1:
            return self.unscaled
        return _scale(promote(self.unscaled, self.is_complex), self.factor)

    def __mul__(self, factor: complex) -> Vector:
        whole, size = self.factor * factor, float(abs(factor))
        whole = complex(whole) if whole.imag else float(whole.real)
        found = Vector(self.unscaled, self.norm * size, self.error * size if size else 0.0, whole)
        if whole and not 1 / _FAR < abs(whole) < _FAR:
            return Vector(found.cores, found.norm, found.error)
        return found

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
        return dtype_of(self.unscaled).is_complex or bool(self.factor.imag)

    @property
    def rank(self) -> int:
        """Its largest bond."""
        return max(ranks_of(self.unscaled), default=1)


Method = Callable[[Vector, float], Vector]  # a linear map, applied within a relative error


def promote(cores: Cores, is_complex: bool) -> Cores:
    """The cores, made complex if `is_complex`."""
    return cast_cores(cores, torch.complex128) if is_complex else cores


def inner(first: Vector, second: Vector) -> complex:
    """The inner product, conjugating `first`. It is a float if both are real."""
    found: complex = measure.inner(*_alike(first.unscaled, second.unscaled)).item()
    return found * first.factor.conjugate() * second.factor


def _alike(*trains: Cores) -> list[Cores]:
    is_complex = any(dtype_of(cores).is_complex for cores in trains)
    return [promote(cores, is_complex) for cores in trains]


def _scale(cores: Cores, factor: complex) -> Cores:
    """A multiple. A packed train stays packed, since making tensors costs as much as a sweep."""
    if type(cores) is not Packed or (members := cores.members) is None:
        return [cores[0] * factor, *cores[1:]]
    first, *rest = (array[0] for array in cores.arrays(members))
    train = native.sweeps.Train.from_arrays([first * factor, *rest], first.dtype)
    return Packed([train], (), cores.dtype)


class Map:
    """Operator cores, with None on the sites that it leaves alone."""

    def __init__(self, cores: Sequence[Array | None]) -> None:
        self.is_complex = any(core is not None and np.iscomplexobj(core) for core in cores)
        dtype = complex if self.is_complex else float
        self.cores = FixedOperator(
            c if c is None else from_numpy(np.asarray(c, dtype)) for c in cores
        )

    @cached_property
    def complex_cores(self) -> list[Tensor | None]:
        """The cores, for a complex vector."""
        if self.is_complex:
            return self.cores
        return FixedOperator(c if c is None else c.to(torch.complex128) for c in self.cores)


class Space:
    """Truncating arithmetic on one layout. It notes whether the cap on ranks was ever reached."""

    def __init__(self, layout: Layout, max_rank: int | None) -> None:
        self.layout, self.capped = layout, False
        self.cap = max(2 * max_rank, max_rank + 16) if max_rank else _WORKING_RANK

    def goal(self, tol: float) -> Truncation:
        """A truncation to about the relative error `tol`."""
        return Truncation(min(max(tol, FINEST), _COARSEST), self.cap)

    def vector(self, result: Approximation) -> Vector:
        """The vector that a sweep gave."""
        self.capped |= result.capped
        known = result.log_norm
        norm = float(measure.norm(result.cores) if known is None else np.exp2(known))
        return Vector(result.cores, norm, norm * float(result.errors()))

    def apply(self, operator: Map, x: Vector, tol: float) -> Vector:
        """`operator @ x`, within a relative error."""
        cores = promote(x.unscaled, operator.is_complex)
        own = operator.complex_cores if dtype_of(cores).is_complex else operator.cores
        return self.vector(apply_operator(own, cores, self.goal(tol))) * x.factor

    def residual(self, operator: Map, x: Vector, b: Vector) -> Vector:
        """`b - operator @ x` at the full product of ranks, which leaves only rounding error."""
        cores = promote(x.cores, operator.is_complex)
        own = operator.complex_cores if dtype_of(cores).is_complex else operator.cores
        return Vector.of(self.exact_sum([b, Vector(exact_apply(own, cores), 0.0) * -1]))

    def exact_sum(self, terms: Sequence[Vector]) -> Cores:
        """The sum at the sum of the ranks."""
        trains = _alike(*[term.cores for term in terms])
        return direct_sum(trains) if len(trains) > 1 else trains[0]

    def multiply(self, first: Vector, second: Vector, tol: float) -> Vector:
        """The elementwise product, within a relative error."""
        one, other = _alike(first.unscaled, second.unscaled)
        product = multiply_cores(one, other, self.goal(tol))
        return self.vector(product) * (first.factor * second.factor)

    def add(self, terms: Sequence[Vector], error: float, size: float | None = None) -> Vector:
        """The sum, within an absolute `error`. A bound on its `size` saves measuring it."""
        least = 0.1 * error / len(terms)
        kept = [term for term in terms if term.norm > least] or [terms[0]]
        dropped = sum(term.norm for term in terms if not any(term is k for k in kept))
        if len(kept) > 2 and sum(term.rank for term in kept) > _SUMMED_RANK:
            half = len(kept) // 2
            kept = [self.add(part, error / 2, total(part)) for part in (kept[:half], kept[half:])]
            dropped += math.hypot(*[part.error for part in kept])
        cores = self.exact_sum(kept)
        size = float(measure.norm(cores)) if size is None else size
        error = max(error, FINEST * max(term.norm for term in kept))
        found = self.vector(round_cores(cores, self.goal(error / size if size else 1)))
        return found.with_error(math.hypot(found.error, dropped))

    def distance(self, first: Vector, second: Vector) -> float:
        """The norm of the difference."""
        return float(measure.norm(self.exact_sum([first, second * -1])))

    def mask(self, x: Vector, tol: float) -> Vector:
        """`x` with zeros on the padding, where truncation leaves some of its error."""
        if not has_padding(self.layout):
            return x
        return self.vector(round_cores(zero_padding(x.cores, self.layout), self.goal(tol)))


def total(terms: Sequence[Vector]) -> float:
    """The most that the norm of their sum can be."""
    return sum(term.norm for term in terms)


def real_part(cores: Cores) -> Cores:
    """Real cores of twice the ranks for the real part of a complex train."""
    if not dtype_of(cores).is_complex:
        return cores
    pairs = [(to_numpy(core).real, to_numpy(core).imag) for core in cores]
    found = [np.concatenate([np.dstack([a, b]), np.dstack([-b, a])]) for a, b in pairs]
    found[0] = found[0][:1]
    found[-1] = found[-1][..., :1]
    return [from_numpy(core) for core in found]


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
