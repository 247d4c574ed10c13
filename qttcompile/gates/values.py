"""The arrays and trains that gates hold.

Constants are copied, so a gate never changes under its owner. What is being trained is held by
reference, so that an optimiser's step takes effect.
"""

import copy
import hashlib
from collections.abc import Hashable
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from ..axes.axis import Axis
from ..backend.arrays import Array, from_numpy, is_weight, to_numpy
from ..backend.inputs import as_number, as_tensor, is_number
from ..backend.transforms import is_transformed
from ..common.arguments import integer, sequence
from ..common.errors import InputError, InputTypeError
from ..factorizer.predicate import Predicate, is_pure
from ..trains.base import batch_shape
from ..trains.mpo import MPO
from ..trains.state import State
from ..trains.wrapper import TrainWrapper, cores_of, train_of, with_cores
from ..tt.alarm import check_read

T = TypeVar("T", bound=TrainWrapper)
Held = Array | Tensor  # a read-only constant, or a tensor that is being trained
_PRINTED = 20_000  # entries that a repr writes out


def is_trainable(value: Any) -> bool:
    """Whether `value` is, or has among its cores, a parameter or a tensor with a gradient."""
    if isinstance(value, TrainWrapper):
        return any(is_trainable(core) for core in cores_of(value))
    return isinstance(value, Tensor) and is_weight(value)


def _wide(tensor: Tensor) -> Array:
    if tensor.is_meta:
        raise InputError(
            "a gate's constants need values, which tensors on the meta device lack. "
            "Build the gate from CPU data, and move the compiled program."
        )
    return to_numpy(tensor).astype(np.complex128 if tensor.is_complex() else np.float64)


def hold_array(value: Any, what: str) -> Held:
    """A finite, non-empty array."""
    tensor = as_tensor(value, what)
    if not tensor.numel():
        raise InputError(f"{what} is empty")
    if is_trainable(value):
        live: Tensor = value
        return live
    array = _wide(tensor)
    array.flags.writeable = False
    return array


def hold_train(train: T, what: str) -> T:
    """A train that later assignment to the caller's own cannot reach."""
    if isinstance(train, State) and batch_shape(train):
        raise InputError(f"{what} is a batch; a gate holds a single state")
    for core in cores_of(train):
        as_tensor(core, what)
    if isinstance(train, State):
        check_read(train_of(train), what)
    if is_trainable(train):
        return copy.copy(train)
    return with_cores(train, [from_numpy(_wide(core)) for core in cores_of(train)])


def constant_factor(value: Any) -> complex:
    """A number that a gate may be multiplied by."""
    if not is_number(value) or is_trainable(value):
        raise InputTypeError(
            f"a gate can be multiplied only by a constant number, got {value!r:.80}. Compose gates "
            "with @; for a trainable factor, use Convolve with a kernel of one entry."
        )
    number: complex = as_number(value, "a gate's factor").item()
    return number


def axis_name(value: Any, what: str) -> str:
    """An axis's name, from the name or the axis."""
    if isinstance(value, Axis):
        return value.name
    if not isinstance(value, str):
        raise InputTypeError(f"{what}: expected an axis name such as 'x', got {value!r}")
    return str(value)


def axis_names(value: Any, what: str, empty: bool = False) -> tuple[str, ...]:
    """Distinct names, from one or several."""
    listed = sequence(value, f"{what}: axes") if not isinstance(value, str | Axis) else (value,)
    names = tuple(axis_name(item, what) for item in listed)
    if len(set(names)) < len(names) or not (names or empty):
        raise InputError(f"{what}: expected one or more distinct axis names, got {names}")
    return names


def per_axis(value: Any, count: int, what: str, minimum: int | None = None) -> tuple[int, ...]:
    """An integer for each of `count` axes, from one for all or one for each."""
    listed = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
    numbers = tuple(integer(item, what, minimum) for item in (value if listed else [value] * count))
    if len(numbers) != count:
        raise InputError(f"{what} needs one integer for each of {count} axes, got {value!r}")
    return numbers


