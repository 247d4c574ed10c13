"""The caller's function, evaluated at points of a layout."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..axes.domain import Interval, intervals
from ..axes.layout import Layout, named_axes
from ..backend.arrays import Array, from_numpy, is_tracked, to_numpy
from ..backend.inputs import as_tensor
from ..common.errors import InputError, InputTypeError, warn_accuracy
from ..ir.masks import has_padding
from .argument import Argument, plain
from .environments import Environments
from .grid import SiteIndexer
from .memo import Memo, value_keys

BATCH = 2**20  # points in one call, which bounds the memory that f itself takes
READABLE = 2**22  # points up to which an array of all the values costs next to nothing


class Side(NamedTuple):
    """Partial points on one side of a bond, their weights, and their environments."""

    points: Array
    weights: Array
    vectors: Array


class Sampler(SiteIndexer):
    """Calls `f` with checked results, in double precision, and knows that the padding is zero."""

    discount = 4  # a sweep's own work makes its points this much dearer than those read in bulk

    def __init__(self, f: Callable[..., Any], layout: Layout, what: str) -> None:
        if not callable(f):
            raise InputTypeError(f"{what}: f must be a function, got {f!r:.80}")
        super().__init__(layout)
        self.f, self.what = f, what
        self.padded = has_padding(layout)
        self.total, self.calls = math.prod(layout.shape), 0  # points; those asked for so far
        self.single = self.complex = False  # whether f has ever returned such values
        self.memo = Memo()  # of `f`, by its arguments
        self.environments = {1: Environments([]), -1: Environments([])}  # by a sweep's direction

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the values so far."""
        precision = torch.float32 if self.single else torch.float64
        return precision.to_complex() if self.complex else precision

    def crossed(self, rows: Side, columns: Side, way: int, bond: int) -> Array:
        """The values `(columns, rows)` where two sets of partial points meet at a sweep's bond."""
        inputs = self.environments[way].crossed(rows.vectors, columns.vectors, bond)
        sums = columns.points.T[:, :, None] + rows.points.T[:, None]
        return self(sums.reshape(len(sums), -1).T, *inputs).reshape(sums.shape[1:])

    def hints(self, effort: int, generator: np.random.Generator) -> Array:
        """Points at which `f` is likely to have features; more of them for more `effort`."""
        return np.zeros((0, len(self.sizes)), self.integers)

    def features(
        self, count: int, floor: float, generator: np.random.Generator
    ) -> tuple[Array, Array]:
        """About `count` fresh points on narrow features above `floor`, and their shares."""
        return np.zeros((0, len(self.sizes)), self.integers), np.zeros(0)

    def __call__(self, points: Array, *inputs: Array) -> Array:
        """The values at `points`. `inputs` are the trains' own there, if they are known."""
        self.calls += len(points)
        if not self.padded:
            return self._inside(points, *inputs)
        inside = self.contains(points)
        values = self._inside(points[inside], *[a[inside] for a in inputs])
        found = np.zeros(len(points), values.dtype)
        found[inside] = values
        return found

    @property
    def affordable(self) -> float:
        """How many points `everywhere` would read for about what the calls so far have cost."""
        return self.calls * (self.discount if self.total <= READABLE else 1)

    def everywhere(self) -> Array:
        """The whole array. It is the last that is read, so its values are not remembered."""
        return self._read_all()

    def _read_all(self, *inputs: Array) -> Array:
        self.memo.closed, shape, found = True, self.layout.shape, []
        for k in range(0, self.total, BATCH):
            indices = np.unravel_index(np.arange(k, min(k + BATCH, self.total)), (*shape, 1))
            found.append(
                self._inside(np.array(indices)[:-1].T, *[a[k : k + BATCH] for a in inputs])
            )
        return np.concatenate(found).reshape(shape)

    def _inside(self, points: Array, *inputs: Array) -> Array:
        raise NotImplementedError

    def _checked(self, result: Any, count: int) -> Array:
        """What `f` returned for `count` points, in double precision."""
        values = to_numpy(as_tensor(result, f"{self.what}: the result of f", finite=False))
        if values.shape not in ((), (count,)):
            raise InputError(
                f"{self.what}: f must return one value for each point, so shape ({count},), "
                f"but returned shape {values.shape}"
            )
        self.single |= values.dtype.char in "fF"
        self.complex |= values.dtype.kind == "c"
        wide = np.empty(count, np.complex128 if self.complex else np.float64)
        wide[:] = values
        return wide


class CoordinateSampler(Sampler):
    """For a function of the indices or coordinates."""

    def __init__(self, f: Callable[..., Any], layout: Layout, domain: Any) -> None:
        super().__init__(f, layout, "State.from_function")
        self.spans = intervals(domain, layout, self.what)
        for axis, span in zip(layout.axes, self.spans):
            if span is None and axis.size > 2**63:
                raise InputError(
                    f"{self.what}: the indices of axis {axis.name!r} do not fit int64. "
                    f"Give it coordinates, as with domain={{{axis.name!r}: (0, 1)}}."
                )
        self.detached = False

    def _inside(self, points: Array, *inputs: Array) -> Array:
        if len(points) > BATCH:
            starts = range(0, len(points), BATCH)
            return np.concatenate([self._inside(points[k : k + BATCH]) for k in starts])
        arguments = self._arguments(points)
        keys = value_keys(arguments or [np.zeros(len(points))])
        return self.memo(keys, lambda new: self._evaluate(points, arguments, new))

    def _evaluate(self, points: Array, arguments: list[Array], new: Array) -> Array:
        """`f` at the points whose numbers are `new`. It gets copies, which it may change."""
        result = plain(self.f(*[from_numpy(a[new]).as_subclass(Argument) for a in arguments]))
        if isinstance(result, Tensor) and is_tracked([result]):
            if not self.detached:
                warn_accuracy(
                    f"{self.what} is not differentiable, so no gradient will reach f's parameters. "
                    "Call it under torch.no_grad(), or use State.from_dense, which is.",
                    UserWarning,
                )
            result, self.detached = result.detach(), True
        values = self._checked(result, len(new))
        if not np.isfinite(values).all():
            k = int(np.argmin(np.isfinite(values)))
            given = zip(named_axes(self.layout), arguments)
            where = ", ".join(f"{name}={column[new[k]]}" for name, column in given)
            raise InputError(
                f"{self.what}: f returned {values[k]} at {where}, index "
                f"{tuple(points[new[k]].tolist())}. Define it there, as with torch.where, or move "
                "the domain."
            )
        return values

    def _arguments(self, points: Array) -> list[Array]:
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
