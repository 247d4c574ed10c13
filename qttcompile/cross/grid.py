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
            for capacity, (weights, bases, sites, units) in words:
                rest, column = (column % capacity).astype(np.int64), column // capacity
                for k in range(0, len(points), step := 2**15 // len(sites)):  # to stay in the cache
                    digits = rest[k : k + step] // weights[:, None]
                    digits[:-1] -= digits[1:] * bases[:-1, None]  # much quicker than a remainder
                    found[sites, k : k + step] += digits * units[:, None]
        return found.T

    @functools.cached_property
    def _words(self) -> list[list[tuple[int, Array]]]:
        """Each axis's digits from the lowest, in runs that fit int64 and have no site twice.

        A run has its capacity, and each digit's weight in it, base, site, and unit there.
        """
        bases, places, found = digit_bases(self.layout), digit_places(self.layout), []
        for axis in self.layout.axes:
            words: list[tuple[int, dict[int, tuple[int, ...]]]] = []
            for digit in reversed(list(axis)):
                base, (site, place) = bases[digit], places[digit]
                unit = math.prod(bases[later] for later in self.layout.sites[site][place + 1 :])
                fits = words and words[-1][0] * base <= 2**62 and site not in words[-1][1]
                weight, run = words.pop() if fits else (1, {})
                run[site] = weight, base, site, unit
                words.append((weight * base, run))
            found.append([(capacity, np.array([*run.values()]).T) for capacity, run in words])
        return found

    def points(self, digits: Array) -> Array:
        """The inverse of `digits`; a point on the padding becomes the nearest of the array's."""
        found = sum(step.take(values, 0) for step, values in zip(self.steps, digits.T))
        return np.asarray(np.minimum(found, self.sizes - 1))
