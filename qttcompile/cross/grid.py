"""The points of a layout, and the values that its sites have there.

Points are arrays `(count, axes)` of indices: int64, or Python ints where those are too small.
"""

import functools
import math

import numpy as np

from ..axes.axis import digit_weights, padded_size
from ..axes.layout import Layout, digit_bases, digit_places, named_axes, site_dims
from ..backend.arrays import Array


class SiteIndexer:
    """Converts between points and the values of the sites."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self.integers = object if any(padded_size(a) > 2**62 for a in layout.axes) else np.int64
        self.sizes = np.array(layout.shape, self.integers)

    @functools.cached_property
    def steps(self) -> list[Array]:
        """For each site, `(d, axes)`: what each of its values adds to a point."""
        number = {name: k for k, name in enumerate(named_axes(self.layout))}
        found = []
        for site, d in zip(self.layout.sites, site_dims(self.layout)):
            step, values = np.zeros((d, len(number)), self.integers), np.arange(d)
            for name, position in reversed(site):
                axis = named_axes(self.layout)[name]
                values, digit = np.divmod(values, axis.bases[position])
                step[:, number[name]] += digit.astype(self.integers) * digit_weights(axis)[position]
            found.append(step)
        return found

    def contains(self, points: Array) -> Array:
        """Which of `points` are not on the padding."""
        return np.asarray((points < self.sizes).all(1))

    def digits(self, points: Array) -> Array:
        """`(count, sites)`: the value of each site at each point."""
        found = np.zeros((len(self.layout.sites), len(points)), np.int64)
        for column, words in zip(points.T, self._words):
            for capacity, digits in words:
                rest = (column % capacity).astype(np.int64)
                column = column // capacity
                for base, site, unit in digits:
                    higher = rest // base  # much quicker than NumPy's remainder
                    found[site] += (rest - higher * base) * unit
                    rest = higher
        return found.T

    @functools.cached_property
    def _words(self) -> list[list[tuple[int, list[tuple[int, int, int]]]]]:
        """Each axis's digits from the lowest, in runs that fit int64: base, site, unit there."""
        bases, places, found = digit_bases(self.layout), digit_places(self.layout), []
        for axis in self.layout.axes:
            words: list[tuple[int, list[tuple[int, int, int]]]] = [(1, [])]
            for digit in reversed(list(axis)):
                base, (site, place) = bases[digit], places[digit]
                unit = math.prod(bases[later] for later in self.layout.sites[site][place + 1 :])
                capacity, digits = words.pop() if words[-1][0] * base <= 2**62 else (1, [])
                words.append((capacity * base, [*digits, (base, site, unit)]))
            found.append(words)
        return found

    def points(self, digits: Array) -> Array:
        """The inverse of `digits`; a point on the padding becomes the nearest of the array's."""
        found = sum(step.take(values, 0) for step, values in zip(self.steps, digits.T))
        return np.asarray(np.minimum(found, self.sizes - 1))
