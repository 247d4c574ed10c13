"""Narrow peaks and windows of a function, from its values along a path.

Its arguments are real coordinates `(count, coordinates)`, of which a complex input has two.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array

_COARSEST = 128  # a feature that spans one in this many values of a path needs no search
_CONTRAST = 100  # a feature stands this many times higher than the roughness of its flanks
_RINGS = 8.0 ** -np.arange(2, 5)  # shares of a range, from a broad feature to a step of a path
_ZOOM = np.linspace(0, 1, 33)
_OFFSETS = np.append(0.25 ** np.arange(1, 24), 0)  # shares of a range; widths start at the third

Probe = Callable[[Array], Array]


class Features(NamedTuple):
    """Where some features lie, and their widths. That is inf along a coordinate that is broad."""

    centres: Array
    widths: Array

    @property
    def joint(self) -> bool:
        """Whether any is narrow along several coordinates."""
        return bool((np.isfinite(self.widths).sum(1) > 1).any())

    def contains(self, values: Array) -> bool:
        """Whether each of `values` lies on one of the features, or at its foot."""
        apart = np.abs(values[:, None] - self.centres) / self.widths
        return bool((apart.max(2) < 32).any(1).all())

    def join(self, *others: "Features") -> "Features":
        """These and others, less those that are narrow nowhere or that repeat another."""
        centres, widths = map(np.concatenate, zip(self, *others))
        cells = np.hstack([np.round(centres / widths), widths])
        kept = np.unique(cells, return_index=True, axis=0)[1]
        kept = kept[np.isfinite(widths[kept]).any(1)]
        return Features(centres[kept], widths[kept])

    def surroundings(self, coordinate: int, extent: float) -> "Features":
        """Stretches of several widths around each, along a coordinate whose range is `extent`.

        A feature on the flanks of another is no bump, and spoils the measure of its width. But
        then it is not much narrower than their distance, so it fills a part of one of these.
        """
        centres = self.centres.repeat(len(_RINGS), 0)
        widths = np.full(centres.shape, np.inf)
        widths[:, coordinate] = np.tile(extent * _RINGS, len(self.centres))
        return Features(centres, widths)


def _filters() -> Array:
    """From 11 values in a row: the middle one less a cubic through the outer 8, and its misfits."""
    flanks = np.array([0, 1, 2, 3, 7, 8, 9, 10])
    powers, found = np.vander(flanks - 5.0, 4, True), np.zeros((5, 11))
    found[0, flanks], found[0, 5] = -np.linalg.pinv(powers)[0], 1
    found[1:, flanks] = np.linalg.svd(powers)[0][:, 4:].T
    return found


_FILTERS = _filters()


def round_values(low: float, high: float, most: int) -> Array:
    """Evenly spaced decimals between the two, since people put features at round numbers."""
    least = high / most - low / most
    if not least > max(abs(low), abs(high), 1e-280) * 2.0**-50:
        return np.zeros(0)
    power = math.floor(math.log10(least))
    step = next(step for step in (1, 2, 2.5, 5, 10) if step * 10.0**power >= least)
    counts = np.arange(math.ceil(low / step / 10.0**power), high / step / 10.0**power) * step
    return np.concatenate([[low], counts / 10.0**-power, [high]])


def bumps(values: Array, eps: float) -> Array:
    """`(count, 3)`: places before, on and after each short departure, however faint.

    Jumps, kinks and noise are not bumps: they show on the flanks too, and so in any sample.
    """
    values = np.where(np.isfinite(values), values, 0)
    values = values / (np.abs(values).max(initial=0) or 1)
    found, means, stride, taken = [], values, 1, np.zeros(len(values), bool)
    while len(means) >= _COARSEST:
        row = np.concatenate([means[5:0:-1], means, means[-2:-7:-1]])
        heights = np.abs(np.convolve(row, _FILTERS[0], "valid"))
        high = (heights > 64 * eps * np.abs(row[5:-5])).nonzero()[0]
        rough = np.abs(_FILTERS[1:] @ row[high + np.arange(11)[:, None]]).max(0)
        high = high[heights[high] > _CONTRAST * rough]
        for k in stride * high[np.argsort(-heights[high])] + stride // 2:
            if not (span := taken[max(k - stride, 0) : k + stride + 1]).any():
                span[:] = True
                found.append((k - 2 * stride, k, k + 2 * stride))
        # Peaks that spoil each other's flanks are one bump in longer means. Samples may skip them.
        means, stride = (means[:-1:2] + means[1::2]) / 2, 2 * stride
    return np.array(found, int).reshape(-1, 3).clip(0, len(values) - 1)


def measure_features(probe: Probe, triples: Array, bounds: Array, floor: float) -> Features:
    """The tops above `floor` of bumps, each as `(3, coordinates)`: before, on and after it.

    One that proves to be no peak or window is broad along every coordinate.
    """
    if not len(triples):
        return Features(triples[:, 0], triples[:, 0])

    def at(values: Array) -> Array:
        found = probe(np.clip(values, *bounds).reshape(-1, values.shape[-1]))
        return np.nan_to_num(found, posinf=0, neginf=0).reshape(values.shape[:-1])

    centres, apart = _tops(at, triples), (triples[:, 2] - triples[:, 0]) / 2
    flanks = np.stack([centres - apart, centres + apart])
    outside = (np.clip(flanks, *bounds) != flanks).any(2, keepdims=True)
    rule = np.concatenate([centres[None], np.where(outside, flanks[::-1], flanks)])
    # The flanks move with the top, so that a slope in the background is no change in the height.
    reach = (bounds[1] - bounds[0])[:, None] * _OFFSETS
    moves = np.eye(len(reach))[:, None] * reach[..., None]
    values = at(rule[:, :, None, None, None] + np.stack([moves, -moves]))
    heights = np.abs(values[0] - values[1] / 2 - values[2] / 2)  # (bump, side, coordinate, reach)
    fallen = heights[..., 2:] < 0.6 * heights[..., -1:]
    sides = np.where(fallen & fallen[..., :1], reach[:, 2:], np.inf).min(3)
    widths = np.where(np.isfinite(sides).all(1), sides.max(1), sides.min(1))
    # Well beyond its width a peak stands no higher above its surroundings, but a kink does.
    inside = reach <= np.stack([bounds[1] - centres, centres - bounds[0]], 1)[..., None]
    drops = values[0, ..., -1:] / 2 - values[0] / 2
    rises = np.abs(np.where(inside, drops, drops[:, ::-1]).sum(1))
    beyond = np.maximum((reach > widths[..., None]).sum(2, keepdims=True), 2) - np.array([1, 2])
    near, far = np.moveaxis(np.take_along_axis(rises, beyond, 2), 2, 0)
    widths[(far > 1.5 * near) | (near < heights[:, 0, :, -1] / 4)] = np.inf
    high = heights[:, 0, 0, -1] > floor
    return Features(centres[high], widths[high])


def _tops(at: Probe, triples: Array) -> Array:
    """The highest value near each bump, which may be the faint foot of a much narrower peak."""
    ends = at(triples[:, ::2])
    # At the end of a path, one flank is the bump itself.
    ends = np.where((triples[:, ::2] == triples[:, 1:2]).all(2), ends[:, ::-1], ends)
    ground, each = (ends / 2).sum(1, keepdims=True), np.arange(len(triples))[:, None]
    for _ in range(3):
        legs = triples[:, :2, None] + np.diff(triples, axis=1)[:, :, None] * _ZOOM[:, None]
        path = np.concatenate([legs[:, 0, :-1], legs[:, 1]], 1)
        heights = np.abs(at(path) - ground)
        tied = (heights >= heights.max(1, keepdims=True)).cumsum(1)
        best = (tied > tied[:, -1:] // 2).argmax(1)  # the middle of a flat top
        triples = path[each, np.clip(best[:, None] + np.arange(-1, 2), 0, path.shape[1] - 1)]
    return triples[:, 1]
