"""What all of a state's methods build on: cores with a layout."""

from collections.abc import Sequence
from typing import Any, Self, TypeVar

from ..autodiff.algebra import select, stack
from ..axes.axis import Axis, find_axis
from ..axes.layout import Layout, named_axes
from ..backend.arrays import common_dtype
from ..common.arguments import integer, sequence
from ..common.errors import IndexingError, InputError, InputTypeError
from ..tt.propagation import keep
from ..tt.train import Train
from .wrapper import TrainWrapper, train_of


class StateBase(TrainWrapper):
    """The base of `State`, whose methods are grouped by topic in classes between the two."""

    _layout: Layout

    @classmethod
    def _new(cls, train: Train, layout: Layout) -> Self:
        raise NotImplementedError

    @property
    def layout(self) -> Layout:
        """The axes, and which of their digits each core holds.

        Example:
            >>> qtt.State.from_dense([1, 2, 3]).layout
            Layout.serial(Axis('x', 3))
        """
        return self._layout

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `to_dense()`. A batch's starts with the number of members.

        Example:
            >>> qtt.State.from_dense(torch.ones(2, 3)).shape
            (2, 3)
        """
        return (*self._train.batch, *self._layout.shape)

    @property
    def ndim(self) -> int:
        """The length of `shape`, which counts a batch's leading dimension.

        Example:
            >>> qtt.State.from_dense([[1, 2], [3, 4]]).ndim
            2
        """
        return len(self.shape)


S = TypeVar("S", bound=StateBase)


def new_like(state: S, train: Train, layout: Layout | None = None) -> S:
    """A state of a train whose errors have been carried; by default on the layout of `state`."""
    return state._new(train, layout or state.layout)


def derive(state: S, train: Train, layout: Layout | None = None) -> S:
    """A state that was computed from `state` and magnifies no error; by default on its layout."""
    return new_like(state, keep(train, train_of(state)), layout)


def is_state(value: Any) -> bool:
    """Whether `value` is a state."""
    return isinstance(value, StateBase)


def batch_shape(state: StateBase) -> tuple[int, ...]:
    """`(members,)` for a batch, and otherwise `()`."""
    return train_of(state).batch


def member(state: S, number: int) -> S:
    """One of a batch. A single state, or a batch of one, stands for every member."""
    if not (batch := batch_shape(state)):
        return state
    return derive(state, select(train_of(state), number % batch[0]))


def members(state: S) -> list[S]:
    """The members of a batch, or else the state alone."""
    return [member(state, k) for k in range(max(batch_shape(state), default=1))]


def join_members(states: Sequence[S]) -> S:
    """A batch of states that have one layout. It has the worst of their errors."""
    dtype = common_dtype(state.dtype for state in states)
    batch = stack([train_of(state).to(dtype) for state in states])
    return new_like(states[0], keep(batch, *map(train_of, states)))


def check_states(values: Sequence[Any], what: str) -> None:
    """Refuse anything but one or more states."""
    if not values:
        raise InputError(f"{what}: expected one or more states")
    for value in values:
        if not isinstance(value, StateBase):
            raise InputTypeError(
                f"{what}: expected a State, got {type(value).__name__}. "
                "Convert an array with State.from_dense(array, state.layout)."
            )


def check_values(state: StateBase, what: str) -> None:
    """Refuse a state whose values cannot be read."""
    if not train_of(state).has_values:
        raise InputError(
            f"{what} reads values, which a trace and the meta device lack. Use another device."
        )


def find_axes(state: StateBase, axis: Any, what: str) -> list[str | None]:
    """The names of the axes that `axis` gives by name or position; None is a batch's dimension."""
    names = [*[None] * len(batch_shape(state)), *named_axes(state.layout)]
    found: list[str | None] = []
    for item in sequence(axis, what) if isinstance(axis, tuple | list) else [axis]:
        if isinstance(item, str | Axis):
            name = item if isinstance(item, str) else item.name
            found.append(find_axis(named_axes(state.layout), name, what).name)
        elif -len(names) <= (position := integer(item, f"{what}: axis")) < len(names):
            found.append(names[position])
        else:
            raise IndexingError(f"{what}: axis {item} is out of bounds for shape {state.shape}")
    if len(set(found)) < len(found):
        raise InputError(f"{what}: axis={axis!r} names an axis twice")
    return found
