"""An array stored as a quantics tensor train."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from typing import Any, Self, cast

from torch import Tensor

from ..autodiff import algebra
from ..autodiff.products import round_train
from ..autodiff.values import to_vector
from ..axes.axis import Axis
from ..axes.layout import Layout, as_layout, axis_sizes
from ..backend.inputs import check_dense
from ..backend.precision import full_precision
from ..common.arguments import sequence
from ..common.errors import InputError, warn_accuracy
from ..ir.masks import zero_padding
from ..tt import measure
from ..tt.alarm import check_read
from ..tt.budget import Truncation, report, with_precision_guard
from ..tt.propagation import Source, carry, settle
from ..tt.site_order import from_sites
from ..tt.train import Train
from .adapters.protocols import Protocols
from .arithmetic.operators import Arithmetic
from .arithmetic.products import check_overlap
from .base import batch_shape, join_members, members
from .creation import inputs
from .creation.constructors import Constructors
from .shaping import indexing
from .shaping.align import check_operands, promote, to_layout
from .shaping.shapes import Shapes
from .statistics.reductions import Reductions
from .statistics.search import Search
from .wrapper import train_of, wrap


class State(Constructors, Arithmetic, Reductions, Search, Shapes, Protocols):
    """An array stored as a train of small tensors, its cores.

    Indexing, assignment, `+`, `-`, `*` and whole powers follow NumPy and truncate nothing; `round`
    does. Two states pair their axes by name. A batch of arrays has one more leading dimension on
    every core, and on `shape`.

    Args:
        cores: One array `(left, d, right)` for each site of `layout`.
        layout: The axes, and which of their digits each core holds.

    Raises:
        QTTError: If the cores do not fit each other or the layout, or hold NaN or inf.

    Example:
        >>> cores = [[[[1], [10]]], [[[1], [2]]]]
        >>> qtt.State(cores, qtt.Axis("x", 4)).to_dense().tolist()
        [1.0, 2.0, 10.0, 20.0]
    """

    def __init__(self, cores: Iterable[Any], layout: Layout | Axis) -> None:
        self._layout = as_layout(layout, "State")
        self._train = Train(inputs.from_cores(cores, self._layout))

    @classmethod
    def _new(cls, train: Train, layout: Layout) -> Self:
        return cast(Self, make_state(train, layout))

    @classmethod
    def stack(cls, states: Iterable[State]) -> State:
        """Join states into a batch.

        Args:
            states: They have the same axis names and sizes. Their ranks may differ.

        Returns:
            A batch in the first state's layout.

        Raises:
            QTTError: If there is no state, one is a batch, or their axes differ.

        Example:
            >>> s = qtt.State.full(qtt.Axis("x", 4), 1)
            >>> qtt.State.stack([s, 2 * s]).sum().tolist()
            [4.0, 8.0]
        """
        listed = sequence(states, "State.stack: states")
        if not listed or not all(isinstance(s, State) and not batch_shape(s) for s in listed):
            raise InputError("State.stack: expected one or more states, none of them a batch")
        check_operands(listed, "State.stack")
        moved = [to_layout(state, listed[0].layout, "State.stack") for state in listed]
        batch: State = join_members(moved)
        return batch

    def unbind(self) -> list[State]:
        """Take a batch apart.

        Returns:
            Its members.

        Raises:
            QTTError: If this state is not a batch.

        Example:
            >>> batch = qtt.State.from_dense(torch.ones(3, 4), qtt.Axis("x", 4))
            >>> [s.shape for s in batch.unbind()]
            [(4,), (4,), (4,)]
        """
        if not batch_shape(self):
            raise InputError("unbind: this state is not a batch. Make one with State.stack.")
        return members(self)

    @full_precision
    def to_dense(self) -> Tensor:
        """The whole array.

        Returns:
            A tensor of shape `shape`.

        Raises:
            LimitError: If it has more entries than `settings.dense_limit`.

        Example:
            >>> qtt.State.full(qtt.Axis("x", 3), 2).to_dense().tolist()
            [2.0, 2.0, 2.0]
        """
        check_dense(math.prod(self.shape), "to_dense")
        check_read(self._train, "to_dense", whole=True)
        train = self._train.with_error()  # it keeps an exponent that plain cores may not hold
        dense = from_sites(to_vector(self._train), self._layout)
        return measure.check_scale(dense, "to_dense", measure.norm, train)

    @full_precision
    def at(self, points: Any) -> Tensor:
        """The values at some points.

        Args:
            points: A list of index tuples, or an integer array `(count, axes)`. For one array
                for each axis, as `np.nonzero` gives, write `state[rows, columns]` instead.

        Returns:
            A tensor `(count,)`, or `(members, count)` for a batch.

        Raises:
            QTTError: If an index is out of bounds.

        Example:
            >>> qtt.State.from_dense([[1, 2], [3, 4]], tol=0).at([(0, 1), (1, 1)]).tolist()
            [2.0, 4.0]
        """
        if (
            isinstance(points, tuple)
            and len(points) == len(self._layout.axes)
            and any(getattr(part, "ndim", 0) and len(part) > 1 for part in points)
        ):
            warn_accuracy(
                "at reads each array in this tuple as one point. For one array for each axis, "
                "index with them, as in s[np.nonzero(mask)] or s[rows, columns]. If these are "
                "points, pass a list."
            )
        check_read(self._train, "at")
        return indexing.values_at(self._train, self._layout, points, "at")

    @full_precision
    def norm(self) -> Tensor:
        """The 2-norm.

        Returns:
            A real 0-d tensor, or one norm for each member of a batch.

        Example:
            >>> round(float(qtt.State.from_dense([3, 4]).norm()), 9)
            5.0
        """
        check_read(self._train, "norm")
        train = zero_padding(self._train, self._layout)
        return measure.check_scale(algebra.norm(train), "norm", measure.norm, train)

    @full_precision
    def inner(self, other: State) -> Tensor:
        """`sum(conj(self) * other)`.

        Args:
            other: A state with the same axis names and sizes, in any layout.

        Returns:
            A 0-d tensor, or one product for each member of a batch.

        Raises:
            QTTError: If the axes or the devices differ.

        Example:
            >>> float(qtt.State.from_dense([1, 2]).inner(qtt.State.from_dense([3, 4])))
            11.0
        """
        check_operands([self, other], "inner")
        check_read(self._train, "inner")
        check_read(other._train, "inner")
        first, second = promote([self, to_layout(other, self._layout, "inner")])
        pair = zero_padding(train_of(first), self._layout), train_of(second)
        check_overlap(value := algebra.inner(*pair), train_of(first), train_of(second), "inner")
        return measure.check_scale(value, "inner", measure.inner, *pair)

    @full_precision
    def round(self, tol: float | None = None, max_rank: int | None = None) -> State:
        """Lower the ranks. This does not round the values to decimals.

        Args:
            tol: The relative 2-norm error allowed; by default 1e-10, or 1e-5 in single precision.
            max_rank: A cap on the ranks.

        Returns:
            The state at the least ranks that keep the error within `tol`.

        Raises:
            QTTError: If `tol` is negative, or `max_rank` is less than 1.

        Example:
            >>> x = qtt.Axis("x", 16)
            >>> (qtt.State.sin(x) + qtt.State.cos(x)).round().ranks
            (2, 2, 2)
        """
        goal = Truncation.of(tol, max_rank, self.dtype)
        result = with_precision_guard(round_train, self._train, goal)
        source = Source(settle(self._train, result.log_norm))
        return make_state(carry(report(result, goal, "round"), [source]), self._layout)

    @full_precision
    def reorder(self, layout: Layout | Axis) -> State:
        """The same array with its digits in other places, or in other bases.

        Args:
            layout: It has the same axis names and sizes.

        Returns:
            A state on `layout`, with no error beyond rounding.

        Raises:
            QTTError: If the axes differ, or the ranks would pass `rank_limit`.

        Example:
            >>> s = qtt.State.from_dense(torch.eye(4))
            >>> s.reorder(qtt.Layout.serial(*s.layout.axes)).ranks
            (2, 4, 2)
        """
        return to_layout(copy.copy(self), as_layout(layout, "reorder"), "reorder")

    @full_precision
    def __getitem__(self, key: Any) -> Any:
        found = indexing.get(self._train, self._layout, key)
        if isinstance(found, Tensor):
            check_read(self._train, "indexing")
            return found
        return make_state(indexing.sliced(found[0], self._train, self.ndim, key), found[1])

    @full_precision
    def __setitem__(self, key: Any, value: Any) -> None:
        given = indexing.Value(value._train, value._layout) if isinstance(value, State) else value
        found = indexing.put(self._train, self._layout, key, given)
        others = [value._train] if isinstance(value, State) else []
        self._train = indexing.assigned(found, self._train, self._layout, key, *others)

    def __repr__(self) -> str:
        batch = f"batch={batch_shape(self)[0]}, " if batch_shape(self) else ""
        return (
            f"<State {batch}axes={axis_sizes(self._layout)}, sites={len(self._train)}, "
            f"max rank={max(self.ranks, default=1)}, {self.dtype}, {self.device}>"
        )


def make_state(train: Train, layout: Layout) -> State:
    """From a train known to fit `layout`."""
    state = object.__new__(State)
    state._layout = layout
    return wrap(state, train)
