"""The arrays and trains that gates hold.

Constants are copied, so a gate never changes under its owner. What is being trained is held by
reference, so that an optimiser's step takes effect.
"""

import copy
import hashlib
from collections.abc import Hashable, Sequence
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from ..autodiff.weights import KeptTrain, Weight, watch
from ..axes.axis import Axis
from ..backend.arrays import Array, from_numpy, is_weight, to_numpy
from ..backend.inputs import as_tensor, is_number
from ..backend.transforms import is_transformed
from ..common.arguments import integer, sequence
from ..common.errors import InputError, InputTypeError
from ..factorizer.predicate import Predicate, is_pure
from ..trains.base import batch_shape
from ..trains.mpo import MPO
from ..trains.state import State
from ..trains.wrapper import TrainWrapper, cores_of, train_of, values_of, with_cores
from ..tt.alarm import check_read
from .computed import Computed, sample_of, signature

T = TypeVar("T", bound=TrainWrapper)
Held = Any  # a read-only array, a tensor that is being trained, or a `Computed`
_PRINTED = 20_000  # entries that a repr writes out


def computed(value: Any, what: str) -> Any:
    """A gate's argument, with a function made to look like its result."""
    is_function = callable(value) and not isinstance(value, type | ByValue | Computed)
    return Computed(value, what) if is_function else value


def is_trainable(value: Any) -> bool:
    """Whether `value` is a parameter, has a gradient or is a function; or a train of such."""
    if isinstance(value, TrainWrapper):
        return train_of(value).token is not None or any(map(is_weight, cores_of(value)))
    return isinstance(value, Computed) or (isinstance(value, Tensor) and is_weight(value))


def sources_of(train: Any) -> Sequence[Weight]:
    """The weights of a held train: its cores, unless its gradient does not go by them."""
    if isinstance(train, Computed):
        return [train]
    return cores_of(train) if train_of(train).token is None else [KeptTrain(train_of(train))]


def constant_array(tensor: Tensor) -> Array:
    """A read-only copy in double precision."""
    array = _wide(tensor)
    array.flags.writeable = False
    return array


def constant_train(train: T) -> T:
    """A copy in double precision, on the host."""
    return with_cores(train, [from_numpy(_wide(core)) for core in values_of(train)])


def _wide(tensor: Tensor) -> Array:
    if tensor.is_meta:
        raise InputError(
            "a gate's constants need values, which tensors on the meta device lack. "
            "Build the gate from CPU data, and move the compiled program."
        )
    return to_numpy(tensor).astype(np.complex128 if tensor.is_complex() else np.float64)


def hold_array(value: Any, what: str) -> Held:
    """A finite, non-empty array."""
    value = computed(value, what)
    tensor = as_tensor(sample_of(value), what)
    if not tensor.numel():
        raise InputError(f"{what} is empty")
    if not is_trainable(value):
        return constant_array(tensor)
    if isinstance(value, Tensor):
        watch(value)
    held: Held = value
    return held


def hold_train(train: Any, what: str) -> Any:
    """A train that later assignment to the caller's own cannot reach, or a function for one."""
    sample = sample_of(train)
    if isinstance(sample, State) and batch_shape(sample):
        raise InputError(f"{what} is a batch; a gate holds a single state")
    for core in values_of(sample):
        as_tensor(core, what)
    if isinstance(sample, State):
        check_read(train_of(sample), what)
    if isinstance(train, Computed):
        return train
    if not is_trainable(train):
        return constant_train(train)
    for tensor in cores_of(train) if (token := train_of(train).token) is None else [token]:
        watch(tensor)
    return copy.copy(train)


def hold_factor(value: Any) -> complex | Weight:
    """A number that a gate may be multiplied by."""
    value = computed(value, "a gate's factor")
    if not is_number(sample_of(value)):
        raise InputTypeError(
            f"a gate can be multiplied only by a number, or by a tensor with no dimensions, got "
            f"{sample_of(value)!r:.80}. Compose gates with @, and use Multiply for a state."
        )
    held = hold_array(value, "a gate's factor")
    found: complex | Weight = held.item() if isinstance(held, np.ndarray) else held
    return found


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
        if (token := train_of(value).token) is not None:
            return layouts, id(token), value.dtype, value.device
        key = _identity_key if is_trainable(value) else key_of
        return layouts, tuple([key(core) for core in cores_of(value)])
    if isinstance(value, Computed):
        return id(value.function), key_of(signature(value.sample))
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
    """False for a predicate whose answers may change, and for a tensor tied to a transform."""
    if isinstance(value, TrainWrapper):
        return all(map(is_cacheable, values_of(value)))
    if isinstance(value, Tensor):
        return not is_transformed(value)
    return not isinstance(value, Predicate) or is_pure(value)


def text_of(value: Any) -> str:
    """Source text for an argument, which evaluates back among the package's names."""
    if isinstance(value, State):
        return (
            f"State({text_of(list(values_of(value)))}, {value.layout!r})"
            if _short(value)
            else repr(value)
        )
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
    return sum(core.numel() for core in values_of(train)) <= _PRINTED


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
