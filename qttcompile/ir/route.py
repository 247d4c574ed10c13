"""The same array in another layout or factorization."""

from ..axes.axis import Axis
from ..axes.layout import Layout, axis_sizes, digit_bases, digit_places, make_layout, named_axes
from ..axes.placement import place, sort_digits
from ..common.errors import LayoutError
from ..tt.permutation import permutation
from .relation import old_and_new, on_axis, plain
from .steps.base import Step
from .steps.move import Move
from .steps.oversized import Oversized


def moves(source: Layout, target: Layout) -> list[Step]:
    """The move between layouts with the same digits, unless it changes nothing."""
    if source.sites == target.sites:
        return []
    move = permutation(source.sites, target.sites, digit_bases(source))
    return [] if move.solid(move.source) == move.solid(move.target) else [Move(move)]


def check_same_array(source: Layout, target: Layout, what: str) -> None:
    """Refuse layouts whose axes differ in name or size."""
    if axis_sizes(source) != axis_sizes(target):
        raise LayoutError(
            f"{what}: expected axes with the names and sizes {axis_sizes(target)}, "
            f"got {axis_sizes(source)}"
        )


def route(source: Layout, target: Layout, limit: int) -> list[Step]:
    """What takes a state from one layout to another of the same array."""
    found: list[Step] = []
    for axis in target.axes:
        old = named_axes(source)[axis.name]
        if old.bases != axis.bases:
            ordered = sort_digits(source, [axis.name])
            i, j = old_and_new(axis.name)
            structure = on_axis(ordered, limit, axis.name, i == j, axis)
            if structure.overflow:
                reason = (
                    f"{old!r} cannot be refactorized as {axis!r}: {structure.overflow}. Their "
                    "digits share too few factors; build both on the same Axis."
                )
                return [Oversized(reason)]
            found += moves(source, ordered) + plain(structure)[0]
            source = structure.layout
    return found + moves(source, target)


def refactored(layout: Layout, axis: Axis) -> Layout:
    """`layout` with `axis` for its namesake, whose digits' places the new ones take by weight."""
    ordered = sort_digits(layout, [axis.name])
    spots = dict(zip(axis, place(ordered, axis.name, axis).spots))
    keys = {digit: (k, 2 * side, order * abs(side), 0) for digit, (k, side, order) in spots.items()}
    places = [digit_places(ordered)[digit][0] for digit in named_axes(layout)[axis.name]]
    sign = 1 if places[0] <= places[-1] else -1
    sites = [((*key[:3], sign * digit.position), [digit]) for digit, key in keys.items()]
    for k, site in enumerate(ordered.sites):
        sites.append(((k, 1, 0, 0), [digit for digit in site if digit.axis != axis.name]))
    axes = [axis if other.name == axis.name else other for other in layout.axes]
    return make_layout(axes, [digits for _, digits in sorted(sites)])
