"""Random points whose weighted values estimate a 2-norm over the whole array.

Uniform points miss narrow features, so most are drawn from boxes of every size around given
anchors, and each is weighted by the share of the array that it stands for (importance sampling).
The boxes are in index space and wrap around, so they straddle the boundaries between digits.
"""

import math
from typing import NamedTuple

import numpy as np

from ..axes.axis import digit_weights
from ..backend.arrays import Array
from .sampler import Sampler

MIN_WEIGHT = 1e-100  # the least weight, whose square is still a float
UNIFORM = 384  # the first points of every survey are uniform
_PER_MAJOR, _PER_MINOR = 48, 6  # points drawn near each major and each minor anchor
_BORDERS = 2048  # points across borders, which keeps their cost linear in the digits
_STRETCH = 48  # the scales that one round of searches for jumps can cover
_WHOLE = 0.25  # the chance that a box of independent sides spans a given axis


class Samples(NamedTuple):
    """Points, their sites' values, `f` there, and weights whose squares sum to about one."""

    points: Array
    digits: Array  # (count, sites)
    values: Array
    weights: Array

    @classmethod
    def at(cls, sampler: Sampler, points: Array, weights: Array) -> "Samples":
        """Evaluate `f` at `points`."""
        return cls(points, sampler.digits(points), sampler(points), weights)

    def take(self, chosen: Array | slice) -> "Samples":
        """Some of the samples."""
        return Samples(*[part[chosen] for part in self])

    def join(self, *others: "Samples") -> "Samples":
        """These samples and others."""
        return Samples(*map(np.concatenate, zip(self, *others)))


def uniform(sizes: Array, count: int, generator: np.random.Generator) -> Array:
    """`count` points of an array of shape `sizes`."""
    return _below(np.broadcast_to(sizes, (count, len(sizes))), generator)


