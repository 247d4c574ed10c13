"""A real train's greatest entry, by branch and bound over its sites."""

import math
from itertools import product
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array
from .bounds import enclosures, transitions
from .environments import Evaluator
from .leverage import salient_points, trace_back
from .radii import Radii, radii

_FIRST_WIDTH = 64  # nodes kept at a bond in the first search, whose result prunes later ones
_SECOND_WIDTH = 2**12  # nodes kept in the second search, enough for most smooth states
_NUMBERS = 2**22  # nodes times values times rank, which bounds a bond's memory and time
_TIE = 2.0**-44  # closer values, relative to the largest, differ only by rounding in the bounds


class Peak(NamedTuple):
    """The sites' values at the best point found, and how far above it the maximum may lie."""

    digits: Array
    value: float
    gap: float  # relative to the largest magnitude


class _Tree:
    """The partial points of a train, as nodes with upper bounds."""

    def __init__(self, cores: list[Array], mask: list[Array]) -> None:
        self.cores, self.moves = cores, transitions(mask)
        self.enclosures = enclosures(cores, self.moves)
        self.radii: list[Radii] = []

    def _children(self, k: int, states: Array) -> tuple[Array, Array]:
        """The numbers `node * d + value` of the children inside the array, and their states."""
        table = np.full((states.max() + 1, self.cores[k].shape[1]), -1)
        for state in range(len(table)):
            for values, target in self.moves[k].get(state, []):
                table[state, values] = target if target in self.enclosures[k] else -1
        targets = table[states].ravel()
        numbers = np.flatnonzero(targets >= 0)
        return numbers, targets[numbers]

    def search(self, sign: int, width: int, floor: float, tie: float) -> tuple[Peak | None, float]:
        """The best point above `floor`, and the highest bound for which `width` had no room."""
        vectors, states = np.full((1, 1), float(sign)), np.zeros(1, int)
        choices, dropped = [], -math.inf
        for k, core in enumerate(self.cores):
            numbers, states = self._children(k, states)
            vectors = (vectors @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])[numbers]
            bounds, order = np.zeros(len(numbers)), []
            caps = self.radii[k].bound(vectors) if self.radii else np.full(len(numbers), math.inf)
            for state, (centre, spread) in self.enclosures[k].items():
                own = np.flatnonzero(states == state)
                slopes = vectors[own] @ spread
                bounds[own] = vectors[own] @ centre + np.abs(slopes).sum(1)
                bounds[np.isnan(bounds)] = math.inf
                alive = np.flatnonzero(np.fmin(bounds[own], caps[own]) > floor)
                alive = alive[np.argsort(-bounds[own[alive]], kind="stable")]
                # Drop duplicate nodes, of which plateaus and ridges make very many.
                change = np.abs(np.diff(slopes[alive], axis=0)).sum(1) - np.diff(bounds[own[alive]])
                order += [own[alive[:1]], own[alive[1:][~(change <= tie / len(self.cores))]]]
            kept = np.concatenate(order)
            bounds = np.fmin(bounds, caps)
            kept = kept[np.lexsort((kept, -bounds[kept]))]
            if not len(kept):
                return None, dropped
            room = min(width, self.room(k + 1))
            dropped = max(dropped, bounds[kept[room:]].max(initial=-math.inf))
            kept = kept[:room]
            choices.append(numbers[kept])
            vectors, states = vectors[kept], states[kept]
        digits = trace_back(choices, [core.shape[1] for core in self.cores], np.zeros(1, int))
        return Peak(digits[0], float(vectors[0, 0]), 0.0), dropped

    def room(self, site: int) -> int:
        """How many nodes may be expanded through `site`."""
        return max(_NUMBERS // self.cores[site][0].size, 1) if site < len(self.cores) else 1


def _values(cores: list[Array], digits: Array) -> Array:
    return Evaluator(cores)(digits)[:, 0]


def find_peak(cores: list[Array], mask: list[Array], sign: int, width: int, enough: float) -> Peak:
    """Where `sign` times the train is greatest, among the points at which `mask` is one.

    At most `width` nodes are kept at a bond, and fewer if they bring the gap far below `enough`.
    """
    with np.errstate(over="ignore", invalid="ignore"):  # a bound that overflows counts as infinite
        peak = _bound_peak(cores, mask, sign, width, enough)
        return peak._replace(digits=_polish(cores, mask, sign, peak.digits))


def _polish(cores: list[Array], mask: list[Array], sign: int, digits: Array) -> Array:
    """The point after the best change at each site, since bounds are blind far below the peak."""
    digits, rights = digits.copy(), [[np.ones(1), np.ones(1)]]
    for k in range(len(cores) - 1, 0, -1):
        rights.append([_unit(t[k][:, digits[k]] @ r) for t, r in zip((cores, mask), rights[-1])])
    lefts = [np.full(1, float(sign)), np.ones(1)]
    for k, after in enumerate(reversed(rights)):
        rows = [np.einsum("l,ldr->dr", left, t[k]) for t, left in zip((cores, mask), lefts)]
        values = np.where(rows[1] @ after[1] > 0, rows[0] @ after[0], -math.inf)
        if values.max() > values[digits[k]] + _TIE * (np.abs(rows[0]) @ np.abs(after[0])).max():
            digits[k] = values.argmax()
        lefts = [_unit(row[digits[k]]) for row in rows]
    return digits


def _unit(vector: Array) -> Array:
    return vector / (np.abs(vector).max() or 1)


def _bound_peak(
    cores: list[Array], mask: list[Array], sign: int, width: int, enough: float
) -> Peak:
    tree = _Tree(cores, mask)
    best, dropped = tree.search(sign, _FIRST_WIDTH, -math.inf, 0.0)
    assert best
    # Where the bounds are loose, as on a fast wave, they would not lead to a needle.
    points = salient_points(cores, _FIRST_WIDTH)
    points = np.concatenate([best.digits[None], points[_values(mask, points) > 0]])
    values = sign * _values(cores, points)
    best = Peak(points[values.argmax()], float(values.max()), 0.0)
    scale = max(float(np.abs(values).max()), float(np.finfo(np.float64).tiny))
    if dropped > best.value + _TIE * scale:
        if cut := _cut(cores, mask):
            return _product_peak(cores, mask, cut, sign, width, enough)
        tree.radii = radii(cores)
        for room in sorted({min(_SECOND_WIDTH, width), width}):
            better, dropped = tree.search(sign, room, best.value + _TIE * scale, _TIE * scale)
            best = better or best
            if dropped <= best.value + enough / 100 * scale:
                break
    return best._replace(gap=max(dropped - best.value, 0.0) / scale)


def _cut(cores: list[Array], mask: list[Array]) -> int:
    """The bond of rank 1 nearest the middle with higher ranks on both sides or neither, or 0."""
    wide = [k for k, core in enumerate(cores) if len(core) > 1] or [0, len(cores)]
    cuts = [k for k in range(wide[0], wide[-1]) if len(cores[k]) == len(mask[k]) == 1]
    return min(cuts, key=lambda k: abs(2 * k - len(cores)), default=0)


def _product_peak(
    cores: list[Array], mask: list[Array], cut: int, sign: int, width: int, enough: float
) -> Peak:
    """Search a product's factors apart, or one's loose bound would stop the other's pruning."""
    halves = [
        [(way, _bound_peak(cores[part], mask[part], way, width, enough)) for way in (1, -1)]
        for part in (slice(cut), slice(cut, None))
    ]
    pairs = [(sign * s * t * a.value * b.value, a, b) for (s, a), (t, b) in product(*halves)]
    value, a, b = max(pairs, key=lambda pair: pair[0])
    gap = sum(max(peak.gap for _, peak in half) for half in halves)
    return Peak(np.concatenate([a.digits, b.digits]), value, gap)


def least_share(cores: list[Array]) -> float:
    """The least entry that a quick search finds, as a share of the largest magnitude."""
    with np.errstate(over="ignore", invalid="ignore"):
        tree = _Tree(cores, [np.ones((1, core.shape[1], 1)) for core in cores])
        low = tree.search(-1, _FIRST_WIDTH, -math.inf, 0.0)[0]
    assert low
    values = _values(cores, np.concatenate([low.digits[None], salient_points(cores, _FIRST_WIDTH)]))
    return float(values.min() / (np.abs(values).max() or 1.0))
