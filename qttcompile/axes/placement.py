"""Where a gate's new digits go along the train, against the digits of its input."""

import math
from bisect import bisect_left
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from fractions import Fraction
from itertools import pairwise

from .axis import Axis, Digit, digit_weights, padded_size
from .layout import Layout, digit_places, make_layout, named_axes, relabel, site_order

# (site, side, order). Side 0 shares the input's site; -1 and 1 make a site before or after it.
Spot = tuple[int, int, int]


@dataclass(frozen=True)
class Placement:
    """An axis with a spot for each of its digits."""

    axis: Axis
    spots: tuple[Spot, ...]


def place(layout: Layout, source: str, axis: Axis, scale: int | Fraction = 1) -> Placement:
    """Place `axis`, one step of which is `scale` steps of the layout's axis `source`.

    This is the greedy ordering with the rank in closed form. A cut below digits of weights w and v
    is crossed by about (w + v) / gcd(w, v) carries, so each digit joins the one that makes that
    least. Where no choice keeps it small, digits of like weight join.
    """
    old = named_axes(layout)[source]
    spots = [(s, 0, p) for s, p in (digit_places(layout)[digit] for digit in old)]
    scale = max(scale, -scale) or 1
    if scale == 1 and axis.bases == old.bases:
        return Placement(axis, tuple(spots))
    # Continue the old weights beyond both ends, so that every new digit has a partner.
    rising = [w * scale.denominator for w in reversed(digit_weights(old))]
    wanted = [w * scale.numerator for w in digit_weights(axis)]
    top = padded_size(old) * scale.denominator
    beyond = {w: k for k, w in enumerate(sorted({w for w in wanted if w >= top}), 1)}
    below = {w: k for k, w in enumerate(sorted({w for w in wanted if w < rising[0]})[::-1], 1)}
    reach = scale.numerator * scale.denominator
    carries = [_fewest_carries(rising, w, reach) for w in wanted]
    structured = all(
        cost <= min(2 * reach + 8, axis.size + 1)
        for (cost, _), w in zip(carries, wanted)
        if w not in beyond and w not in below
    )
    chosen = []
    for weight, (cost, partner) in zip(wanted, carries):
        outside = weight in below or (weight in beyond and _carries(weight, top) <= cost)
        if structured and not outside and (weight not in beyond or cost <= 2 * reach + 8):
            chosen.append(spots[-1 - partner])
        elif weight in beyond:
            chosen.append(_past(spots, beyond[weight], -1, len(layout.sites)))
        elif weight in below:
            chosen.append(_past(spots[::-1], below[weight], 1, len(layout.sites)))
        else:
            chosen.append(spots[-1 - _nearest(rising, weight)])
    return Placement(axis, tuple(chosen))


def _carries(w: int, v: int) -> int:
    return (w + v) // math.gcd(w, v)


def _fewest_carries(rising: list[int], weight: int, reach: int) -> tuple[int, int]:
    first = min(max(bisect_left(rising, weight // reach) - 1, 0), len(rising) - 1)
    last = min(bisect_left(rising, weight * reach) + 1, len(rising))
    return min((_carries(weight, rising[k]), k) for k in range(first, last))


def _nearest(rising: list[int], weight: int) -> int:
    k = min(bisect_left(rising, weight), len(rising) - 1)
    return k - 1 if k and weight * weight < rising[k - 1] * rising[k] else k


def _past(spots: list[Spot], distance: int, default: int, sites: int) -> Spot:
    """A new site `distance` digits beyond `spots[0]`, keeping the spacing of the axis's digits."""
    gap = (spots[0][0] - spots[1][0] if len(spots) > 1 else 0) or default
    side = 1 if gap > 0 else -1
    site = spots[0][0] + distance * (gap - side)
    return min(max(site, 0), sites - 1), side, side * distance


def sort_digits(layout: Layout, names: Iterable[str]) -> Layout:
    """`layout` with the digits of each of `names` rising or falling along the train."""
    moves: dict[Digit, Digit] = {}
    for name in names:
        found = [digit for digit in site_order(layout) if digit.axis == name]
        places = [digit_places(layout)[digit][0] for digit in named_axes(layout)[name]]
        if places not in (sorted(places), sorted(places, reverse=True)):
            falling = sum(a > b for a, b in pairwise(places)) > len(places) / 2
            moves.update(zip(found, sorted(found, reverse=falling)))
    return relabel(layout, layout.axes, moves) if moves else layout


def interleave_by_weight(layout: Layout, names: Collection[str]) -> Layout:
    """`layout` with the digits of `names` taking turns by weight, and the other axes after them."""
    axes = [axis for axis in layout.axes if axis.name in names]
    ranked = sorted(
        (-w, k, d) for k, axis in enumerate(axes) for w, d in zip(digit_weights(axis), axis)
    )
    others = [[d for d in site if d.axis not in names] for site in layout.sites]
    return make_layout(layout.axes, [[digit] for _, _, digit in ranked] + others)