def _below(bounds: Array, generator: np.random.Generator) -> Array:
    if bounds.dtype != object:
        return generator.integers(bounds)
    words = generator.integers(2**62, size=(bounds.max().bit_length() // 62 + 2, *bounds.shape))
    found: Array = sum(word.astype(object) << 62 * k for k, word in enumerate(words)) % bounds
    return found


def _bit_lengths(numbers: Array) -> Array:
    if numbers.dtype == object:
        return np.asarray(np.frompyfunc(int.bit_length, 1, 1)(numbers), np.int64)
    return np.maximum((numbers.astype(np.float64).view(np.int64) >> 52) - 1022, 0)  # the exponent


class ImportanceSampler:
    """Draws samples. At level l, a box's side is about `2**-l` of its axis, or one point."""

    def __init__(self, sampler: Sampler, generator: np.random.Generator) -> None:
        self.sampler, self.generator = sampler, generator
        self.single = max(math.exp(-math.log(sampler.total) / 2), MIN_WEIGHT)  # one point's weight
        self.bits = _bit_lengths(sampler.sizes)
        self.levels = int(self.bits.max()) + 1
        self.stretches = math.ceil(self.levels / _STRETCH)  # each needs its own searches for jumps
        spans = np.maximum(self.bits - np.arange(self.levels)[:, None], 0).astype(object)
        sides = np.minimum((2 << spans) - 1, sizes := sampler.sizes.astype(object))
        self.sides = np.array(sides, sampler.integers)  # (level, axis)
        # Densities are relative to the uniform one. Any that overflows gives the least weight.
        dense = (np.minimum(sizes, sides << 900) / sides).astype(np.float64)
        with np.errstate(over="ignore"):
            self.cubes = dense.prod(1).cumsum() / self.levels
        self.slabs = dense.cumsum(0) * (1 - _WHOLE) / self.levels + _WHOLE

    def around(self, major: Array, minor: Array) -> Samples:
        """Fresh samples, at the points that `draw` gives."""
        return Samples.at(self.sampler, *self.draw(major, minor))

    def draw(self, major: Array, minor: Array) -> tuple[Array, Array]:
        """Weighted points: uniform, many near each `major` anchor, and a few near each `minor`."""
        sizes, generator = self.sampler.sizes, self.generator
        anchors = np.concatenate([major, minor])
        counts = np.repeat([_PER_MAJOR, _PER_MINOR], [len(major), len(minor)])
        centres, count = anchors.repeat(counts, 0), counts.sum()
        levels = generator.integers(self.levels, size=(count, len(sizes)))
        # Half the boxes are cubes, for peaks; the others have independent sides, for ridges.
        cube = generator.random((count, 1)) < 0.5
        levels = np.where(cube, levels[:, :1], levels * (generator.random(levels.shape) > _WHOLE))
        sides = self.sides[levels, np.arange(len(sizes))]
        near = (centres - sides // 2 + _below(sides, generator)) % sizes
        points = np.concatenate([uniform(sizes, UNIFORM, generator), near])
        with np.errstate(over="ignore"):
            density = self._density(points, anchors, counts) + UNIFORM
        return points, np.maximum(density**-0.5, MIN_WEIGHT)

    def locate_jumps(self, starts: Array, floor: float) -> Samples:
        """Five points near each of `starts`: adjacent ones at a jump or a kink, if there is one.

        Each search runs along one axis from a random scale, and keeps the half whose second
        difference is largest. A jump that is misplaced by one point shows nowhere else. A search
        ends once the differences are below `floor`, since no larger jump can hide there.
        """
        sizes = self.sampler.sizes
        axes = self.generator.integers(len(sizes), size=len(starts))
        levels = self.generator.integers(np.maximum(self.bits[axes] - 3, 1))
        # Few would start at the coarse scales of a long axis, where a misplaced jump costs most.
        coarse = (self.bits[axes] >= _STRETCH) & (np.arange(len(starts)) % 2 == 1)
        levels = np.where(coarse, self.bits[axes] - 4 - levels % (_STRETCH // 4), levels)
        offsets = np.arange(-2, 3)[:, None] * np.eye(len(sizes), dtype=int)[axes, None]
        offsets, centres = offsets.astype(sizes.dtype), starts.copy()
        points, active = np.empty_like(offsets), np.arange(len(starts))
        values, unread = np.zeros((len(starts), 5), complex), slice(None)
        while len(active):
            shifts = levels[active, None, None].astype(sizes.dtype)
            lines = centres[active, None] + (offsets[active] << shifts)
            inside = ((lines >= 0) & (lines < sizes)).all(2)
            points[active] = lines = np.minimum(np.maximum(lines, 0), sizes - 1)
            found = self.sampler(lines[:, unread].reshape(-1, len(sizes)))
            values[:, unread] = found.reshape(len(active), -1) / 4
            bends = np.abs(np.diff(values, 2)) * (inside[:, :-2] & inside[:, 2:])
            each, best = np.arange(len(active)), bends.argmax(1)
            centres[active] = lines[each, best + 1]
            values[:, ::2] = values[each[:, None], best[:, None] + np.arange(3)]
            levels[active] -= 1
            going = (levels[active] >= 0) & ((bends.max(1) > floor / 4) | ~inside.all(1))
            active, values, unread = active[going], values[going], slice(1, None, 2)
        return self.single_points(points.reshape(-1, len(sizes)))

    def across(self, starts: Array) -> Samples:
        """Points just beyond both ends of each block of digits that holds one of `starts`.

        A train fits the two sides of such a border separately, so it may miss a peak's tail there.
        """
        found = [starts[:0]]
        for k, axis in enumerate(self.sampler.layout.axes):
            widths = np.array(digit_weights(axis), starts.dtype)[:, None]
            low = starts[:, k] // widths * widths
            found.append(np.tile(starts, (2 * len(widths), 1)))
            beyond = np.concatenate([low - 1, low + widths]).ravel()
            found[-1][:, k] = np.minimum(np.maximum(beyond, 0), axis.size - 1)
        return self.single_points(self.generator.permutation(np.concatenate(found))[:_BORDERS])

    def single_points(self, points: Array) -> Samples:
        """Samples at `points`, each with the weight of a single point of the array."""
        return Samples.at(self.sampler, points, np.full(len(points), self.single))

    def _density(self, points: Array, anchors: Array, counts: Array) -> Array:
        """The density at `points` of `counts` draws near `anchors`."""
        found = np.zeros(len(points))
        # The level of the least box that reaches a distance, by the distance's length in bits.
        levels = [np.append(self.levels - 1, np.arange(bits)[::-1]) for bits in self.bits]
        for k in range(0, len(anchors), step := 2**14 // len(points) + 1):  # to stay in the cache
            cubes, slabs = np.inf, 1.0
            for axis, (size, level) in enumerate(zip(self.sampler.sizes, levels)):
                apart = np.abs(points[:, axis].copy() - anchors[k : k + step, axis, None])
                lengths = _bit_lengths(np.minimum(apart, size - apart))
                cubes = np.minimum(cubes, self.cubes[level].take(lengths))
                slabs = slabs * self.slabs[level, axis].take(lengths)
            found += counts[k : k + step] / 2 @ (cubes + slabs)
        return found
