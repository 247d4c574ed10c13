"""A state or array made to fill a window, by NumPy's rules."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from torch import Tensor

from ...autodiff.algebra import gather
from ...autodiff.linear import linear
from ...axes.axis import Axis, rename_axis
from ...axes.layout import (
    Layout,
    default_layout,
    digit_bases,
    named_axes,
    rename_axes,
    restrict,
    site_dims,
)
from ...backend.arrays import from_numpy
from ...common.errors import LayoutError
from ...common.settings import settings
from ...ir.masks import zero_padding
from ...ir.route import route
from ...ir.steps.base import run_exactly
from ...tt.compress.exact import compress_exact
from ...tt.dense import contract, exact_cores
from ...tt.error import Error, worst
from ...tt.site_order import from_sites, to_sites
from ...tt.train import Train

_DENSE = 2**16  # up to this many points, another factorization is best reached through the array


def match_axes(given: Sequence[Axis], wanted: Sequence[Axis], what: str) -> dict[str, str]:
    """The name in `wanted` of each of `given` that is not broadcast.

    Axes pair up by name if the two have the same names and sizes, else by position from the last.
    """
    if {(a.name, a.size) for a in given} == {(a.name, a.size) for a in wanted}:
        return {axis.name: axis.name for axis in given if axis.size > 1}
    pairs = list(zip(reversed(given), reversed(wanted)))
    extra = given[: len(given) - len(pairs)]
    if any(a.size not in (1, b.size) for a, b in pairs) or any(a.size > 1 for a in extra):
        shapes = [tuple(axis.size for axis in axes) for axes in (given, wanted)]
        raise LayoutError(f"{what}: could not broadcast shape {shapes[0]} into shape {shapes[1]}")
    return {a.name: b.name for a, b in pairs if a.size > 1}


def array_axes(array: Tensor) -> list[Axis]:
    """Axes for an array, with names that match none of the user's."""
    return [rename_axis(axis, f"\x00{axis.name}") for axis in default_layout(array.shape).axes]


def broadcast_to(value: Tensor | tuple[Train, Layout], target: Layout, what: str) -> Train:
    """The train on `target` of an array, or of a state's train and layout."""
    axes = array_axes(value) if isinstance(value, Tensor) else value[1].axes
    names = match_axes(axes, target.axes, what)
    own = restrict(target, list(names.values()))
    if isinstance(value, Tensor):
        train = Train(from_array(value.reshape(own.shape), own))
    else:
        source = rename_axes(restrict(value[1], names), names)
        train = convert_layout(value[0].on_sites(site_dims(source)), source, own)
    return train if own == target else zero_padding(repeat_axes(train, own, target), target)


def repeat_axes(train: Train, own: Layout, target: Layout) -> Train:
    """A state on `own`, repeated along the other axes of `target` and over their padding."""
    bases, names = digit_bases(target), named_axes(own)
    dims, indices = [], []
    for site in target.sites:
        shape, whole = [bases[d] if d.axis in names else 1 for d in site], [bases[d] for d in site]
        dims.append(math.prod(shape))
        index = np.broadcast_to(np.arange(dims[-1]).reshape(shape), whole)
        indices.append(None if shape == whole else from_numpy(index.flatten()))
    return gather(train.on_sites(dims), indices)


def from_array(array: Tensor, layout: Layout) -> list[Tensor]:
    """The cores of a dense array, with every entry kept."""
    return compress_exact(exact_cores(to_sites(array.clone(), layout), site_dims(layout)))


def through_array(
    train: Train, source: Layout, target: Layout, move: Callable[[Tensor, Layout, Layout], Tensor]
) -> Train:
    """A small train on another layout. `move` rearranges its array, and undoes that in reverse."""

    def convert(old: Layout, new: Layout) -> Callable[[Train], Train]:
        return lambda t: Train(
            from_array(move(from_sites(contract(t.plain()), old), old, new), new)
        )

    return linear(convert(source, target), convert(target, source), train)


def _transposed(array: Tensor, old: Layout, new: Layout) -> Tensor:
    order = [list(named_axes(old)).index(axis.name) - len(old.axes) for axis in new.axes]
    return array.movedim(order, list(range(-len(order), 0)))


def convert_layout(train: Train, source: Layout, target: Layout) -> Train:
    """The same array on `target`, with one number for the rounding error that is made."""
    refactored = any(axis != named_axes(source)[axis.name] for axis in target.axes)
    if refactored and math.prod(site_dims(source)) <= _DENSE:
        return through_array(train, source, target, _transposed)
    result = run_exactly(route(source, target, settings.rank_limit), train, site_dims(target))
    return result.with_error(Error(worst(result.error.roundoff)))
