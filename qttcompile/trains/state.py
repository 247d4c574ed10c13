"""An array stored as a quantics tensor train."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

from torch import Tensor

from ..axes.axis import Axis
from ..axes.layout import Layout, as_layout, axis_sizes
from ..backend.arrays import common_dtype
from ..backend.inputs import as_number, check_dense, check_device, is_number
from ..backend.precision import full_precision
from ..backend.threads import one_host_thread
from ..common.arguments import sequence
from ..common.errors import InputError, InputTypeError, LayoutError
from ..cross.interpolate import cross_interpolate
from ..ir.masks import zero_padding
from ..ir.route import check_same_array
from ..tt import measure
from ..tt.algebra import hadamard, stack_cores
from ..tt.budget import Approximation, Truncation, despite_drift
from ..tt.cores import Cores, batch_of
from ..tt.dense import contract
from ..tt.rounding import round_cores
from ..tt.site_order import from_sites
from . import analytic, arithmetic, construct, indexing
from .broadcast import convert_layout
from .train import Train, cores_of, inherit, inherit_sum, with_cores

Domain = Mapping[str, tuple[float, float]] | None


class State(Train):
    """An array as cores `(left, d, right)`, one for each site of `layout`.

    A batch of arrays has one more leading dimension on every core, and on `shape`. Indexing,
    assignment and arithmetic follow NumPy and truncate nothing; `round` does.
    """

    def __init__(self, cores: Iterable[Any], layout: Layout | Axis) -> None:
        self._layout = as_layout(layout, "State")
        self._cores = construct.from_cores(cores, self._layout)

    @classmethod
    @full_precision
    def from_dense(
        cls,
        array: Any,
        layout: Layout | Axis | None = None,
        tol: float | None = None,
        max_rank: int | None = None,
    ) -> State:
        """From a tensor, NumPy array or nested list; one more leading dimension makes a batch.

        With no layout the axes are called x, y, z, x3, x4 and so on, and are interleaved.
        """
        return checked_state(
            *construct.from_dense(array, layout, tol, max_rank), "State.from_dense"
        )

    @classmethod
    @full_precision
    def from_function(
        cls,
        f: Callable[..., Any],
        layout: Layout | Axis,
        domain: Domain = None,
        tol: float | None = None,
        max_rank: int | None = None,
        pivots: Iterable[Any] | None = None,
    ) -> State:
        """By cross interpolation, from few samples of `f`.

        `f` gets one 1-D tensor for each axis: coordinates on the half-open `domain[name]`, or
        else int64 indices. `error` is sampled, so a narrow feature can be missed altogether:
        name its index in `pivots`.
        """
        where = as_layout(layout, "State.from_function")
        with one_host_thread:
            cores, error = cross_interpolate(f, where, domain, tol, max_rank, pivots)
        return make_state(cores, where, error)

    @classmethod
    def full(cls, layout: Layout | Axis, value: Any) -> State:
        """`value` everywhere. A tensor gives its dtype and device."""
        where = as_layout(layout, "State.full")
        return make_state(construct.full(where, as_number(value, "State.full: value")), where)

    @classmethod
    def delta(cls, layout: Layout | Axis, index: Any) -> State:
        """One at `index`, a tuple of ints, and zero elsewhere."""
        where = as_layout(layout, "State.delta")
        return make_state(construct.delta(where, index), where)

    @classmethod
    def exp(
        cls, layout: Layout | Axis, rate: Any = 1.0, offset: Any = 0.0, domain: Domain = None
    ) -> State:
        """`exp(rate * x + offset)`, for x the index or the coordinate on `domain`.

        With several axes, `rate` is a number for each, in order or by name.
        """
        where = as_layout(layout, "State.exp")
        return make_state(analytic.exponential(where, rate, offset, domain), where)

    @classmethod
    def sin(
        cls, layout: Layout | Axis, frequency: Any = 1.0, phase: Any = 0.0, domain: Domain = None
    ) -> State:
        """`sin(frequency * x + phase)`, with the arguments of `exp`."""
        where = as_layout(layout, "State.sin")
        return make_state(analytic.wave(where, frequency, phase, domain, "sin"), where)

    @classmethod
    def cos(
        cls, layout: Layout | Axis, frequency: Any = 1.0, phase: Any = 0.0, domain: Domain = None
    ) -> State:
        """`cos(frequency * x + phase)`, with the arguments of `exp`."""
        where = as_layout(layout, "State.cos")
        return make_state(analytic.wave(where, frequency, phase, domain, "cos"), where)

    @classmethod
    def polynomial(cls, layout: Layout | Axis, coefficients: Any, domain: Domain = None) -> State:
        """`sum(coefficients[k] * x**k)`; with several axes, one dimension of powers for each."""
        where = as_layout(layout, "State.polynomial")
        return make_state(analytic.polynomial(where, coefficients, domain), where)

    @classmethod
    def stack(cls, states: Iterable[State]) -> State:
        """A batch, in the first state's layout, from states whose ranks may differ."""
        listed = sequence(states, "State.stack: states")
        if not listed or not all(isinstance(s, State) and not batch_shape(s) for s in listed):
            raise InputError("State.stack: expected one or more states, none of them a batch")
        dtype = common_dtype(state.dtype for state in listed)
        members = [cores_of(listed[0]._align(state, "State.stack").to(dtype)) for state in listed]
        return inherit(make_state(stack_cores(members), listed[0].layout), *listed)

    def unbind(self) -> list[State]:
        """The members of a batch."""
        if not batch_shape(self):
            raise InputError("unbind: this state is not a batch. Make one with State.stack.")
        return [inherit(make_state(c, self._layout, self._error), self) for c in zip(*self._cores)]

    @property
    def layout(self) -> Layout:
        """The axes, and which of their digits each core holds."""
        return self._layout

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `to_dense()`."""
        return (*batch_shape(self), *self._layout.shape)

    @full_precision
    def to_dense(self) -> Tensor:
        """The whole array."""
        check_dense(math.prod(self.shape), "to_dense")
        return from_sites(contract(self._cores), self._layout)

    @full_precision
    def at(self, points: Any) -> Tensor:
        """The values at a list of index tuples, or at an integer tensor `(k, ndim)`."""
        return indexing.values_at(self._cores, self._layout, points, "at")

    @full_precision
    def sum(self) -> Tensor:
        """The sum of all entries; for a batch, of each member's."""
        return measure.total(zero_padding(self._cores, self._layout))

    @full_precision
    def norm(self) -> Tensor:
        """The 2-norm; for a batch, of each member."""
        return measure.norm(zero_padding(self._cores, self._layout))

    @full_precision
    def inner(self, other: State) -> Tensor:
        """`sum(conj(self) * other)`."""
        first, second = self._operands(other, "inner")
        return measure.inner(zero_padding(first, self._layout), second)

    @full_precision
    def round(self, tol: float | None = None, max_rank: int | None = None) -> State:
        """The state at the least ranks that keep the relative 2-norm error within `tol`."""
        goal = Truncation.of(tol, max_rank, self.dtype)
        result = despite_drift(round_cores, self._cores, goal)
        return inherit(checked_state(result, self._layout, goal, "round"), self)

    @full_precision
    def reorder(self, layout: Layout | Axis) -> State:
        """The same array in another layout or factorization; axes are matched by name."""
        target = as_layout(layout, "reorder")
        check_same_array(self._layout, target, "reorder")
        cores, error = convert_layout(self._cores, self._layout, target)
        return inherit(make_state(cores, target, error), self)

    def conj(self) -> State:
        """The complex conjugate."""
        return self._like([core.conj().resolve_conj() for core in self._cores])

    def _like(self, cores: Cores, *others: State) -> State:
        """A state on the same layout that was computed exactly from this one and `others`."""
        return inherit(make_state(cores, self._layout), self, *others)

    def _align(self, other: State, what: str) -> State:
        if not isinstance(other, State):
            raise InputTypeError(
                f"{what}: expected a State or a number, got {type(other).__name__}. "
                "Convert an array with State.from_dense(array, state.layout)."
            )
        check_same_array(other._layout, self._layout, what)
        check_device(self.device, other.device, what)
        return other if other._layout == self._layout else other.reorder(self._layout)

    def _operands(self, other: State, what: str) -> tuple[list[Tensor], list[Tensor]]:
        """Both states' cores, in this one's layout and a common dtype."""
        other = self._align(other, what)
        if len({batch_shape(self), batch_shape(other)} - {(), (1,)}) > 1:
            raise LayoutError(f"{what}: the batches differ in size: {self.shape} and {other.shape}")
        dtype = common_dtype([self.dtype, other.dtype])
        return [c.to(dtype) for c in self._cores], [c.to(dtype) for c in cores_of(other)]

    def _plus(self, other: Any, sign: int, what: str) -> State:
        if is_number(other):
            cores, number = arithmetic.with_number(self._cores, other, what)
            other = make_state(construct.full(self._layout, number), self._layout)
            both = cores, other.cores
        else:
            both = self._operands(other, what)
        return inherit_sum(make_state(arithmetic.add(*both, sign), self._layout), (self, other))

    def __add__(self, other: Any) -> State:
        return self._plus(other, 1, "+")

    def __sub__(self, other: Any) -> State:
        return self._plus(other, -1, "-")

    def __rsub__(self, other: Any) -> State:
        return (-self)._plus(other, 1, "-")

    def __neg__(self) -> State:
        return self._like([-self._cores[0], *self._cores[1:]])

    def __mul__(self, other: Any) -> State:
        if is_number(other):
            return self._like(arithmetic.scale(self._cores, other))
        return self._like(hadamard(*self._operands(other, "*")), other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> State:
        if not is_number(other):
            raise InputTypeError(f"/: a state divides only by a number, got {type(other).__name__}")
        return self._like(arithmetic.scale(self._cores, other, divide=True))

    @full_precision
    def __getitem__(self, key: Any) -> Any:
        found = indexing.get(self._cores, self._layout, key)
        return found if isinstance(found, Tensor) else inherit(make_state(*found), self)

    @full_precision
    def __setitem__(self, key: Any, value: Any) -> None:
        given = (
            indexing.Value(cores_of(value), value._layout) if isinstance(value, State) else value
        )
        cores = indexing.put(self._cores, self._layout, key, given)
        with_cores(inherit(self, self, *[value] * isinstance(value, State)), cores)

    def __iter__(self) -> NoReturn:
        raise InputTypeError(
            "a State is not iterable. Use to_dense(), at(points) or, for a batch, unbind()."
        )

    def __array__(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputTypeError("a State is not an array. Call to_dense() for one.")

    def __repr__(self) -> str:
        batch = f"batch={batch_shape(self)[0]}, " if batch_shape(self) else ""
        return (
            f"<State {batch}axes={axis_sizes(self._layout)}, sites={len(self._cores)}, "
            f"max rank={max(self.ranks, default=1)}, {self.dtype}, {self.device}>"
        )


def make_state(cores: Cores, layout: Layout, error: Tensor | float = 0.0) -> State:
    """From cores known to fit `layout`."""
    state = object.__new__(State)
    state._layout = layout
    return with_cores(state, cores, error)


def checked_state(result: Approximation, layout: Layout, goal: Truncation, what: str) -> State:
    """The state of `result`, after a warning if it misses `goal`."""
    return make_state(result.cores, layout, result.check(goal, what))


def batch_shape(state: State) -> tuple[int, ...]:
    """`(members,)` for a batch, and otherwise `()`."""
    return batch_of(state._cores)
