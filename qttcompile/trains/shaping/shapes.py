"""The same entries under other axes: new names, the transpose, and new shapes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, Self

from ...axes.axis import Axis, by_name, find_axis, is_padded, rename_axis, small_factors
from ...axes.layout import (
    Layout,
    as_layout,
    default_layout,
    make_layout,
    named_axes,
    relabel,
    rename_axes,
    site_dims,
)
from ...backend.precision import full_precision
from ...common.arguments import integer
from ...common.errors import InputError, InputTypeError, LayoutError, LimitError
from ...tt.scaling import balance
from ..base import S, StateBase, batch_shape, derive
from ..wrapper import train_of
from .align import rebase_layout, to_layout
from .broadcast import through_array
from .indexing import is_index_array

_DENSE = 2**18  # up to this many points, digits that do not split are best regrouped in the array
_LARGEST_BASE = 1024  # a larger prime factor needs a rank past the default limit


class Shapes(StateBase):
    """None of these truncates."""

    def rename(self, mapping: Mapping[str, str]) -> Self:
        """The same array with new names for some axes.

        Args:
            mapping: From old names to new ones. Names may be exchanged.

        Returns:
            A state with the same cores.

        Raises:
            QTTError: If an old name is unknown, or two axes would have one name.

        Example:
            >>> qtt.State.from_dense([1, 2]).rename({"x": "t"}).layout
            Layout.serial(Axis('t', 2))
        """
        if not isinstance(mapping, Mapping):
            raise InputTypeError(
                f"rename: expected a mapping such as {{'x': 't'}}, got {mapping!r}"
            )
        names = {
            getattr(old, "name", old): getattr(new, "name", new) for old, new in mapping.items()
        }
        for name in names:
            find_axis(named_axes(self._layout), name, "rename")
        layout = rename_axes(self._layout, names)
        by_name(layout.axes, "rename")
        return derive(self, self._train, layout)

    @property
    def T(self) -> Self:
        """NumPy's transpose. The names keep their positions, so `s - s.T` is NumPy's too.

        Raises:
            QTTError: For a batch, whose leading dimension cannot move.

        Example:
            >>> qtt.State.from_dense([[1, 2], [3, 4]], tol=0).T.to_dense().tolist()
            [[1.0, 3.0], [2.0, 4.0]]
        """
        if batch_shape(self):
            raise InputError("T: a batch's leading dimension cannot move. Use unbind() first.")
        names = list(named_axes(self._layout))
        layout = rename_axes(self._layout, dict(zip(names, reversed(names))))
        return derive(self, self._train, make_layout(layout.axes[::-1], layout.sites))

    @full_precision
    def reshape(self, *shape: Any) -> Self:
        """The entries in row-major order under another shape. It is free where the digits split so.

        Args:
            *shape: Sizes, of which one may be -1, or a `Layout`. A batch's sizes start with its
                own. The axes keep their names if they are as many as before, and are otherwise
                called x, y, z, x3 and so on.

        Returns:
            A state of that shape.

        Raises:
            QTTError: If the number of points differs, or the ranks would pass `rank_limit`.

        Example:
            >>> qtt.State.delta(qtt.Axis("x", 2**40), 2**20 + 5).reshape(2**20, -1).argmax()
            (1, 5)
        """
        if len(shape) == 1 and isinstance(shape[0], Layout | Axis):
            target = as_layout(shape[0], "reshape")
            _check_size(self._layout.shape, target.shape)
            return to_layout(_regroup(self, target, True), target, "reshape")
        given = shape[0] if len(shape) == 1 and is_index_array(shape[0]) else shape
        sizes, batch = _complete(self.shape, given), batch_shape(self)
        if sizes[: len(batch)] != batch:
            raise LayoutError(f"reshape: the sizes of a batch must start with its own, {batch[0]}")
        target = default_layout(sizes[len(batch) :])
        if len(target.axes) == len(self._layout.axes):
            target = rename_axes(target, dict(zip(named_axes(target), named_axes(self._layout))))
        return _regroup(self, target, False)


def _check_size(old: Sequence[int], new: Sequence[int]) -> None:
    if math.prod(old) != math.prod(new) or min(new, default=1) < 1:
        raise LayoutError(f"reshape: cannot put an array of shape {old} into shape {new}")


def _complete(old: Sequence[int], given: Sequence[Any]) -> tuple[int, ...]:
    sizes = [integer(size, "reshape: a size") for size in given]
    if sizes.count(-1) == 1 and all(sizes) and not math.prod(old) % math.prod(sizes):
        sizes[sizes.index(-1)] = math.prod(old) // -math.prod(sizes)
    _check_size(old, tuple(sizes))
    return tuple(sizes)


def _blocks(old: Layout, new: Layout) -> Iterator[tuple[list[Axis], list[Axis]]]:
    """The shortest runs of old and of new axes of equal sizes. Axes of size 1 are in none."""
    sides = [[axis for axis in layout.axes[::-1] if axis.size > 1] for layout in (old, new)]
    while sides[0]:
        runs = [sides[0].pop()], [sides[1].pop()]
        while len(set(sizes := [math.prod(axis.size for axis in run) for run in runs])) > 1:
            shorter = sizes[0] > sizes[1]
            runs[shorter].append(sides[shorter].pop())
        yield runs


def _unpadded(axis: Axis) -> Axis:
    """The axis with digits that hold exactly its size, so that another's can go before them."""
    if not is_padded(axis):
        return axis
    bases, rest = small_factors(axis.size, _LARGEST_BASE)
    if rest > 1:
        raise LimitError(
            f"reshape: rows of {axis.size} points, a size with a large prime factor, need too "
            "high a rank. Pad or slice the array to a size whose factors are small."
        )
    return Axis(axis.name, bases=bases)


