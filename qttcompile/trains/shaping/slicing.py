"""Reading and writing windows of a train, without loss."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from torch import Tensor

from ...autodiff.algebra import add, masked
from ...autodiff.values import read_points
from ...axes.axis import Axis
from ...axes.layout import Layout, named_axes, site_dims
from ...axes.placement import sort_digits
from ...axes.points import site_values
from ...axes.window import FEW_POINTS, Window, split_step, step_residue
from ...backend.arrays import from_numpy, to_device
from ...common.errors import LimitError
from ...common.settings import settings
from ...factorizer.factorizer import in_range
from ...factorizer.predicate import Predicate, all_of, any_of, index
from ...ir.masks import indicator, indicator_structure
from ...ir.relation import old_and_new, on_axis, plain
from ...ir.route import moves
from ...ir.steps.base import Lowered, Step, adjoint, run_exactly
from ...ir.steps.oversized import overflow
from ...tt.algebra import direct_sum
from ...tt.compress.exact import compress_exact
from ...tt.dense import exact_cores
from ...tt.measure import entries
from ...tt.site_order import to_sites
from ...tt.train import Train

Windows = Mapping[str, Window]
_SCRAMBLED_RANK = 64  # past this, sorting the digits first is cheaper
# Up to this many points, reading them one by one beats an operator that takes ranks past this.
_FEW_POINTS, _LARGE_RANK = 2**16, 128


def sliced_axes(axes: Mapping[str, Axis], windows: Windows) -> list[Axis]:
    """The axes that `windows` leave."""
    left = (split_step(a, windows[n])[-1][1] if n in windows else a for n, a in axes.items())
    return [axis for axis in left if axis]


def slicing(layout: Layout, windows: Windows, limit: int) -> Lowered:
    """The operators that read `windows`, one axis after another, and the layout that they leave."""
    path: list[Step] = []
    for name in sorted(windows, key=lambda name: windows[name].size):
        if not windows[name].whole(named_axes(layout)[name]):
            for part, axis in split_step(named_axes(layout)[name], windows[name]):
                rule = _rule(named_axes(layout)[name], part)
                steps, layout = plain(on_axis(layout, limit, name, rule, axis, part.step))
                path += steps
    return path, layout


def _rule(axis: Axis, part: Window) -> Predicate:
    i, j = old_and_new(axis.name)
    if part.drop:
        return i == part.start
    if part.size <= FEW_POINTS < step_residue(axis, part.step):  # listing them tracks no carries
        return any_of((j == k) & (i == part.start + part.step * k) for k in range(part.size))
    return i == part.start + part.step * j


def inside(windows: Windows) -> Predicate:
    """True at the points of `windows`."""
    parts = []
    for name, (start, step, size, _) in windows.items():
        i, (low, high) = index(name), sorted((start, start + step * (size - 1)))
        parts += [i == low] if size == 1 else [i >= low, i <= high]
        parts += [(i - low) % abs(step) == 0] * (abs(step) > 1)
    return all_of(parts)


def _workable(layout: Layout, windows: Windows, trouble: Callable[[Layout, int], str]) -> Layout:
    """`layout`, or where its digits are too scrambled to index, the same with sorted digits."""
    ordered = sort_digits(layout, windows)
    if ordered != layout and not trouble(layout, min(_SCRAMBLED_RANK, settings.rank_limit)):
        return layout
    if reason := trouble(ordered, settings.rank_limit):
        raise LimitError(
            f"cannot index: {reason}. A step with a large prime factor needs a high rank; read "
            "such points with state.at(points), or raise qtt.settings.rank_limit."
        )
    return ordered


def _follow(steps: Sequence[Step], train: Train, target: Layout) -> Train:
    return run_exactly(steps, train, site_dims(target)).with_error()


def read_windows(train: Train, layout: Layout, windows: Windows) -> tuple[Train, Layout]:
    """The state on `windows`, which name every axis."""
    steps = math.prod(step_residue(named_axes(layout)[name], w.step) for name, w in windows.items())
    awkward = steps > 1 and steps * max(8, train.rank) > _LARGE_RANK
    if awkward and math.prod(w.size for w in windows.values()) <= _FEW_POINTS:
        return _read_pointwise(train, layout, windows)
    build = functools.cache(lambda where, limit: slicing(where, windows, limit))
    used = _workable(layout, windows, lambda where, limit: overflow(build(where, limit)[0], limit))
    path, result = build(used, settings.rank_limit)
    return _follow(moves(layout, used) + path, train, result), result


def _read_pointwise(train: Train, layout: Layout, windows: Windows) -> tuple[Train, Layout]:
    """Few points far apart are cheaper to read one by one."""
    result = Layout.interleaved(*sliced_axes(named_axes(layout), windows))
    lines = [w.start + w.step * np.arange(w.size).astype(object) for w in windows.values()]
    columns = [grid.ravel() for grid in np.meshgrid(*lines, indexing="ij")]
    values = [from_numpy(v).to(train.device) for v in site_values(columns, layout, len(columns[0]))]
    dense = read_points(train, lambda cores: entries(cores, values), lambda: values)
    vector = to_sites(dense.unflatten(-1, result.shape), result)
    return Train(compress_exact(exact_cores(vector, site_dims(result)))), result


def write_windows(
    train: Train, layout: Layout, windows: Windows, value: Tensor | Callable[[Layout], Train]
) -> Train:
    """The state with `windows` set to a number, or to the train that `value` gives for a layout."""
    where = inside(windows)
    outside = ~where & in_range(layout.axes)

    def trouble(used: Layout, limit: int) -> str:
        path = [] if isinstance(value, Tensor) else slicing(used, windows, limit)[0]
        return overflow(path, limit) or indicator_structure(outside, used, limit, False).overflow

    used = _workable(layout, windows, trouble)
    if isinstance(value, Tensor):
        mask = [
            to_device(core, train.dtype, train.device) for core in indicator(where, used, False)
        ]
        new = Train([mask[0] * value, *mask[1:]])
    else:
        path, small = slicing(used, windows, settings.rank_limit)
        new = _follow(adjoint(path), value(small), used)
    old = masked(_follow(moves(layout, used), train, used), indicator(outside, used, False))
    # Without elimination the mask's zeros stay exact, so assigning here again adds no rank.
    both = add([old, new], lambda parts: Train(compress_exact(direct_sum(parts).cores, math.inf)))
    return _follow(moves(used, layout), both, layout)
