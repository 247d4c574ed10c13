"""Random points at which trains take given values, weighted to estimate a sum over all such."""

import numpy as np

from ..backend.arrays import Array
from .features import Features
from .sampler import Sampler


def coordinates(values: Array, parts: Array) -> Array:
    """The real coordinates of `values` `(count, trains)`; `parts` says which trains are complex."""
    return np.concatenate([values.real, values.imag[:, parts]], 1)


class LevelSampler:
    """Fixes one site after another, and keeps the blocks whose values may reach a feature."""

    def __init__(self, sampler: Sampler, parts: Array) -> None:
        self.sampler, self.parts, environments = sampler, parts, sampler.environments[1]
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
        """Up to `count` points, and the share of the array of each.

        Blocks are thinned by priority sampling, which leaves the expected sum as it is.
        """
        sampler, environments = self.sampler, self.sampler.environments[1]
        points, vectors, shares = 0 * sampler.sizes[None], environments.ends(1), np.ones(1)
        for k, (step, (mean, spreads)) in enumerate(zip(sampler.steps, self.moments)):
            points, d = (points[:, None] + step).reshape(-1, step.shape[1]), len(step)
            inside = sampler.contains(points)
            points, vectors = points[inside], environments.extend(vectors, k, d)[inside]
            shares = shares.repeat(d)[inside] / d
            if len(points) > count:
                blocks = np.split(vectors, environments.offsets[k + 1][1:-1], 1)
                deviations = np.stack(
                    [np.hypot.reduce(np.abs(b @ s), 1) for b, s in zip(blocks, spreads)], 1
                )
                deviations = np.concatenate([deviations, deviations[:, self.parts]], 1)
                middles = coordinates(vectors @ mean, self.parts)
                odds = (
                    shares / (shares.max() or 1) * _chances(middles, deviations, features) + 1e-300
                )
                priorities = odds / (1 - generator.random(len(odds)))
                order = np.argpartition(-priorities, count)
                kept = order[:count]
                shares = shares * np.maximum(priorities[order[count]] / odds, 1)
                points, vectors, shares = points[kept], vectors[kept], shares[kept]
        return points, np.minimum(shares, 1)


def _chances(middles: Array, deviations: Array, features: Features) -> Array:
    """About how much of each block lies on a feature. The tails are long, as values' may be."""
    found = np.zeros(len(middles))
    for centre, width in zip(*features):
        narrow = np.isfinite(width)
        scales = np.hypot(deviations[:, narrow], width[narrow])
        apart = np.minimum(np.abs(middles[:, narrow] - centre[narrow]) / scales, 1e20)
        found += (width[narrow] / scales).min(1) * (1 + np.square(apart).sum(1) / 3) ** -3
    return found
