"""Which digits sit on which site of a train."""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import Any

from ..common.arguments import integer, sequence
from ..common.errors import IndexingError, InputTypeError, LayoutError
from ..common.settings import check_limit
from .axis import Axis, Digit, as_digit, by_name, find_digit, rename_axis

Site = tuple[Digit, ...]


@dataclass(frozen=True, init=False, repr=False)
class Layout:
    """Axes, and the digits on each site of a train.

    The layout decides the ranks, but it never changes what an array means.

    Args:
        axes: The axes, in the dense array's order.
        sites: A list of digits for each site, which together name every digit once. A site's
            digits are flattened in row-major order.

    Raises:
        LayoutError: If two axes share a name, or a digit is unknown, missing or repeated.

    Example:
        >>> x = qtt.Axis("x", 8)
        >>> qtt.Layout([x], [[x[2]], [x[0], x[1]]]).sites
        ((('x', 2),), (('x', 0), ('x', 1)))
    """

    axes: tuple[Axis, ...]
    sites: tuple[Site, ...]

    def __init__(self, axes: Iterable[Axis], sites: Iterable[Iterable[Any]]) -> None:
        named = by_name(_as_axes((axes,)), "Layout")
        placed = tuple(_site(named, site) for site in sequence(sites, "Layout: sites"))
        if named and not all(placed):
            raise LayoutError("Layout: every site needs at least one digit")
        uses = Counter(digit for site in placed for digit in site)
        for digit in (digit for axis in named.values() for digit in axis):
            if uses[digit] != 1:
                raise LayoutError(
                    f"Layout: every digit must appear once, but {digit} appears {uses[digit]} times"
                )
        self._fill(named.values(), placed)

    def _fill(self, axes: Iterable[Axis], sites: Iterable[Sequence[Digit]]) -> None:
        object.__setattr__(self, "axes", tuple(axes))
        # A scalar has no digits, but its train still has one site.
        object.__setattr__(self, "sites", tuple([tuple(s) for s in sites if s]) or ((),))
        largest = max(self._dims)
        check_limit("site_limit", largest, "a site has {} values", "Put fewer digits on it")

    @classmethod
    def serial(cls, *axes: Axis) -> "Layout":
        """One axis after another: x0 x1 y0 y1.

        Args:
            *axes: The axes, in the dense array's order.

        Returns:
            A layout that suits products of functions of one axis each.

        Raises:
            LayoutError: If two axes share a name.

        Example:
            >>> qtt.Layout.serial(qtt.Axis("x", 4), qtt.Axis("y", 4)).sites
            ((('x', 0),), (('x', 1),), (('y', 0),), (('y', 1),))
        """
        listed = by_name(_as_axes(axes), "Layout.serial").values()
        return make_layout(listed, [(digit,) for axis in listed for digit in axis])

    @classmethod
    def interleaved(cls, *axes: Axis) -> "Layout":
        """The axes take turns: x0 y0 x1 y1.

        Args:
            *axes: The axes, in the dense array's order.

        Returns:
            A layout that suits fields whose axes are coupled scale by scale.

        Raises:
            LayoutError: If two axes share a name.

        Example:
            >>> qtt.Layout.interleaved(qtt.Axis("x", 4), qtt.Axis("y", 4)).sites
            ((('x', 0),), (('y', 0),), (('x', 1),), (('y', 1),))
        """
        listed = by_name(_as_axes(axes), "Layout.interleaved").values()
        return make_layout(listed, [(d,) for level in zip_longest(*listed) for d in level if d])

    @classmethod
    def fused(cls, *axes: Axis) -> "Layout":
        """One digit of every axis on each site: (x0 y0)(x1 y1).

        Args:
            *axes: The axes, in the dense array's order.

        Returns:
            A layout like the interleaved one, on fewer and larger sites.

        Raises:
            LayoutError: If two axes share a name.
            LimitError: If a site would pass `settings.site_limit`.

        Example:
            >>> qtt.Layout.fused(qtt.Axis("x", 4), qtt.Axis("y", 4)).sites
            ((('x', 0), ('y', 0)), (('x', 1), ('y', 1)))
        """
        listed = by_name(_as_axes(axes), "Layout.fused").values()
        return make_layout(listed, [[d for d in level if d] for level in zip_longest(*listed)])

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense array.

        Example:
            >>> qtt.Layout.fused(qtt.Axis("x", 4), qtt.Axis("y", 11)).shape
            (4, 11)
        """
        return tuple(axis.size for axis in self.axes)

    @cached_property
    def _named(self) -> dict[str, Axis]:
        return {axis.name: axis for axis in self.axes}

    @cached_property
    def _bases(self) -> dict[Digit, int]:
        return {d: b for axis in self.axes for d, b in zip(tuple(axis), axis.bases)}

    @cached_property
    def _dims(self) -> tuple[int, ...]:
        bases = self._bases
        return tuple([math.prod([bases[d] for d in site]) for site in self.sites])

    @cached_property
    def _digits(self) -> tuple[Digit, ...]:
        return tuple([digit for site in self.sites for digit in site])

    @cached_property
    def _where(self) -> dict[Digit, tuple[int, int]]:
        return {d: (s, p) for s, site in enumerate(self.sites) for p, d in enumerate(site)}

    def __repr__(self) -> str:
        axes = ", ".join(map(repr, self.axes))
        if self == Layout.serial(*self.axes):
            return f"Layout.serial({axes})"
        if self == Layout.interleaved(*self.axes):
            return f"Layout.interleaved({axes})"
        levels = zip_longest(*self.axes)
        if self.sites == tuple(tuple(d for d in level if d) for level in levels):
            return f"Layout.fused({axes})"
        return f"Layout([{axes}], {[list(site) for site in self.sites]})"


def make_layout(axes: Iterable[Axis], sites: Iterable[Sequence[Digit]]) -> Layout:
    """A layout without the check that every digit appears once. Empty sites are dropped."""
    layout = object.__new__(Layout)
    layout._fill(axes, sites)
    return layout


def named_axes(layout: Layout) -> dict[str, Axis]:
    """The axes by name."""
    return layout._named


def digit_bases(layout: Layout) -> dict[Digit, int]:
    """The base of each digit."""
    return layout._bases


def site_dims(layout: Layout) -> tuple[int, ...]:
    """The number of values of each site."""
    return layout._dims


def site_order(layout: Layout) -> tuple[Digit, ...]:
    """All digits, from the train's left end to its right."""
    return layout._digits


