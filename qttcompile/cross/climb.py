"""Local searches that lead from a faint trace of a peak to its top."""

from collections.abc import Callable

import numpy as np
import scipy.spatial

from ..backend.arrays import Array
from .importance import uniform
from .sampler import Sampler

# A Gaussian is above underflow out to 27 widths, so in three dimensions this many points meet one
# whose width is 0.3% of the domain about 17 times.
_SAMPLES = 8192
_STARTS = 128  # local searches; enough for all the samples that a few such peaks leave nonzero
_MAX_PEAKS = 32  # each peak that is kept adds samples to every later test
_FIRST_STEP = 32  # the first step is 1/32 of an axis; a longer one could jump to another peak


def climb(height: Callable[[Array], Array], starts: Array, sizes: Array) -> Array:
    """Local maxima of `height`, by a compass search from each of `starts`."""
    ndim = len(sizes)
    moves = np.concatenate([np.eye(ndim, dtype=int), -np.eye(ndim, dtype=int)]).astype(sizes.dtype)
    points, best = starts.copy(), height(starts)
    steps = np.tile(np.maximum(sizes // _FIRST_STEP, 1), (len(starts), 1))
    active = np.arange(len(starts))
    for _ in range(2 * int(sizes.max()).bit_length() + _FIRST_STEP):
        if not len(active):
            break
        near = points[active, None] + moves * steps[active, None]
        near = np.minimum(np.maximum(near, 0), sizes - 1)
        found = height(near.reshape(-1, ndim)).reshape(len(active), -1)
        top, way = found.max(1), found.argmax(1)
        # Where nothing around differs by a thousandth, the top is as good as reached.
        flat = np.abs(found - best[active, None]).max(1) <= best[active] / 1000
        rises = top > best[active]
        points[active[rises]], best[active[rises]] = near[rises, way[rises]], top[rises]
        done = flat | (~rises & (steps[active] == 1).all(1))
        steps[active[~rises]] = np.maximum(steps[active[~rises]] // 2, 1)
        active = active[~done]
    return points


def multistart_search(sampler: Sampler, generator: np.random.Generator) -> Array:
    """The tops of the peaks that leave any trace, however faint, in many uniform samples."""
    points = uniform(sampler.sizes, _SAMPLES, generator)
    heights = np.abs(sampler(points))
    seen = np.flatnonzero(heights)
    if not len(seen):
        return points[:0]
    # Start first from samples above all their neighbours, then from others, to find close peaks.
    places = (points / sampler.sizes).astype(np.float64)[:, sampler.sizes > 1]
    seen, order = generator.permutation(seen), np.argsort(np.argsort(heights))
    neighbours = scipy.spatial.KDTree(places).query(places[seen], 2 * places.shape[1] + 7, eps=1)[1]
    starts = seen[np.argsort(order[seen] < order[neighbours].max(1), kind="stable")[:_STARTS]]

    def height(at: Array) -> Array:
        return np.asarray(np.abs(sampler(at)))

    return _distinct(height, climb(height, points[starts], sampler.sizes))


def _distinct(height: Callable[[Array], Array], tops: Array) -> Array:
    """One of `tops` for each peak. Two share a peak if they and their midpoint are as high."""
    heights = height(tops)
    tops, heights = tops[np.argsort(-heights)], np.sort(heights)[::-1]
    kept: list[Array] = []
    while len(tops) and len(kept) < _MAX_PEAKS:
        kept.append(tops[0])
        between = height(tops[0] + (tops - tops[0]) // 2)
        other = np.maximum(abs(between - heights[0]), heights[0] - heights) > heights[0] / 100
        tops, heights = tops[1:][other[1:]], heights[1:][other[1:]]
    return np.stack(kept)
