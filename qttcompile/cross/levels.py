"""Random points at which trains take given values, weighted to estimate a sum over all such."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array
from .features import Features
from .sampler import Sampler

_BEAM = 256  # blocks that each feature keeps, however many features there are
_FLAT = 0.25  # a block is fine enough once its values deviate by this share of a feature's width
_TINY = 1e-300  # the least odds


def coordinates(values: Array, parts: Array) -> Array:
    """The real coordinates of `values` `(count, trains)`; `parts` says which trains are complex."""
    return np.concatenate([values.real, values.imag[:, parts]], 1)


class _Blocks(NamedTuple):
    """Partial points, each of which stands for all that begin as it does."""

    points: Array
    sites: Array  # how many are fixed
    shares: Array  # of the array, with that of the blocks that were dropped in its favour
    counts: Array  # the blocks that each stands for
    nearness: Array


class LevelSampler:
    """Fixes one site after another, and keeps the blocks whose values may reach a feature.

    Points that went by area would all lie on the widest feature, and where the inputs are slowest.
    So each feature has its own search, and a block is split only until it is as fine as the
    feature. That leaves a few blocks at every crossing, however narrow it is.
    """

    def __init__(self, sampler: Sampler, parts: Array, values: Callable[[Array], Array]) -> None:
        self.sampler, self.parts, environments = sampler, parts, sampler.environments[1]
        self.values = values
        # A block's environment times these gives each train's mean there, and its deviation.
        mean = np.eye(environments.count)
        spreads = [np.zeros((1, 0))] * environments.count
        self.moments: list[tuple[Array, list[Array]]] = []
        for k in reversed(range(len(environments.cores))):
            self.moments.insert(0, (mean, spreads))
            core, (left, right) = environments.cores[k], environments.offsets[k : k + 2]
            means = core @ mean
            mean, later, spreads = means.mean(1), spreads, []
            for j, spread in enumerate(later):
                own = slice(left[j], left[j + 1])
                within = core[own, :, right[j] : right[j + 1]] @ spread
                between = means[own, :, j] - mean[own, j, None]
                both = np.hstack([within.reshape(len(within), -1), between]) / core.shape[1] ** 0.5
                spreads.append(np.transpose(np.linalg.qr(both.T, "r")))

    def __call__(
        self, features: Features, count: int, generator: np.random.Generator
    ) -> tuple[Array, Array]:
        """About `count` points, or more if the features need them, and each one's share."""
        each, drawn, areas = -(-count // len(features.centres)), [], []
        for centre, width in zip(*features):
            blocks = self._blocks(centre, width, max(each, _BEAM), generator)
            drawn.append(self._draw(blocks, each, generator))
            areas.append(blocks.shares @ blocks.nearness + _TINY)
        points, shares = map(np.concatenate, zip(*drawn))
        # Where features overlap, their points divide the area among them, by their densities.
        values = self.values(points)
        owners = np.arange(len(drawn)).repeat([len(part) for part, _ in drawn])
        own, total = np.zeros((2, len(points)))
        for k, (centre, width) in enumerate(zip(*features)):
            density = _nearness(values - centre, width) / areas[k]
            own, total = np.where(owners == k, density, own), total + density
        return points, np.minimum(shares * (own / total), 1)

    def _blocks(
        self, centre: Array, width: Array, count: int, generator: np.random.Generator
    ) -> _Blocks:
        """Blocks that are fine enough for one feature. Up to `count` are split at each site.

        They are thinned by priority sampling, which leaves the expected sum as it is.
        """
        sampler, environments = self.sampler, self.sampler.environments[1]
        points, vectors, counts = 0 * sampler.sizes[None], environments.ends(1), np.ones(1)
        found, share = [], math.prod(map(len, sampler.steps)) / sampler.total
        for k, (step, (mean, spreads)) in enumerate(zip(sampler.steps, self.moments)):
            points, d = (points[:, None] + step).reshape(-1, step.shape[1]), len(step)
            vectors, counts, share = environments.extend(vectors, k, d), counts.repeat(d), share / d
            blocks = np.split(vectors, environments.offsets[k + 1][1:-1], 1)
            deviations = np.stack(
                [np.hypot.reduce(np.abs(b @ s), 1) for b, s in zip(blocks, spreads)], 1
            )
            deviations = np.concatenate([deviations, deviations[:, self.parts]], 1)
            apart = coordinates(vectors @ mean, self.parts) - centre
            nearness = _nearness(apart, np.hypot(deviations, width))
            inside, flat = sampler.contains(points), (deviations <= _FLAT * width).all(1)
            done, kept = np.flatnonzero(inside & flat), np.flatnonzero(inside & ~flat)
            sites = np.full(len(done), k + 1)
            found.append((points[done], sites, share * counts[done], counts[done], nearness[done]))
            if not len(kept):
                break
            if len(kept) > count:
                odds = counts[kept] / counts.max() * nearness[kept] + _TINY
                priorities = odds / (1 - generator.random(len(odds)))
                order = np.argpartition(-priorities, count)
                counts[kept] *= np.maximum(priorities[order[count]] / odds, 1)
                kept = kept[order[:count]]
            points, vectors, counts = points[kept], vectors[kept], counts[kept]
        return _Blocks(*map(np.concatenate, zip(*found)))

    def _draw(
        self, blocks: _Blocks, count: int, generator: np.random.Generator
    ) -> tuple[Array, Array]:
        """Points in `blocks`, and their shares. Half go by area, and half by number of blocks."""
        odds = np.stack([blocks.shares, blocks.counts]) * blocks.nearness + _TINY
        expected = count * (odds / odds.sum(1, keepdims=True)).mean(0)
        expected = np.maximum(expected, blocks.nearness)  # every block on the feature gets one
        ends = np.floor(expected.cumsum() + generator.random()).astype(int)
        chosen = np.arange(len(ends)).repeat(np.diff(ends, prepend=0))
        points, sites = blocks.points[chosen], blocks.sites[chosen]
        for k, step in enumerate(self.sampler.steps):
            free = sites <= k
            points[free] += step[generator.integers(len(step), size=free.sum())]
        inside = self.sampler.contains(points)
        return points[inside], (blocks.shares[chosen] / expected[chosen])[inside]


def _nearness(apart: Array, scales: Array) -> Array:
    """1 at no distance, and falling beyond `scales`. The tails are long, as values' may be."""
    squares = np.square(np.minimum(np.abs(apart) / scales, 1e20)).sum(1)
    return np.asarray((1 + squares / 3) ** -3)
