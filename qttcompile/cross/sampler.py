"""The caller's function, evaluated at points of a layout.

Points are arrays `(count, axes)` of indices: int64, or Python ints where those are too small.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..axes.axis import digit_weights, padded_size
from ..axes.domain import Interval, intervals
from ..axes.layout import Layout, named_axes, site_dims
from ..axes.points import site_values
from ..backend.arrays import Array, from_numpy, to_numpy
from ..backend.inputs import as_tensor
from ..common.errors import InputError, InputTypeError
from ..ir.masks import has_padding

WHAT = "State.from_function"
_BATCH = 2**20  # points in one call, which bounds the memory that f itself takes


class Sampler:
    """Calls `f` with checked results, in double precision, and knows that the padding is zero."""

    def __init__(self, f: Callable[..., Any], layout: Layout, domain: Any) -> None:
        if not callable(f):
            raise InputTypeError(f"{WHAT}: f must be a function, got {f!r:.80}")
        self.f, self.layout, self.spans = f, layout, intervals(domain, layout, WHAT)
        for axis, span in zip(layout.axes, self.spans):
            if span is None and axis.size > 2**63:
                raise InputError(
                    f"{WHAT}: the indices of axis {axis.name!r} do not fit int64. "
                    f"Give it coordinates, as with domain={{{axis.name!r}: (0, 1)}}."
                )
        self.integers = object if any(padded_size(a) > 2**62 for a in layout.axes) else np.int64
        self.sizes = np.array(layout.shape, self.integers)
        self.padded = has_padding(layout)
        self.total, self.calls = math.prod(layout.shape), 0  # points; those evaluated so far
        self.single = self.complex = False  # whether f has ever returned such values

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the values so far."""
        precision = torch.float32 if self.single else torch.float64
        return precision.to_complex() if self.complex else precision

    @functools.cached_property
    def steps(self) -> list[Array]:
        """For each site, `(d, axes)`: what each of its values adds to a point."""
        number = {name: k for k, name in enumerate(named_axes(self.layout))}
        found = []
        for site, d in zip(self.layout.sites, site_dims(self.layout)):
            step, values = np.zeros((d, len(number)), self.integers), np.arange(d)
            for name, position in reversed(site):
                axis = named_axes(self.layout)[name]
                values, digit = np.divmod(values, axis.bases[position])
                step[:, number[name]] += digit.astype(self.integers) * digit_weights(axis)[position]
            found.append(step)
        return found

    def digits(self, points: Array) -> Array:
        """`(count, sites)`: the value of each site at each point."""
        return np.stack(site_values(list(points.T), self.layout, len(points))).T

    def points(self, digits: Array) -> Array:
        """The inverse of `digits`; a point on the padding becomes the nearest of the array's."""
        found = sum(step[values] for step, values in zip(self.steps, digits.T))
        return np.asarray(np.minimum(found, self.sizes - 1))

    def crossed(self, rows: Array, columns: Array) -> Array:
        """The values `(columns, rows)` at the sums of two sets of partial points."""
        points = (columns.T[:, :, None] + rows.T[:, None]).reshape(len(self.sizes), -1).T
        return self(points).reshape(len(columns), len(rows))

    def __call__(self, points: Array) -> Array:
        if not self.padded:
            return self._inside(points)
        inside = (points < self.sizes).all(1)
        found = self._inside(points[inside]) if inside.any() else np.zeros(0)
        values = np.zeros(len(points), found.dtype)
        values[inside] = found
        return values

    def _inside(self, points: Array) -> Array:
        if len(points) > _BATCH:
            starts = range(0, len(points), _BATCH)
            return np.concatenate([self._inside(points[k : k + _BATCH]) for k in starts])
        self.calls += len(points)
        result = self.f(*map(from_numpy, self._arguments(points)))
        if isinstance(result, Tensor) and result.requires_grad:
            result = result.detach()
        values = to_numpy(as_tensor(result, f"{WHAT}: the result of f", finite=False))
        if values.shape not in ((), (len(points),)):
            raise InputError(
                f"{WHAT}: f must return one value for each point, so shape ({len(points)},), "
                f"but returned shape {values.shape}"
            )
        self.single |= values.dtype.char in "fF"
        self.complex |= values.dtype.kind == "c"
        wide = np.empty(len(points), np.complex128 if self.complex else np.float64)
        wide[:] = values
        if not np.isfinite(wide).all():
            k = int(np.argmin(np.isfinite(wide)))
            given = zip(named_axes(self.layout), self._arguments(points[k : k + 1]))
            where = ", ".join(f"{name}={column[0]}" for name, column in given)
            raise InputError(
                f"{WHAT}: f returned {wide[k]} at {where}, index {tuple(points[k].tolist())}. "
                "Define it there, as with torch.where, or move the domain."
            )
        return wide

    def _arguments(self, points: Array) -> list[Array]:
        """Fresh arrays, so that `f` may change them."""
        return [
            index.astype(np.int64) if span is None else _coordinates(index, axis.size, span)
            for index, axis, span in zip(points.T, self.layout.axes, self.spans)
        ]


def _coordinates(index: Array, size: int, span: Interval) -> Array:
    lo, hi = span
    if size < 2**53 and abs(hi - lo) < 2.0**900:  # in this order, whole coordinates are exact
        found = lo + (hi - lo) * index.astype(np.float64) / size
    else:
        found = lo + (hi - lo) * (index / size).astype(np.float64)
    # The last points of a long axis would round to the end that the interval leaves out.
    return (np.minimum if lo < hi else np.maximum)(found, math.nextafter(hi, lo))