def digit_places(layout: Layout) -> dict[Digit, tuple[int, int]]:
    """Each digit's site, and its place on that site."""
    return layout._where


def axis_sizes(layout: Layout) -> dict[str, int]:
    """The size of each axis, by name."""
    return {axis.name: axis.size for axis in layout.axes}


def restrict(layout: Layout, names: Collection[str]) -> Layout:
    """The layout of some axes, with the others' digits taken out."""
    sites = [[d for d in site if d.axis in names] for site in layout.sites]
    return make_layout([axis for axis in layout.axes if axis.name in names], sites)


def relabel(layout: Layout, axes: Iterable[Axis], moves: Mapping[Digit, Digit]) -> Layout:
    """The same sites, read as other digits of other axes."""
    return make_layout(axes, [[moves.get(d, d) for d in site] for site in layout.sites])


def rename_axes(layout: Layout, names: Mapping[str, str]) -> Layout:
    """The same sites, with new names for some axes."""
    axes = [rename_axis(axis, names.get(axis.name, axis.name)) for axis in layout.axes]
    moves = {d: new[d.position] for old, new in zip(layout.axes, axes) for d in old}
    return relabel(layout, axes, moves)


def check_point(layout: Layout, index: Any, what: str) -> tuple[int, ...]:
    """A checked index tuple, with negative entries counted from the end."""
    listed = isinstance(index, tuple | list) or getattr(index, "ndim", 0) > 0
    entries = tuple(index) if listed else (index,)
    if len(entries) != len(layout.axes):
        raise IndexingError(f"{what}: expected {len(layout.axes)} indices, got {index!r}")
    return tuple(wrap_index(i, axis, what) for i, axis in zip(entries, layout.axes))


def _as_axes(axes: tuple[Any, ...]) -> tuple[Any, ...]:
    """Axes given one by one or as a single list."""
    if len(axes) == 1 and not isinstance(axes[0], Axis):
        return sequence(axes[0], "Layout: axes")
    return axes


def _site(axes: dict[str, Axis], site: Any) -> Site:
    digits = sequence(site, "Layout: a site")
    if digits and isinstance(digits[0], str):  # a lone digit stands for a site of one
        digits = (digits,)
    return tuple(find_digit(axes, as_digit(d, "Layout"), "Layout") for d in digits)


def wrap_index(index: Any, axis: Axis, what: str) -> int:
    """One index into `axis`, by NumPy's rules."""
    if not hasattr(index, "__index__"):
        raise IndexingError(f"{what}: an index must be an integer, got {index!r}")
    number = integer(index, f"{what}: an index")
    if not -axis.size <= number < axis.size:
        raise IndexingError(
            f"{what}: index {number} is out of bounds for axis {axis.name!r} with size {axis.size}"
        )
    return number % axis.size


def as_layout(value: Any, what: str) -> Layout:
    """A layout from a `Layout` or a lone `Axis`."""
    if isinstance(value, Layout):
        return value
    if isinstance(value, Axis):
        return Layout.serial(value)
    raise InputTypeError(
        f"{what}: expected a Layout or an Axis, got {value!r}. "
        "Combine several axes with Layout.interleaved(x, y), .serial or .fused."
    )


def default_layout(shape: Sequence[int]) -> Layout:
    """Interleaved axes called x, y, z, x3, x4 and so on."""
    names = ["xyz"[k] if k < 3 else f"x{k}" for k in range(len(shape))]
    return Layout.interleaved(*[Axis(name, size) for name, size in zip(names, shape)])
