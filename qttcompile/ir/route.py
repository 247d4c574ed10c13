"""The same array in another layout or factorization."""

from ..axes.layout import Layout, axis_sizes, digit_bases, named_axes
from ..axes.placement import sort_digits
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
