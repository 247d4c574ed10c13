"""A state or array made to fill a window, by NumPy's rules."""

import math
from collections.abc import Sequence

from torch import Tensor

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
from ...common.errors import LayoutError
from ...common.settings import settings
from ...ir.masks import zero_padding
from ...ir.route import route
from ...ir.steps.base import run_exactly
from ...tt.compress.exact import compress_exact
from ...tt.cores import Cores, fit_sites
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


def broadcast_cores(
    value: Tensor | tuple[Cores, Layout], target: Layout, what: str
) -> list[Tensor]:
    """The cores on `target` of an array, or of a state's cores and layout."""
    axes = array_axes(value) if isinstance(value, Tensor) else value[1].axes
    names = match_axes(axes, target.axes, what)
    own = restrict(target, list(names.values()))
    if isinstance(value, Tensor):
        cores = from_array(value.reshape(own.shape), own)
    else:
        source = rename_axes(restrict(value[1], names), names)
        cores = list(convert_layout(Train(value[0]).on_sites(site_dims(source)), source, own).cores)
    wide = repeat_cores(cores, own, target)
    return wide if own == target else list(zero_padding(Train(wide), target).cores)


def repeat_cores(cores: Cores, own: Layout, target: Layout) -> list[Tensor]:
    """A state on `own`, repeated along the other axes of `target` and over their padding."""
    shapes = [
        [digit_bases(target)[d] if d.axis in named_axes(own) else 1 for d in s]
        for s in target.sites
    ]
    cores = fit_sites(cores, [math.prod(shape) for shape in shapes])
    return [
        core.reshape(-1, *shape, core.shape[-1])
        .expand(-1, *[digit_bases(target)[d] for d in site], -1)
        .reshape(*core.shape[:-2], -1, core.shape[-1])
        for core, shape, site in zip(cores, shapes, target.sites)
    ]


def from_array(array: Tensor, layout: Layout) -> list[Tensor]:
    """The cores of a dense array, with every entry kept."""
    return compress_exact(exact_cores(to_sites(array.clone(), layout), site_dims(layout)))


def convert_layout(train: Train, source: Layout, target: Layout) -> Train:
    """The same array on `target`, with one number for the rounding error that is made."""
    refactored = any(axis != named_axes(source)[axis.name] for axis in target.axes)
    if refactored and math.prod(site_dims(source)) <= _DENSE:
        order = [
            list(named_axes(source)).index(axis.name) - len(source.axes) for axis in target.axes
        ]
        array = from_sites(contract(train.plain()), source)
        return Train(from_array(array.movedim(order, list(range(-len(order), 0))), target))
    result = run_exactly(route(source, target, settings.rank_limit), train, site_dims(target))
    return result.with_error(Error(worst(result.error.roundoff)))