def key_of(value: Any) -> Hashable:
    """What decides whether two gates' arguments are equal."""
    if isinstance(value, str | int):
        return value
    if isinstance(value, tuple | list):
        return tuple([key_of(item) for item in value])
    if isinstance(value, dict):
        return tuple([(name, key_of(item)) for name, item in value.items()])
    if isinstance(value, slice):
        return (slice, value.start, value.stop, value.step)
    if isinstance(value, State | MPO):
        layouts = (value.out_layout, value.in_layout) if isinstance(value, MPO) else value.layout
        key = _identity_key if is_trainable(value) else key_of
        return layouts, tuple([key(core) for core in cores_of(value)])
    if isinstance(value, Tensor):
        return _identity_key(value) if is_trainable(value) else key_of(to_numpy(value))
    if isinstance(value, np.ndarray):
        return (value.shape, value.dtype.str, hashlib.blake2b(value.tobytes()).digest())
    try:
        hash(value)
    except TypeError:
        return id(value)
    hashable: Hashable = value
    return hashable


def _identity_key(tensor: Tensor) -> Hashable:
    return (id(tensor), tuple(tensor.shape))


def is_cacheable(value: Any) -> bool:
    """False for a function whose answers may change, and for a tensor tied to one backward pass."""
    if isinstance(value, TrainWrapper):
        return all(is_cacheable(core) for core in cores_of(value))
    if isinstance(value, Tensor):
        return value.is_leaf and not is_transformed(value)
    return not isinstance(value, Predicate) or is_pure(value)


def text_of(value: Any) -> str:
    """Source text for an argument, which evaluates back among the package's names."""
    if isinstance(value, State):
        return f"State({text_of(value.cores)}, {value.layout!r})" if _short(value) else repr(value)
    if isinstance(value, MPO) and _short(value):
        return f"MPO({text_of(value.cores)}, {value.out_layout!r}, {value.in_layout!r})"
    if isinstance(value, Tensor | np.ndarray):
        if np.prod(value.shape) > _PRINTED or getattr(value, "is_meta", False):
            return f"<array of shape {tuple(value.shape)}>"
        return repr(value.tolist())
    if isinstance(value, list):
        return f"[{', '.join(map(text_of, value))}]"
    return repr(value)


def _short(train: TrainWrapper) -> bool:
    return sum(core.numel() for core in cores_of(train)) <= _PRINTED


class ByValue:
    """Equality, a hash and a repr from an object's attributes."""

    def _arguments_(self) -> dict[str, Any]:
        slots = (name for cls in type(self).__mro__ for name in getattr(cls, "__slots__", ()))
        fields = {**{name: getattr(self, name, None) for name in slots}, **vars(self)}
        return {name: value for name, value in fields.items() if not name.startswith("__")}

    def _key_(self) -> Hashable:
        return key_of(self._arguments_())

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._key_() == other._key_()

    def __hash__(self) -> int:
        return hash((type(self), self._key_()))

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={text_of(v)}" for name, v in self._arguments_().items())
        return f"{type(self).__name__}({listed})"


class Frozen(ByValue):
    """A value that cannot change, so that its key is worked out only once."""

    __slots__ = ("__key", "__hashed")  # outside its attributes, which are copied and pickled
    __key: Hashable
    __hashed: int

    def _set(self, **fields: Any) -> None:
        vars(self).update(fields)

    def _known_key(self) -> Hashable:
        if not hasattr(self, "_Frozen__key"):
            object.__setattr__(self, "_Frozen__key", self._key_())
        return self.__key

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self._known_key() == other._known_key()

    def __hash__(self) -> int:
        if not hasattr(self, "_Frozen__hashed"):
            object.__setattr__(self, "_Frozen__hashed", hash((type(self), self._known_key())))
        return self.__hashed

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"gates are immutable: make a new {type(self).__name__}")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)
