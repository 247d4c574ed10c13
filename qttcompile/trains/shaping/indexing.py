"""`state[key]`, `state[key] = value` and `state.at(points)`."""

import math
from collections.abc import Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from ...autodiff.algebra import select, stack
from ...autodiff.values import read_points
from ...axes.axis import Axis
from ...axes.layout import Layout, named_axes
from ...axes.points import as_points, site_values
from ...axes.window import Window, check_filled, expand_key, window
from ...backend.arrays import Array, common_dtype, from_numpy, to_device, to_numpy, with_complex
from ...backend.inputs import as_tensor, check_dense
from ...common.errors import IndexingError, LayoutError
from ...tt.cores import Cores
from ...tt.magnification import carry_part, carry_pieces
from ...tt.measure import check_scale, entries
from ...tt.propagation import log_entries
from ...tt.train import Train
from ..arithmetic.scalars import with_number
from .broadcast import array_axes, broadcast_to, match_axes
from .slicing import read_windows, sliced_axes, write_windows

_CHUNK = 2**22  # points times rank read at once


class Value(NamedTuple):
    """A state that is being assigned."""

    train: Train
    layout: Layout


def values_at(train: Train, layout: Layout, points: Any, what: str) -> Tensor:
    """The values at the caller's `points`."""
    columns = as_points(points, layout, what)
    count = len(columns[0]) if columns else len(points)
    read = partial(_read, layout, columns, count)

    def digits() -> list[Tensor]:
        return [from_numpy(v).to(train.device) for v in site_values(columns, layout, count)]

    return check_scale(read_points(train, read, digits), what, lambda t: read(t.plain()), train)


