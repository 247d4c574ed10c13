"""Sums of stencils along several axes, which gates give through the hook `_stencils_`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction

from .band import MAX_REACH, Band, BandRow, collect
from .rational import Exact, exact, magnitude, nearest, reciprocal

_MIN_SHRINKAGE = 4  # terms are folded if that shrinks them this much, or their sum would lose bits
_HIGHEST_POWER = 16  # the numbers grow longer with each factor
_MOST_TERMS = 32  # elimination costs the square of this, in rationals


@dataclass(frozen=True)
class StencilSum:
    """`constant` times the identity, plus a stencil along each of some axes."""

    constant: Exact = 0
    bands: Mapping[str, Band] = field(default_factory=dict)

    @classmethod
    def of(cls, name: str, size: int, taps: BandRow, boundary: str) -> StencilSum | None:
        """One stencil, unless it is too wide for exact arithmetic."""
        if boundary == "zero":
            taps = {k: tap for k, tap in taps.items() if abs(k) < size}
        else:
            period = size if boundary == "periodic" else 2 * size
            taps = collect(((k + period // 2) % period - period // 2, v) for k, v in taps.items())
        if max(map(abs, taps), default=0) > MAX_REACH:
            return None
        return cls(0, {name: Band.of(size, taps, boundary)})

    @property
    def band(self) -> Band:
        """The whole matrix, if there is exactly one axis."""
        (only,) = self.bands.values()
        return only.shifted(self.constant) if self.constant else only

    def __add__(self, other: StencilSum) -> StencilSum:
        both = {
            name: band + other.bands[name]
            for name, band in self.bands.items()
            if name in other.bands
        }
        return StencilSum(self.constant + other.constant, {**self.bands, **other.bands, **both})

    def __mul__(self, factor: Exact) -> StencilSum:
        bands = {name: band * factor for name, band in self.bands.items()}
        return StencilSum(self.constant * factor, bands)

    def then(self, later: StencilSum) -> StencilSum | None:
        """The product `later @ self`, if that is such a sum too."""
        if not self.bands or not later.bands:
            scaled: StencilSum = self * later.constant if self.bands else later * self.constant
            return scaled
        name, *others = {*self.bands, *later.bands}
        if others or self.band.reach + later.band.reach > MAX_REACH:
            return None
        return StencilSum(0, {name: later.band @ self.band})

    def entries(self) -> dict[object, Exact]:
        """Its coordinates, in which sums of stencils are sums of vectors."""
        found: list[tuple[object, Exact]] = [(None, self.constant)]
        for name, band in self.bands.items():
            found += [((name, k) if k else None, tap) for k, tap in band.taps.items()]
            found += [((name, i, j), v) for i in band.edges for j, v in band.corrections(i).items()]
        return collect(found)


def product(factors: Iterable[StencilSum | None]) -> StencilSum | None:
    """The factors applied in turn."""
    whole: StencilSum | None = StencilSum(1)
    for factor in factors:
        if not (whole := whole and factor and whole.then(factor)):
            break
    return whole


def power(base: StencilSum | None, count: int) -> StencilSum | None:
    """`base` applied `count` times."""
    return product([base] * count) if count <= _HIGHEST_POWER else None


def add(factors: Iterable[complex], terms: Iterable[StencilSum | None]) -> StencilSum | None:
    """The sum of multiples of the terms."""
    whole = StencilSum()
    for factor, term in zip(factors, terms):
        if term is None:
            return None
        whole += term * exact(factor)
    return whole


def cancel_terms(
    factors: Sequence[complex], terms: Iterable[StencilSum | None]
) -> dict[int, complex]:
    """By their positions, the terms and factors that are left after cancelling without rounding.

    A stencil that is a combination of larger terms is folded into them, if that shrinks the terms.
    """
    given = dict(enumerate(factors))
    if len(given) > _MOST_TERMS:
        return given
    vectors = {k: term.entries() for k, term in enumerate(terms) if term}
    norms = {k: sum(map(magnitude, vector.values())) for k, vector in vectors.items()}
    weights = {k: exact(factors[k]) for k in vectors}
    pivots: list[tuple[object, dict[object, Exact], dict[int, Exact]]] = []
    for k in sorted(vectors, key=lambda k: -magnitude(weights[k]) * norms[k]):
        rest, mix = vectors[k], {k: exact(1)}  # `rest` is always this mix of the terms
        for key, row, own in pivots:
            if key in rest:
                share = -rest[key] * reciprocal(row[key])
                rest = collect([*rest.items(), *[(j, share * v) for j, v in row.items()]])
                mix = collect([*mix.items(), *[(j, share * v) for j, v in own.items()]])
        if rest:
            pivots.append((next(iter(rest)), rest, mix))
            continue
        folded = {j: weights[j] - weights[k] * v for j, v in mix.items()}
        old, new = (sum(magnitude(w[j]) * norms[j] for j in mix) for w in (weights, folded))
        if len(mix) <= 2 or new <= old * Fraction(1, _MIN_SHRINKAGE):
            weights.update(folded)
    if any(magnitude(weight) > 1e300 for weight in weights.values()):
        return given
    given.update({k: nearest(weight) for k, weight in weights.items()})
    return {k: c for k, c in given.items() if c or k not in weights} or {0: 0.0}
