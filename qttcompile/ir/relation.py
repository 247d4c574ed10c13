"""The operator `b[j] = sum_i [predicate] a[i]` on a layout."""

import functools
from collections import defaultdict
from collections.abc import Sequence
from fractions import Fraction

from ..axes.axis import Axis, Digit, rename_axis
from ..axes.layout import Layout, digit_bases, make_layout, named_axes
from ..axes.placement import Placement, place
from ..factorizer.factorizer import in_range
from ..factorizer.formula import Bound
from ..factorizer.predicate import Expression, Predicate, axes_read, index, is_pure
from .steps.apply import Apply
from .steps.base import Lowered
from .steps.oversized import Oversized
from .wiring import HIDDEN, Slot, Structure, apply_weights, build_structure

_CACHED_ENTRIES = 2**18  # with 256 structures kept, this bounds the cache at half a gigabyte


def primed(name: str) -> str:
    """The name by which a predicate knows the new index of the axis `name`."""
    return f"{name}{HIDDEN}'"


def tap_name(name: str, role: str = "tap") -> str:
    """A name for an index that weights are summed over."""
    return f"{name}{HIDDEN}.{role}"


def primed_digit(digit: Digit) -> Digit:
    """The output's digit in the place of `digit`."""
    return Digit(primed(digit.axis), digit.position)


def old_and_new(name: str) -> tuple[Expression, Expression]:
    """An axis's index in the input and in the output."""
    return index(name), index(primed(name))


def replace_axes(
    axes: Sequence[Axis], inputs: Sequence[str], outputs: Sequence[Axis]
) -> list[Axis]:
    """`axes` with each input replaced by its output, or all by all at the place of the first."""
    if len(inputs) == len(outputs):
        new = dict(zip(inputs, outputs))
        return [new.get(axis.name, axis) for axis in axes]
    first = min((k for k, axis in enumerate(axes) if axis.name in inputs), default=len(axes))
    return [*axes[:first], *outputs, *[axis for axis in axes[first:] if axis.name not in inputs]]


def on_axis(
    layout: Layout,
    limit: int,
    name: str,
    predicate: Predicate,
    axis: Axis | None,
    scale: int | Fraction = 1,
    taps: tuple[Placement, ...] = (),
) -> Structure:
    """Replace the axis `name` by `axis`, one step of which is `scale` old steps, or by nothing."""
    outputs = (place(layout, name, axis, scale),) if axis else ()
    return relation(layout, limit, predicate, (name,), outputs, taps)


def relation(
    layout: Layout,
    limit: int,
    predicate: Predicate,
    inputs: tuple[str, ...],
    outputs: tuple[Placement, ...],
    taps: tuple[Placement, ...] = (),
) -> Structure:
    """Sum over `inputs`, leave `outputs`. Any other axis that `predicate` names is only read."""
    if not is_pure(predicate):
        return _relation(layout, predicate, inputs, outputs, taps, limit)
    structure = _cached(layout, predicate, inputs, outputs, taps, limit)
    if sum(site.values.numel() for site in structure.sites) > _CACHED_ENTRIES:
        _cached.cache_clear()  # keeps the cache's bytes bounded, not only its length
    return structure


def _relation(
    layout: Layout,
    predicate: Predicate,
    inputs: tuple[str, ...],
    outputs: tuple[Placement, ...],
    taps: tuple[Placement, ...],
    limit: int,
) -> Structure:
    hidden = [
        rename_axis(o.axis, primed(o.axis.name)) if o.axis.name in named_axes(layout) else o.axis
        for o in outputs
    ]
    # By spot: (order on the site, digit for the predicate, digit in the result).
    new: dict[tuple[int, ...], list[tuple[int, Digit, Digit]]] = defaultdict(list)
    weights: dict[tuple[int, ...], list[Digit]] = defaultdict(list)
    for k, site in enumerate(layout.sites):
        new[k, 0, 0] = [(p, d, d) for p, d in enumerate(site) if d.axis not in inputs]
    for placed, axis in zip(outputs, hidden):
        for (k, side, order), label, digit in zip(placed.spots, axis, placed.axis):
            new[k, side, order * abs(side)].append((order * (not side), label, digit))
    for placed in taps:
        for (k, side, order), digit in zip(placed.spots, placed.axis):
            weights[k, side, order * abs(side)].append(digit)
    slots, sites = [], []
    for spot in sorted({*new, *weights}):
        entries = sorted(new[spot], key=lambda entry: entry[0])
        into = () if spot[1] else layout.sites[spot[0]]
        slots.append(Slot(tuple([e[1] for e in entries]), into, tuple(weights[spot])))
        sites.append([entry[2] for entry in entries])
    named = {*inputs, *axes_read(predicate)}
    read = [axis for axis in layout.axes if axis.name in named]
    summed = [axis for axis in read if axis.name in inputs]
    axes = {axis.name: axis for axis in (*read, *hidden, *[placed.axis for placed in taps])}
    bound = Bound(predicate & in_range([*summed, *hidden]), axes)
    result = make_layout(replace_axes(layout.axes, inputs, [o.axis for o in outputs]), sites)
    return build_structure(slots, {**digit_bases(layout), **bound.bases}, result, limit, bound)


def plain(structure: Structure, lossless_only: bool = False) -> Lowered:
    """The step for a structure without taps, and the layout that it leaves."""
    if structure.overflow:
        return [Oversized(structure.overflow)], structure.layout
    return [Apply.of(apply_weights(structure.sites), 0, lossless_only)], structure.layout


_cached = functools.lru_cache(maxsize=256)(_relation)
