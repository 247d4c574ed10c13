"""States joined end to end."""

import math
from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

from ...autodiff.algebra import add
from ...axes.axis import Axis
from ...axes.layout import axis_sizes, make_layout, named_axes, site_dims
from ...axes.placement import sort_digits
from ...axes.resize import resize_axis
from ...backend.inputs import check_device
from ...backend.precision import full_precision
from ...common.arguments import sequence
from ...common.errors import InputError, LayoutError, LimitError
from ...common.settings import check_limit, settings
from ...ir.relation import old_and_new, on_axis, plain
from ...ir.steps.base import run_exactly
from ...tt.algebra import direct_sum
from ...tt.compress.exact import compress_exact
from ...tt.magnification import carry_pieces
from ...tt.train import Train
from ..base import S, batch_shape, check_states, derive, find_axes, join_members, members, new_like
from ..wrapper import train_of
from .align import promote, to_layout

_WHAT = "concatenate"
_COPIES = 5  # of the sum, while it is compressed


@full_precision
def concatenate(states: Iterable[S], axis: Any = 0) -> S:
    """`np.concatenate`, exactly.

    Args:
        states: They have the same axis names, and equal sizes on all other axes.
        axis: A name, or a position in the first state's `shape`.

    Returns:
        A state with the first one's order of axes.

    Raises:
        QTTError: If the shapes do not fit, or the ranks would pass `rank_limit`.

    Example:
        >>> x = qtt.Axis("x", 2**40)
        >>> qtt.concatenate([qtt.State.full(x, 1), qtt.State.delta(x, 0)], "x").shape == (2**41,)
        True
    """
    listed = sequence(states, f"{_WHAT}: states")
    check_states(listed, _WHAT)
    given: list[S] = promote(listed)
    if len(names := find_axes(given[0], axis, _WHAT)) != 1:
        raise InputError(f"{_WHAT}: expected one axis, got {axis!r}")
    name = names[0]
    shapes = [{None: batch_shape(s), **axis_sizes(s.layout)} for s in given]
    for state, shape in zip(given, shapes):
        check_device(given[0].device, state.device, _WHAT)
        if not shape.get(name) or {**shape, name: 0} != {**shapes[0], name: 0}:
            raise LayoutError(
                f"{_WHAT}: the axes must have the same names, and all but one the same sizes; "
                f"got {given[0]!r} and {state!r}"
            )
    if name is None:
        moved = [to_layout(state, given[0].layout, _WHAT) for state in given]
        return join_members([one for state in moved for one in members(state)])
    axes = [named_axes(state.layout)[name] for state in given]
    sizes = [axis.size for axis in axes]
    longest = sizes.index(max(sizes))  # its digits are the dearest to change
    joined = resize_axis(axes[longest], sum(sizes))
    parts = [_embed(s, joined, start) for s, start in zip(given, accumulate(sizes, initial=0))]
    host = parts[longest].layout
    layout = make_layout([named_axes(host)[n] for n in named_axes(given[0].layout)], host.sites)
    parts = [to_layout(part, layout, _WHAT) for part in parts]
    trains = [train_of(part) for part in parts]
    whole = add(trains, _join)
    return new_like(parts[0], carry_pieces(whole, [(train, 0.0) for train in trains]), layout)


def _join(parts: Sequence[Train]) -> Train:
    """The sum, by halves, so that no rank on the way is much above the result's."""
    if len(parts) > 2:
        parts = [_join(parts[: len(parts) // 2]), _join(parts[len(parts) // 2 :])]
    bonds = [1, *map(sum, zip(*[part.ranks for part in parts])), 1]
    entries = math.prod(parts[0].batch) * sum(map(math.prod, zip(bonds, parts[0].dims, bonds[1:])))
    size = _COPIES * entries * parts[0].dtype.itemsize
    check_limit("memory_limit", size, _WHAT + " needs {} bytes", "Join fewer parts, and round them")
    # Without elimination each part stays exactly zero where the others are.
    return Train(compress_exact(direct_sum(parts).cores, math.inf))


def _embed(state: S, axis: Axis, start: int) -> S:
    """The state on the longer `axis` from `start` on, with zeros around it."""
    state = to_layout(state, sort_digits(state.layout, [axis.name]), _WHAT)
    i, j = old_and_new(axis.name)
    structure = on_axis(state.layout, settings.rank_limit, axis.name, j == i + start, axis)
    if structure.overflow:
        raise LimitError(
            f"{_WHAT}: {structure.overflow}. The digits of the parts share too few factors; "
            "build them on axes with the same bases."
        )
    steps, layout = plain(structure)
    return derive(
        state, run_exactly(steps, train_of(state), site_dims(layout)).with_error(), layout
    )
