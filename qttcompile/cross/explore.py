"""The search for narrow features of a function of trains, among its arguments and on the grid.

One peak of `f` is a peak of the result wherever the inputs pass that value, which may be in more
places, and narrower ones, than samples would meet. So `f` is read along paths through the inputs'
values, and the points that have the values of its features are then drawn from the trains.
"""

from collections.abc import Callable

import numpy as np
import torch

from ..backend.arrays import Array
from ..common.errors import warn_accuracy
from .features import Features, Probe, bumps, measure_features, round_values
from .sampler import Sampler

_PATH, _LONG_PATH = 16381, 1048573  # values on a path: primes, so that no period divides them
_MOST = 32  # bumps on the grid that are measured, since there a feature shows at every crossing
_FOOT = 1e-4  # a neighbour shows a bump if it has this share of its height
_GENERIC = 0.618034  # a line holds the other coordinates at this share of their ranges


class Explorer:
    """`probe` is `f` of coordinates, which lie within `bounds`; `values` gives those of points.

    Features lower than `floor` are passed over.
    """

    def __init__(
        self,
        sampler: Sampler,
        probe: Probe,
        values: Callable[[Array], Array],
        bounds: Array,
        floor: float,
    ) -> None:
        self.sampler, self.probe, self.values = sampler, probe, values
        self.bounds, self.floor, self.eps = bounds, floor, torch.finfo(sampler.dtype).eps
        self.points, self.shares = np.zeros((0, len(sampler.sizes)), sampler.integers), np.zeros(0)
        found, around, base = [], [], bounds[0] * (1 - _GENERIC) + bounds[1] * _GENERIC
        for k, (low, high) in enumerate(bounds.T):
            line = round_values(low, high, _PATH)
            path = np.tile(base, (len(line), 1))
            path[:, k] = line
            tops = measure_features(probe, path[bumps(probe(path), self.eps)], bounds, floor)
            found.append(tops)
            around.append(tops.surroundings(k, high - low))
        if len(base) > 1:  # the inputs may keep to a curve that the lines miss
            path = self._diagonal(_PATH)
            found.append(self._measured(path[bumps(sampler(path), self.eps)]))
        narrow = Features.join(*found)
        self.features = narrow.join(*around)
        if narrow.joint:
            self._scan(narrow)

    def _measured(self, points: Array) -> Features:
        """The features at some of the bumps `(count, 3, axes)` on the grid."""
        triples = np.zeros((0, 3, self.bounds.shape[1]))
        if len(points):
            points = points[:: -(-len(points) // _MOST)]
            triples = self.values(np.concatenate(points)).reshape(len(points), 3, -1)
        return measure_features(self.probe, triples, self.bounds, self.floor).join()

    def _diagonal(self, count: int) -> Array:
        """Evenly spaced points from one corner of the array to the other."""
        sizes = self.sampler.sizes
        count = min(count, sizes.max())
        odd = np.arange(1, 2 * count, 2).astype(sizes.dtype)[:, None]
        return np.asarray(sizes // (2 * count) * odd + sizes % (2 * count) * odd // (2 * count))

    def _scan(self, known: Features) -> None:
        """Search the grid itself, since a ridge such as `a - b == 0.3` has no one set of values."""
        path = self._diagonal(_LONG_PATH)
        found = np.concatenate([self.sampler(part) for part in np.array_split(path, 64)])
        places = bumps(found, self.eps)
        self.points, self.shares = path[places[:, 1]], np.ptp(places, axis=1) / (4 * len(path))
        # If only one sample shows a peak, similar peaks may fall between samples.
        near = found.take(places[:, 1:2] + np.arange(-2, 3), mode="clip")
        rises = np.abs(near - np.linspace(near[:, 0], near[:, -1], 5, axis=1))
        lone = np.maximum(rises[:, 1], rises[:, 3]) < _FOOT * rises[:, 2]
        thin = self._measured(path[places[lone]])
        if len(path) == _LONG_PATH and thin.joint and not known.contains(thin.centres):
            warn_accuracy(
                f"{self.sampler.what}: f has a narrow feature that depends on several inputs, and "
                "some of its places may be missed. Make one state of what it depends on, as in "
                "elementwise(g, a - b), or name the places in pivots."
            )
