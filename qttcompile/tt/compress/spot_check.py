"""Compares two forms of one train, with cores `(left, d, right)`, at a few telling points.

Each step of an interpolation or elimination is well conditioned, but a long chain of them need not
be. So the trains are compared where each direction of each bond is strongest, from the left and
from the right, and where all of them are weakest.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...backend.arrays import Array
from ...backend.pivoted import pivoted_lu

SHORT = 10  # sites over which errors cannot compound much
_POINTS = 256  # enough to show a loss, and still quick to evaluate
_TINY = 1e-250  # below this, underflow may have spoilt a value


class Mismatch(NamedTuple):
    """Differences, relative to what the values would be if none of their terms cancelled."""

    overall: float  # to the largest value
    local: float  # each to its own


class _Seen(NamedTuple):
    """What lies to one side of a bond, at the points kept."""

    rows: list[int]  # each point, as `earlier point * d + value`
    values: list[Array]  # for each train, of order 1
    exponents: list[int]


def exponent_above(size: float) -> int:
    """The exponent of the power of two above `size`, kept where its inverse is finite."""
    return max(math.frexp(size)[1], -1000)


def spot_check(old: Sequence[Array], new: Sequence[Array], exponent: int = 0) -> Mismatch:
    """The largest differences found between `old` and `2**exponent * new`."""
    gaps, sizes, powers, local = [], [], [], 0.0
    for (_, (a, b), (p, q)), (_, (c, d), (r, s)) in zip(*_sides(old, new)):
        scale = 2.0 ** min(max(q + s + exponent - p - r, -1000), 900)
        gap, terms = np.abs(a @ c.T - b @ d.T * scale), np.abs(a) @ np.abs(c).T
        local = max(local, float((gap / np.maximum(np.maximum(terms, gap), _TINY)).max()))
        gaps.append(gap.max())
        sizes.append(terms.max())
        powers.append(p + r)
    gap, size = np.ldexp([gaps, sizes], np.array(powers) - max(powers)).max(1)
    return Mismatch(float(gap / max(size, gap, _TINY)), local)


def check_points(cores: Sequence[Array]) -> Array:
    """Site values `(points, sites)` at which the directions of the bonds show."""
    lefts, rights = _sides(cores)
    found = []
    for k, (left, right) in enumerate(zip(lefts, rights)):
        partners = np.abs(left.values[0] @ right.values[0].T).argmax(1).tolist()
        found += [(k, *pair) for pair in enumerate(partners)]
    bonds, down, up = np.array(found[:: 1 + len(found) // _POINTS]).T
    table = np.zeros((len(bonds), len(cores)), np.int64)
    for k in reversed(range(len(lefts))):
        on = bonds >= k
        down[on], table[on, k] = np.divmod(np.take(lefts[k].rows, down[on]), cores[k].shape[1])
    for k, right in enumerate(rights, 1):
        on = bonds < k
        up[on], table[on, k] = np.divmod(np.take(right.rows, up[on]), cores[k].shape[1])
    return table


def _sides(*trains: Sequence[Array]) -> tuple[list[_Seen], list[_Seen]]:
    """For each bond, what is seen to its left and to its right."""
    backward = _inward([[core.T for core in train[:0:-1]] for train in trains])
    return _inward([train[:-1] for train in trains]), backward[::-1]


def _inward(trains: Sequence[Sequence[Array]]) -> list[_Seen]:
    found = [_Seen([], [np.eye(len(train[0])) for train in trains], [0] * len(trains))]
    for cores in zip(*trains):
        values = [
            (before @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
            for before, core in zip(found[-1].values, cores)
        ]
        sizes = list(map(np.abs, values))
        # Two directions may be strongest at one point, so rows that span all others join in.
        strongest, weakest = np.hstack(sizes).argmax(0).tolist(), _weakest(sizes[0])
        rows = list({*pivoted_lu(values[0])[1], *strongest, weakest})
        shifts = [exponent_above(size.max()) for size in sizes]
        kept = [value.take(rows, 0) * 2.0**-shift for value, shift in zip(values, shifts)]
        found.append(_Seen(rows, kept, [a + b for a, b in zip(found[-1].exponents, shifts)]))
    return found[1:]


def _weakest(sizes: Array) -> int:
    """The least row that is not zero."""
    totals = sizes.sum(1)
    return int(np.where(totals > 0, totals, np.inf).argmin())