def _merge_axes(axes: Sequence[Axis]) -> Axis:
    bases = [base for axis in axes for base in axis.bases]
    return Axis(axes[0].name, math.prod(axis.size for axis in axes), bases)


def _split_axis(flat: Axis, axes: Sequence[Axis]) -> list[Axis]:
    """`axes`, with the digits of `flat` as far as those divide them."""
    spare, found = list(flat.bases), []
    for axis in axes[:0:-1]:
        size, low = axis.size, []
        for k in reversed(range(len(spare))):
            if (common := math.gcd(size, spare[k])) > 1:
                size, spare[k] = size // common, spare[k] // common
                low.append(common)
        high = _unpadded(Axis(axis.name, size)).bases if size > 1 else ()
        spare = spare if size == 1 else []
        found.append(Axis(axis.name, bases=(*high, *low[::-1])))
    bases = [base for base in spare if base > 1]
    return [Axis(axes[0].name, axes[0].size, bases or None), *reversed(found)]


def _splits_freely(old: list[Axis], new: list[Axis]) -> bool:
    """Whether the digits of the axes `old` end wherever one of `new` does."""
    if any(map(is_padded, old[1:])):
        return False
    bases, size = list(_merge_axes(old).bases), 1
    for axis in new[:0:-1]:
        while size < axis.size:
            size *= bases.pop()
        if size != axis.size:
            return False
        size = 1
    return True


def _regroup(state: S, target: Layout, same_bases: bool) -> S:
    """The state on the axes of `target`, with its digits where they are if that is possible."""
    hidden = {name: f"\0{name}" for name in named_axes(state.layout)}  # apart from the new names
    layout = rename_axes(state.layout, hidden)
    blocks = list(_blocks(layout, target))
    if math.prod(layout.shape) <= _DENSE and not all(_splits_freely(*b) for b in blocks):
        batch = batch_shape(state)
        found = through_array(
            train_of(state), layout, target, lambda a, _, new: a.reshape(*batch, *new.shape)
        )
        return derive(state, found, target)
    state = derive(state, train_of(state), layout)
    for old, new in blocks:
        old = [old[0], *map(_unpadded, old[1:])]
        for axis in old[1:]:
            state = _rebase(state, axis)
        flat = _merge_axes(old)
        new = [new[0], *map(_unpadded, new[1:])] if same_bases else _split_axis(flat, new)
        state = _relabel(state, old, [flat])
        wanted = rename_axis(_merge_axes(new), flat.name)
        state = _relabel(_rebase(state, wanted), [wanted], new)
    return with_unit_axes(state, list(named_axes(target)))


def _rebase(state: S, axis: Axis) -> S:
    return to_layout(state, rebase_layout(state.layout, axis), "reshape")


def _relabel(state: S, old: Sequence[Axis], new: Sequence[Axis]) -> S:
    """With the digits of the axes `old` read as those of `new`."""
    moves = dict(zip(*[[digit for axis in axes for digit in axis] for axes in (old, new)]))
    axes = [*[axis for axis in state.layout.axes if axis not in old], *new]
    return derive(state, train_of(state), relabel(state.layout, axes, moves))


def with_unit_axes(state: S, names: Sequence[str]) -> S:
    """The state with the axes `names`, in that order. Those that come or go have size 1."""
    known = named_axes(state.layout)
    for axis in known.values():
        if axis.name not in names and is_padded(axis):
            state = _rebase(state, Axis(axis.name, 1))
    new = [Axis(name, 1) for name in names if name not in known]
    sites = [[digit for digit in site if digit.axis in names] for site in state.layout.sites]
    axes = [known.get(name) or Axis(name, 1) for name in names]
    layout = make_layout(axes, [*sites, *map(list, new)])
    train = train_of(state).held_as(balance)
    return derive(state, train.on_sites(site_dims(layout)), layout)