def _read(layout: Layout, columns: Sequence[Array], count: int, cores: Cores) -> Tensor:
    step = max(_CHUNK // max(core[..., 0, :].numel() for core in cores), 64)
    found = cores[0].new_empty(*cores[0].shape[:-3], count)
    for start in range(0, count, step):
        part = site_values(
            [c[start : start + step] for c in columns], layout, min(step, count - start)
        )
        found[..., start : start + step] = entries(
            cores, [from_numpy(v).to(found.device) for v in part]
        )
    return found


def is_index_array(value: Any) -> bool:
    """Whether `value` holds several indices."""
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def _gather(train: Train, layout: Layout, keys: tuple[Any, ...]) -> Tensor:
    """NumPy's indexing by integer arrays. A batch may take a slice or an array of members."""
    batch = train.batch
    whole = bool(batch) and isinstance(keys[0], slice)
    arrays = [_integer_array(key) for key in keys[whole:]]
    if len(keys) != len(batch) + len(layout.axes):
        raise IndexingError(
            f"indexing: an integer array needs one for every axis, so {len(layout.axes)}, after "
            "any batch's. Slice first, as in s[:, 3][rows], or use np.ix_ or s.at(points)."
        )
    try:
        shape = np.broadcast_shapes(*[array.shape for array in arrays])
    except ValueError:
        shapes = [array.shape for array in arrays]
        raise IndexingError(f"indexing: arrays of shapes {shapes} do not broadcast") from None
    check_dense(math.prod(shape), "indexing")
    columns = [np.broadcast_to(array, shape).ravel() for array in arrays]
    chosen = columns.pop(0) if batch and not whole else None
    points = np.stack(columns, 1) if columns else np.zeros((math.prod(shape), 0), np.int64)
    found = values_at(train, layout, points, "indexing")
    if chosen is not None:
        (numbers,) = as_points(chosen, Layout.serial(Axis("batch", batch[0])), "indexing")
        found = found.gather(0, from_numpy(numbers[None]).to(found.device))[0]
    elif whole:
        found = found[list(range(batch[0])[keys[0]])]
    return found.reshape((*found.shape[:-1], *shape))


def _integer_array(key: Any) -> Array:
    """As int64, or as Python's ints if they are too large for that."""
    array = to_numpy(key) if isinstance(key, Tensor) else key
    if not isinstance(array, np.ndarray):
        array = np.array(key, object)
    if array.dtype.kind == "i":
        return array.astype(np.int64)
    items = array.astype(object)
    if not all(isinstance(i, Integral) and not isinstance(i, bool) for i in items.flat):
        raise IndexingError(
            "indexing: with an array, every index must be an integer or an array of them. For a "
            "Boolean mask use s[np.nonzero(mask)] or the Mask gate; for a slice, slice first, as "
            "in s[:, 3][rows]. s.at(points) reads a list of points."
        )
    return items.astype(np.int64) if all(abs(i) < 2**63 for i in items.flat) else items


def _parsed(
    train: Train, layout: Layout, key: Any
) -> tuple[Axis | None, Window | None, dict[str, Window]]:
    """The batch as an axis and its window, if there is one, and the windows of the other axes."""
    batch = Axis("batch", train.batch[0]) if train.batch else None
    keys = expand_key(key, len(layout.axes) + bool(batch), "indexing")
    members = window(keys.pop(0), batch, "indexing") if batch else None
    return batch, members, {a.name: window(k, a, "indexing") for a, k in zip(layout.axes, keys)}


def _numbers(members: Window) -> list[int]:
    return [members.start + members.step * k for k in range(members.size)]


def get(train: Train, layout: Layout, key: Any) -> Tensor | tuple[Train, Layout]:
    """A tensor if `key` drops every axis or holds arrays, else the window's train and layout."""
    keys = key if isinstance(key, tuple) else (key,)
    if any(map(is_index_array, keys)):
        return _gather(train, layout, keys)
    batch, members, windows = _parsed(train, layout, key)
    if batch and members:
        check_filled(members, batch, "indexing")
        if not members.whole(batch):
            train = select(train, members.start if members.drop else _numbers(members))
    for axis in layout.axes:
        check_filled(windows[axis.name], axis, "indexing")
    if all(w.drop for w in windows.values()):
        return values_at(train, layout, [tuple(w.start for w in windows.values())], "indexing")[
            ..., 0
        ]
    return read_windows(train, layout, windows)


def sliced(result: Train, whole: Train, ndim: int, key: Any) -> Train:
    """`whole[key]` with its errors, which may lie evenly however faint the slice is."""
    members = expand_key(key, ndim, "indexing")[0] if whole.batch else ...
    return carry_part(result, whole, "slice", members=members)


def assigned(result: Train, old: Train, layout: Layout, key: Any, *values: Train) -> Train:
    """The result of an assignment with its errors. The old ones stay, if the large values go."""
    _, members, windows = _parsed(old, layout, key)
    count = math.prod(w.size for w in windows.values())
    is_all = count == math.prod(layout.shape) and (not members or (members.size,) == old.batch)
    filled = math.log2(max(count, 1)) / 2
    repeats = [(value, max(filled - log_entries(value), 0)) for value in values]
    return carry_pieces(result, [(old.with_error() if is_all else old, 0.0), *repeats])


def put(train: Train, layout: Layout, key: Any, value: Any) -> Train:
    """A new train with `value` at `key`, in the same precision, but complex if need be."""
    _, members, windows = _parsed(train, layout, key)
    given = value if isinstance(value, Value) else as_tensor(value, "assignment: the value")
    sizes = [w.size for w in windows.values() if not w.drop]
    if not all(sizes) or (members and not members.size):
        return train.with_error()
    if not members:
        return _put(train, layout, windows, given)
    trains = [select(train, k) for k in range(*train.batch)]
    for number, part in zip(_numbers(members), _shares(given, members, len(sizes))):
        trains[number] = _put(trains[number], layout, windows, part)
    dtype = common_dtype(each.dtype for each in trains)
    return stack([each.to(dtype) for each in trains])


def _shares(value: Tensor | Value, members: Window, ndim: int) -> list[Any]:
    """The part of `value` for each of the selected members of a batch."""
    parts: list[Any] = [value]
    if isinstance(value, Tensor) and value.ndim > ndim:
        parts = list(value)
    elif isinstance(value, Value) and value.train.batch:
        parts = [Value(select(value.train, k), value.layout) for k in range(*value.train.batch)]
    if len(parts) not in (1, members.size):
        raise LayoutError(f"assignment: cannot put {len(parts)} values in {members.size} members")
    return parts * (members.size // len(parts))


def _put(train: Train, layout: Layout, windows: dict[str, Window], value: Tensor | Value) -> Train:
    what = "assignment"
    if isinstance(value, Value) and value.train.batch:
        raise LayoutError(f"{what}: the value is a batch, but the state is not")
    if isinstance(value, Tensor) and not value.numel():
        raise LayoutError(f"{what}: the value is empty, but the selection is not")
    axes = array_axes(value) if isinstance(value, Tensor) else value.layout.axes
    match_axes(axes, sliced_axes(named_axes(layout), windows), what)
    if isinstance(value, Tensor) and value.numel() == 1:
        train, number = with_number(train, value.reshape(()), what)
        return write_windows(train, layout, windows, number)
    is_complex = (value if isinstance(value, Tensor) else value.train).dtype.is_complex
    train = train.to(with_complex(train.dtype, is_complex))
    convert = partial(to_device, dtype=train.dtype, device=train.device)
    if isinstance(value, Tensor):
        value = convert(value)
    else:
        value = Value(value.train.held_as(lambda cores: list(map(convert, cores))), value.layout)
    return write_windows(train, layout, windows, lambda small: broadcast_to(value, small, what))
