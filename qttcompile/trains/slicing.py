"""Reading and writing windows of a train, without loss."""

import math
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from torch import Tensor

from ..axes.axis import Axis
from ..axes.layout import Layout, named_axes, site_dims
from ..axes.placement import sort_digits
from ..axes.points import site_values
from ..axes.window import FEW_POINTS, Window, split_step, step_residue
from ..backend.arrays import from_numpy
from ..common.errors import LimitError
from ..common.settings import limiting_rank, rank_limit
from ..factorizer.factorizer import in_range
from ..factorizer.predicate import Predicate, all_of, any_of, index
from ..ir.masks import apply_mask, indicator
from ..ir.relation import old_and_new, on_axis
from ..ir.route import Route, followed, moves
from ..tt.algebra import direct_sum
from ..tt.compress.exact import compress_exact, merge
from ..tt.cores import Cores
from ..tt.dense import exact_cores
from ..tt.measure import entries
from ..tt.operators import adjoint
from ..tt.permute import Permutation
from ..tt.site_order import to_sites

Windows = Mapping[str, Window]
T = TypeVar("T")
_SCRAMBLED_RANK = 64  # past this, sorting the digits first is cheaper
_FEW_POINTS, _LARGE_RANK = 2**16, 128


def sliced_axes(axes: Mapping[str, Axis], windows: Windows) -> list[Axis]:
    """The axes that `windows` leave."""
    left = (split_step(a, windows[n])[-1][1] if n in windows else a for n, a in axes.items())
    return [axis for axis in left if axis]


def slicing(layout: Layout, windows: Windows) -> tuple[Route, Layout]:
    """The operators that read `windows`, one axis after another, and the layout that they leave."""
    path: Route = []
    for name in sorted(windows, key=lambda name: windows[name].size):
        if not windows[name].whole(named_axes(layout)[name]):
            for part, axis in split_step(named_axes(layout)[name], windows[name]):
                rule = _rule(named_axes(layout)[name], part)
                structure = on_axis(layout, name, rule, axis, part.step)
                path.append(structure.cores())
                layout = structure.layout
    return path, layout


def _rule(axis: Axis, part: Window) -> Predicate:
    i, j = old_and_new(axis.name)
    if part.drop:
        return i == part.start
    if part.size <= FEW_POINTS < step_residue(axis, part.step):  # listing them tracks no carries
        return any_of((j == k) & (i == part.start + part.step * k) for k in range(part.size))
    return i == part.start + part.step * j


def embedding(path: Route) -> Route:
    """What puts a window's values back in their places, with zeros around them."""
    return [s.reversed() if isinstance(s, Permutation) else adjoint(s) for s in reversed(path)]


def inside(windows: Windows) -> Predicate:
    """True at the points of `windows`."""
    parts = []
    for name, (start, step, size, _) in windows.items():
        i, (low, high) = index(name), sorted((start, start + step * (size - 1)))
        parts += [i == low] if size == 1 else [i >= low, i <= high]
        parts += [(i - low) % abs(step) == 0] * (abs(step) > 1)
    return all_of(parts)


def _somewhere(layout: Layout, windows: Windows, build: Callable[[Layout], T]) -> tuple[Layout, T]:
    """`build(layout)`, or where its digits are too scrambled for that, on sorted digits."""
    ordered = sort_digits(layout, windows)
    if ordered != layout:
        try:
            with limiting_rank(min(_SCRAMBLED_RANK, rank_limit())):
                return layout, build(layout)
        except LimitError:
            pass
    try:
        return ordered, build(ordered)
    except LimitError as error:
        raise LimitError(
            f"cannot index: {error}. A step with a large prime factor needs a high rank; read such "
            "points with state.at(points), or raise qtt.settings.rank_limit."
        ) from None


def read_windows(cores: Cores, layout: Layout, windows: Windows) -> tuple[list[Tensor], Layout]:
    """The state on `windows`, which name every axis."""
    steps = math.prod(step_residue(named_axes(layout)[name], w.step) for name, w in windows.items())
    awkward = steps > 1 and steps * max(8, *[core.shape[-1] for core in cores]) > _LARGE_RANK
    if awkward and math.prod(w.size for w in windows.values()) <= _FEW_POINTS:
        return _read_pointwise(cores, layout, windows)
    used, (path, result) = _somewhere(layout, windows, lambda where: slicing(where, windows))
    return followed(cores, moves(layout, used) + path, result)[0], result


def _read_pointwise(cores: Cores, layout: Layout, windows: Windows) -> tuple[list[Tensor], Layout]:
    """Few points far apart are cheaper to read one by one."""
    result = Layout.interleaved(*sliced_axes(named_axes(layout), windows))
    lines = [w.start + w.step * np.arange(w.size).astype(object) for w in windows.values()]
    columns = [grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")]
    values = site_values(columns, layout, len(columns[0]))
    dense = entries(cores, [from_numpy(value).to(cores[0].device) for value in values])
    vector = to_sites(dense.unflatten(-1, result.shape), result)
    return compress_exact(exact_cores(vector, site_dims(result))), result


def write_windows(
    cores: Cores, layout: Layout, windows: Windows, value: Tensor | Callable[[Layout], Cores]
) -> list[Tensor]:
    """The state with `windows` set to a number, or to the cores that `value` gives for a layout."""
    like, where = cores[0], inside(windows)

    def build(used: Layout) -> tuple[list[Tensor], list[Tensor]]:
        if isinstance(value, Tensor):
            first, *rest = (c.to(like.device, like.dtype) for c in indicator(where, used, False))
            new = [first * value, *rest]
        else:
            path, small = slicing(used, windows)
            new = followed(value(small), embedding(path), used)[0]
        return indicator(~where & in_range(used.axes), used, minimal=False), new

    used, (outside, new) = _somewhere(layout, windows, build)
    old = followed(cores, moves(layout, used), used)[0]
    # Merging keeps the mask's zeros exact, so assigning here again adds nothing to the ranks.
    result = compress_exact(direct_sum([apply_mask(outside, old), new]), merge)
    return followed(result, moves(used, layout), layout)[0]
