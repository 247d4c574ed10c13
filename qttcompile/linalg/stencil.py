"""A stencil on one axis of a layout, and the rational functions of it that solvers apply."""

from __future__ import annotations

import functools
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ..axes.axis import Axis, padded_size
from ..axes.layout import Layout, named_axes
from ..backend.arrays import Array, to_numpy
from ..ir.masks import support
from ..stencils.band import Band
from ..stencils.cores import green_cores, outer_product
from ..stencils.definite import is_positive, level_spacing, lower_bound
from ..stencils.embed import embed
from ..stencils.green import SingularError, divide_band
from ..stencils.rational import Exact, exact
from ..tt.operator_norm import operator_norm
from .vectors import TTMatrix, plus_identity

_SLACK = Fraction(1, 8)  # of a bound on the spectrum; a tighter one saves less than it costs


@functools.lru_cache(maxsize=256)
def _quotient_cores(matrix: Band, rhs: Band | None, bases: tuple[int, ...]) -> list[Array]:
    cores, exponent = green_cores(divide_band(matrix, rhs), Axis("x", matrix.size, bases))
    shares = np.diff(np.arange(len(cores) + 1) * exponent // len(cores))
    return [core * 2.0**share for core, share in zip(cores, shares.tolist())]


@dataclass(frozen=True)
class AxisStencil:
    """The matrix `band`, along the axis `name`."""

    band: Band
    name: str
    layout: Layout

    def times(self, factor: Exact) -> AxisStencil:
        """A multiple."""
        return AxisStencil(self.band * factor, self.name, self.layout)

    def plus(self, amount: Exact) -> AxisStencil:
        """With a multiple of the identity added."""
        return AxisStencil(self.band.shifted(amount), self.name, self.layout)

    @property
    def is_hermitian(self) -> bool:
        """Whether it equals its adjoint. Taps that wrap half way round differ only in form."""
        band = self.band
        return band == band.adjoint or not (band + band.adjoint * -1).norm_bound

    @property
    def spacing(self) -> Fraction:
        """The scale of its eigenvalues for the smoothest modes."""
        return level_spacing(self.band)

    @property
    def floor(self) -> Fraction:
        """A little less than the least real part in its numerical range."""
        return lower_bound(self.band.hermitian_part, self.spacing * _SLACK, _SLACK)

    def quotient(self, matrix: Band, rhs: Band | None = None) -> TTMatrix:
        """`inv(matrix) @ rhs` along this axis."""
        return TTMatrix(embed(self._cores(matrix, rhs), self.name, self.layout))

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def resolvent(self, shift: complex, weight: complex = 1, constant: complex = 0) -> TTMatrix:
        """`constant + weight * inv(self + shift)`."""
        first, *rest = cores = self._cores(self.band.shifted(exact(shift)), None)
        cores = plus_identity(cores, weight, constant) if constant else [first * weight, *rest]
        return TTMatrix(embed(cores, self.name, self.layout))

    def _cores(self, matrix: Band, rhs: Band | None) -> list[Array]:
        return _quotient_cores(matrix, rhs, self._axis.bases)

    @functools.cached_property
    def pinned(self) -> AxisStencil | None:
        """With its first point tied down, if it and its adjoint are zero only on constants.

        On vectors of zero mean, that is far quicker to invert than the normal equations are.
        """
        band = self.band
        if any(sum(row.values()) for b in (band, band.adjoint) for row in b.distinct_rows()):
            return None
        pin = Band(band.size, {}, {0: {0: band.norm_bound}})
        found = AxisStencil(band + pin, self.name, self.layout)
        return None if found.is_singular else found

    @property
    def _axis(self) -> Axis:
        return named_axes(self.layout)[self.name]

    def null_projector(self) -> TTMatrix:
        """The orthogonal projection on what its range misses."""
        if self.pinned:
            inside = [to_numpy(c) for c in support(Layout.serial(self._axis))]
            share = np.array(padded_size(self._axis) / self.band.size)
            cores = outer_product(inside, share, [core / core.shape[1] for core in inside])
            return TTMatrix(embed(cores, self.name, self.layout))
        band, tiny = self.band, self._tiny
        return self.quotient((band @ band.adjoint).shifted(tiny), Band.of(band.size, {0: tiny}))

    def pseudoinverse(self) -> TTMatrix:
        """The Moore-Penrose inverse, as the limit of Tikhonov's regularised one."""
        return self.quotient(*self._regularised())

    def _regularised(self) -> tuple[Band, Band]:
        return (self.band.adjoint @ self.band).shifted(self._tiny), self.band.adjoint

    @property
    def _tiny(self) -> Fraction:
        """The square of a number so far below `spacing` that the limit is met to all digits."""
        return (min(self.spacing, self.band.norm_bound / self.band.size**2) / 2**40) ** 2

    @property
    def is_singular(self) -> bool:
        """Whether it has no inverse in floating point."""
        return _is_singular(self.band, self._axis.bases)

    @property
    def is_semidefinite(self) -> bool:
        """Whether its Hermitian part has no negative eigenvalue."""
        return is_positive(self.band.hermitian_part.shifted(self.spacing / 2**60))

    @property
    def gap(self) -> float:
        """A little less than its least singular value that is not zero."""
        # A change of rank one moves a singular value no further than the next.
        cores = self._cores(*((self.pinned.band, None) if self.pinned else self._regularised()))
        return min(float(self.spacing), 2.0 ** -operator_norm(cores)[0]) / 2


@functools.lru_cache(maxsize=64)
def _is_singular(band: Band, bases: tuple[int, ...]) -> bool:
    # Rows that all add up to zero are the common case, and spare a search at ever more bits.
    if not any(sum(row.values()) for row in band.distinct_rows()):
        return True
    try:
        _quotient_cores(band, None, bases)
    except SingularError:
        return True
    return False
