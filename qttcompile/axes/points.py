"""Lists of points of an array, and the values that the sites have there."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..common.errors import IndexingError
from .axis import digit_weights, padded_size
from .layout import Layout, check_point, digit_bases


def as_points(points: Any, layout: Layout, what: str) -> list[NDArray[Any]]:
    """Checked indices for each axis: int64, or Python ints where that is too small."""
    if hasattr(points, "requires_grad"):  # a tensor; this layer does not import torch
        points = points.numpy(force=True)
    ndim = len(layout.axes)
    if not (isinstance(points, np.ndarray) and points.dtype.kind == "i" and points.ndim):
        if (
            isinstance(points, str)
            or not isinstance(points, Iterable)
            or getattr(points, "ndim", 1) == 0
        ):
            raise IndexingError(f"{what}: expected a list of index tuples, got {points!r}")
        rows = [check_point(layout, point, what) for point in points]
        points = np.array(rows, dtype=object).reshape(len(rows), ndim)
    elif points.ndim == 1 == ndim:
        points = points[:, None]
    if points.shape[1:] != (ndim,):
        raise IndexingError(f"{what}: expected indices of shape (k, {ndim}), got {points.shape}")
    columns = []
    for axis, column in zip(layout.axes, points.T):
        column = column.astype(np.int64 if padded_size(axis) < 2**63 else object)
        wrong = (column < -axis.size) | (column >= axis.size)
        if wrong.any():
            check_point(layout, points[np.argmax(wrong)].tolist(), what)
        columns.append(column % axis.size)
    return columns


def site_values(columns: list[NDArray[Any]], layout: Layout, count: int) -> list[NDArray[Any]]:
    """The value that each site has at each of `count` points."""
    digits = {}
    for axis, column in zip(layout.axes, columns):
        for digit, weight, base in zip(axis, digit_weights(axis), axis.bases):
            digits[digit] = (column // weight % base).astype(np.int64)
    values = []
    for site in layout.sites:
        value = np.zeros(count, np.int64)
        for digit in site:
            value = value * digit_bases(layout)[digit] + digits[digit]
        values.append(value)
    return values
