"""States brought to one layout, with their axes paired by name."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from itertools import pairwise

from torch import Tensor

from ...autodiff import algebra
from ...axes.axis import Axis, Digit, is_padded
from ...axes.layout import (
    Layout,
    axis_sizes,
    digit_bases,
    digit_places,
    make_layout,
    named_axes,
    restrict,
)
from ...axes.placement import sort_digits
from ...backend.arrays import common_dtype
from ...backend.inputs import check_device
from ...backend.precision import full_precision
from ...common.errors import LayoutError
from ...common.settings import settings
from ...factorizer.factorizer import in_range
from ...ir.masks import indicator, zero_padding
from ...ir.relation import old_and_new, on_axis
from ...ir.route import check_same_array
from ...tt.algebra import apply_mask
from ...tt.cores import Cores
from ...tt.train import Train
from ..base import S, batch_shape, check_states, derive
from ..wrapper import train_of
from .broadcast import convert_layout, repeat_axes

_SHARED_SITE = 4096  # values; past this, splitting a site costs less than working on it whole


def to_layout(state: S, layout: Layout, what: str) -> S:
    """The same array on `layout`."""
    if state.layout == layout:
        return state
    check_same_array(state.layout, layout, what)
    return _converted(state, layout)


@full_precision
def _converted(state: S, layout: Layout) -> S:
    return derive(state, convert_layout(train_of(state), state.layout, layout), layout)


def rebase_layout(layout: Layout, axis: Axis) -> Layout:
    """`layout` with the digits of `axis` in the places of those of its namesake."""
    if named_axes(layout)[axis.name] == axis:
        return layout
    i, j = old_and_new(axis.name)
    ordered = sort_digits(layout, [axis.name])
    return on_axis(ordered, settings.rank_limit, axis.name, i == j, axis).layout


def joint_layout(first: Layout, second: Layout, what: str) -> Layout:
    """The first's axes and then the second's others, on sites that keep both orders if they can."""
    sizes, others = axis_sizes(first), axis_sizes(second)
    if any(others.get(name, size) != size for name, size in sizes.items()):
        raise LayoutError(
            f"{what}: axes of one name must have equal sizes, got {sizes} and {others}. "
            "States pair by axis name; change one with rename."
        )
    if others.keys() <= sizes.keys():
        return first
    merged = second if sizes.keys() <= others.keys() else _merge_sites(first, second)
    return make_layout([named_axes(merged)[name] for name in sizes | others], merged.sites)


def _merge_sites(first: Layout, second: Layout) -> Layout:
    """The second's own digits go next to the shared digit that they follow."""
    for axis in first.axes:
        second = rebase_layout(second, axis) if axis.name in named_axes(second) else second
    places, bases = digit_places(first), digit_bases(first) | digit_bases(second)
    anchors = [places[d][0] for site in second.sites for d in site if d in places]
    step = -1 if sum((a > b) - (a < b) for a, b in pairwise(anchors)) > 0 else 1
    sites = [list(site) for site in first.sites]
    after: dict[int, list[list[Digit]]] = defaultdict(list)
    anchor = anchors[::step][0] - 1 if anchors else len(sites) - 1
    for site in second.sites[::step]:
        own = [d for d in site if d not in places]
        anchor = max((places[d][0] for d in site if d in places), default=anchor)
        if len(own) < len(site) and math.prod(map(bases.__getitem__, sites[anchor] + own)) <= (
            _SHARED_SITE
        ):
            sites[anchor] += own
        else:
            after[anchor].append(own)
    order = after[-1] + [site for k, own in enumerate(sites) for site in (own, *after[k])]
    return make_layout((named_axes(second) | named_axes(first)).values(), order)


def mask_axes(cores: Cores, layout: Layout, names: Collection[str]) -> list[Tensor]:
    """`cores` with exact zeros on the padding of some axes."""
    padded = [axis for axis in layout.axes if is_padded(axis)]
    chosen = [axis for axis in padded if axis.name in names]
    if chosen == padded:
        return list(zero_padding(Train(cores), layout).cores)
    return apply_mask(indicator(in_range(chosen), layout, False), cores) if chosen else list(cores)


def check_operands(states: Sequence[S], what: str) -> None:
    """Refuse what is not a state, two devices, and batches of two sizes."""
    check_states(states, what)
    for state in states[1:]:
        check_device(states[0].device, state.device, what)
    if len({batch_shape(state) for state in states} - {(), (1,)}) > 1:
        shapes = " and ".join(str(state.shape) for state in states)
        raise LayoutError(f"{what}: the batches differ in size: {shapes}")


def promote(states: Sequence[S]) -> list[S]:
    """The states in their common dtype."""
    dtype = common_dtype(state.dtype for state in states)
    return [state if state.dtype == dtype else state.to(dtype) for state in states]


def broadcast(states: Sequence[S], what: str, masked: bool = False) -> list[S]:
    """The states on their joint layout. Only `masked` keeps them off a new axis's padding."""
    check_operands(states, what)
    layout = states[0].layout
    if all(state.layout == layout for state in states[1:]):
        return list(states)
    for state in states[1:]:
        layout = joint_layout(layout, state.layout, what)
    found = []
    for state in states:
        own = restrict(layout, named_axes(state.layout))
        state = to_layout(state, own, what)
        if own != layout:
            train = repeat_axes(train_of(state), own, layout)
            new = [axis for axis in layout.axes if axis not in own.axes and is_padded(axis)]
            if masked and new:
                train = algebra.masked(train, indicator(in_range(new), layout, False))
            state = derive(state, train, layout)
        found.append(state)
    return found
