"""Stencils on one axis as exact matrices.

On 2^40 points the identity is lost beside a second difference in any float. So entries are
rationals, and sums and products of stencils round nothing.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import TypeVar

from .rational import Exact, magnitude

K = TypeVar("K")
BandRow = Mapping[int, Exact]
MAX_REACH = 256  # exact products cost the cube of the reach, which is seconds from here on


def collect(entries: Iterable[tuple[K, Exact]]) -> dict[K, Exact]:
    """The sum for each key, without zeros."""
    found: dict[K, Exact] = {}
    for key, value in entries:
        found[key] = found[key] + value if key in found else value
    return {key: value for key, value in found.items() if value}


@dataclass(frozen=True, eq=False)
class Band:
    """A matrix whose row i has `taps[k]` in column i + k, but for a few rows at the ends.

    `edges` holds those rows, by row and column. They include all whose taps would leave the array.
    """

    size: int
    taps: BandRow
    edges: Mapping[int, BandRow]

    @classmethod
    def of(cls, size: int, taps: BandRow, boundary: str = "zero") -> Band:
        """A stencil whose ends are "zero", "periodic", "antiperiodic" or "reflect"."""

        def fold(column: int, value: Exact) -> tuple[int, Exact]:
            turns, inside = divmod(column, size)
            if not turns or boundary == "periodic":
                return inside, value
            if boundary == "reflect":
                return size - 1 - inside if turns % 2 else inside, value
            return inside, 0 if boundary == "zero" else -value if turns % 2 else value

        taps = collect(taps.items())
        edges = {
            i: collect(fold(i + k, value) for k, value in taps.items())
            for i in _end_rows(size, -min(taps, default=0), max(taps, default=0))
        }
        return cls(size, taps, edges)

    def row(self, i: int) -> BandRow:
        """Row `i`, by column."""
        return self.edges[i] if i in self.edges else self.interior_row(i)

    def interior_row(self, i: int) -> BandRow:
        """Row `i` as it would be on an endless axis."""
        return {i + k: value for k, value in self.taps.items()}

    def corrections(self, i: int) -> BandRow:
        """What the ends add to `interior_row(i)`."""
        inside = [(j, -value) for j, value in self.interior_row(i).items()]
        return collect([*self.row(i).items(), *inside])

    def _with(self, taps: BandRow, edges: Mapping[int, BandRow]) -> Band:
        interior = Band(self.size, taps, {}).interior_row
        return Band(self.size, taps, {i: row for i, row in edges.items() if row != interior(i)})

    def __add__(self, other: Band) -> Band:
        rows = {*self.edges, *other.edges}
        edges = {i: collect([*self.row(i).items(), *other.row(i).items()]) for i in rows}
        return self._with(collect([*self.taps.items(), *other.taps.items()]), edges)

    def __mul__(self, factor: Exact) -> Band:
        def scaled(row: BandRow) -> BandRow:
            return {key: value * factor for key, value in row.items() if factor}

        return self._with(scaled(self.taps), {i: scaled(row) for i, row in self.edges.items()})

    def __matmul__(self, other: Band) -> Band:
        taps = collect((k + m, a * b) for k, a in self.taps.items() for m, b in other.taps.items())
        rows = {*self.edges, *[j - k for j in other.edges for k in self.taps]}
        edges = {
            i: collect((m, a * b) for j, a in self.row(i).items() for m, b in other.row(j).items())
            for i in rows
            if 0 <= i < self.size
        }
        return self._with(taps, edges)

    def shifted(self, amount: Exact) -> Band:
        """The matrix plus `amount` times the identity."""
        return self + Band.of(self.size, {0: amount})

    @cached_property
    def adjoint(self) -> Band:
        """The conjugate transpose."""
        taps = {-k: value.conjugate() for k, value in self.taps.items()}
        edges = {i: dict(row) for i, row in Band.of(self.size, taps).edges.items()}
        for i in self.edges:
            for j, value in self.corrections(i).items():
                if 0 <= j < self.size:
                    row = edges.get(j, {j + k: tap for k, tap in taps.items()})
                    edges[j] = collect([*row.items(), (i, value.conjugate())])
        return self._with(taps, edges)

    @cached_property
    def hermitian_part(self) -> Band:
        """The mean of the matrix and its adjoint."""
        return (self + self.adjoint) * Fraction(1, 2)

    def distinct_rows(self) -> list[BandRow]:
        """The rows at the ends, and the taps if any row has them."""
        return [*self.edges.values(), *[self.taps] * (len(self.edges) < self.size)]

    @cached_property
    def norm_bound(self) -> Fraction:
        """The largest sum of absolute values in a row, or a little more."""
        return Fraction(max(sum(map(magnitude, row.values())) for row in self.distinct_rows()))

    @cached_property
    def is_real(self) -> bool:
        """Whether all entries are real."""
        rows = (self.taps, *self.edges.values())
        return not any(value.imag for row in rows for value in row.values())

    @property
    def reach(self) -> int:
        """How far the taps go from the diagonal, or the special rows from the ends."""
        depths = [min(i + 1, self.size - i) for i in self.edges]
        return max([0, *map(abs, self.taps), *depths])

    @cached_property
    def _key(self) -> tuple[object, ...]:
        edges = frozenset((i, frozenset(row.items())) for i, row in self.edges.items())
        return self.size, frozenset(self.taps.items()), edges

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Band) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)


def _end_rows(size: int, head: int, tail: int) -> set[int]:
    return {*range(min(head, size)), *range(max(size - tail, 0), size)}
