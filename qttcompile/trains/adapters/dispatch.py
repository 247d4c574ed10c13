"""What NumPy's and torch's functions do with a state."""

import functools
import inspect
import itertools
import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np
import torch
import torch.utils._pytree as pytree
from torch import Tensor

from ...backend.arrays import is_tracked, to_numpy
from ...backend.inputs import is_number
from ...common.errors import InputTypeError
from ..arithmetic.einsum import einsum
from ..arithmetic.elementwise import map_states
from ..base import StateBase, batch_shape, is_state
from ..shaping.concatenate import concatenate

Function = Callable[..., Any]


def refuse_mask(what: str) -> NoReturn:
    """For comparisons and logic, since a state holds no Booleans."""
    raise InputTypeError(
        f"{what}: a State holds no Booleans. Compare inside a function, as in "
        "qtt.elementwise(lambda a: a > 3, s) or qtt.elementwise(lambda a: a * (a > 3), s)."
    )


def _binary(name: str) -> Function:
    """The state's own operator, whichever side the state is on."""

    def apply(a: Any, b: Any) -> Any:
        if isinstance(a, StateBase):
            return getattr(a, f"__{name}__")(b)
        return getattr(b, f"__{name}__" if name in ("eq", "ne") else f"__r{name}__")(a)

    return apply


def _reduction(name: str) -> Function:
    """Without an axis, NumPy and torch reduce a batch's dimension too."""

    def apply(a: Any, axis: Any = None, *, dim: Any = None) -> Any:
        if (axis := dim if axis is None else axis) is not None:
            return getattr(a, name)(axis)
        return getattr(getattr(a, name)(), name)()

    return apply


def _flat_index(name: str) -> Function:
    """NumPy and torch count in the flattened array."""

    def apply(a: Any, axis: Any = None) -> int:
        point = getattr(a, f"arg{name}")(axis)
        if batch_shape(a):
            k = int(getattr(getattr(a, name)(), f"arg{name}")())
            point = (k, *point[k])
        return functools.reduce(lambda flat, n: flat * n[0] + n[1], zip(a.shape, point), 0)

    return apply


def _concatenate(states: Any, axis: Any = 0, *, dim: Any = None) -> Any:
    return concatenate(states, axis if dim is None else dim)


def _einsum(subscripts: str, *states: Any, optimize: Any = None) -> Any:
    listed = len(states) == 1 and isinstance(states[0], list | tuple)
    return einsum(subscripts, *(states[0] if listed else states))


def _each(names: str, function: Function) -> dict[str, Function]:
    return dict.fromkeys(names.split(), function)


# By the names that either library has for them, the functions that a state has its own way to do.
_OWN: dict[str, Function] = {
    "add": _binary("add"),
    **_each("subtract sub", _binary("sub")),
    **_each("multiply mul", _binary("mul")),
    **_each("divide true_divide div", _binary("truediv")),
    **_each("power pow", _binary("pow")),
    **_each("negative neg", lambda a: -a),
    **_each("conjugate conj", lambda a: a.conj()),
    **{name: _reduction(name) for name in ("sum", "mean", "max", "min")},
    **{f"a{name}": _reduction(name) for name in ("max", "min")},
    **{f"arg{name}": _flat_index(name) for name in ("max", "min")},
    **_each("concatenate concat cat", _concatenate),
    **_each("norm linalg_norm linalg_vector_norm", lambda a: a.norm().norm()),
    "positive": lambda a: +a,
    "square": lambda a: a**2,
    "real": lambda a: a.real,
    "imag": lambda a: a.imag,
    "clone": lambda a: a.clone(),
    "detach": lambda a: a.detach(),
    "shape": lambda a: a.shape,
    "ndim": lambda a: a.ndim,
    **_each("size numel", lambda a: functools.reduce(operator.mul, a.shape, 1)),
    "reshape": lambda a, shape: a.reshape(shape),
    "transpose": lambda a: a.T,
    "einsum": _einsum,
}
_COMPARISONS = {"equal": _binary("eq"), "not_equal": _binary("ne")}  # as `array == state` calls
# Elementwise, though NumPy does not make them ufuncs, or torch does not tag them.
_NUMPY = {"clip", "round", "around", "fix", "angle", "sinc", "i0", "nan_to_num"}
_TORCH = {"absolute", "clip", "fix", "negative", "floor_divide", "heaviside", "softplus", "gelu"}


def _own(name: str, args: Any, kwargs: dict[str, Any]) -> Function | None:
    """The state's own way to make this call, if it has one that takes these arguments."""
    if name not in _OWN:
        return None
    try:
        inspect.signature(_OWN[name]).bind(*args, **kwargs)
    except TypeError:
        return None
    return _OWN[name]


def _map_call(function: Function, args: Any, kwargs: Any, convert: Function, what: str) -> Any:
    """`function` at every point. The states are anywhere among its arguments."""
    leaves, structure = pytree.tree_flatten((args, kwargs), is_leaf=is_state)
    if kwargs.get("out") is not None or kwargs.get("inplace"):
        raise InputTypeError(f"{what}: a State cannot be written in place. Assign the result.")
    arrays = any(isinstance(x, Tensor | np.ndarray) and not is_number(x) for x in leaves)
    if arrays or any(isinstance(x, list | tuple) for x in (*args, *kwargs.values())):
        raise InputTypeError(
            f"{what}: expected states and numbers. "
            "Convert an array with State.from_dense(array, state.layout)."
        )

    varies = [is_state(x) or (isinstance(x, Tensor) and is_tracked([x])) for x in leaves]

    def f(*values: Tensor) -> Any:
        rest = iter(values)
        filled = [convert(next(rest) if yes else leaf) for leaf, yes in zip(leaves, varies)]
        given, named = pytree.tree_unflatten(filled, structure)
        result = function(*given, **named)
        if isinstance(result, tuple):
            raise InputTypeError(f"{what} has several results. Pick one in qtt.elementwise.")
        if result.dtype in (torch.bool, np.bool_):
            refuse_mask(what)
        return result

    return map_states(f, itertools.compress(leaves, varies), what)


def _for_numpy(value: Any) -> Any:
    """Scalars become Python's, so that they take the state's precision."""
    if isinstance(value, Tensor):
        if is_tracked([value]):
            raise InputTypeError("NumPy's functions are not differentiable")
        value = to_numpy(value)
    return value.item() if isinstance(value, np.ndarray | np.generic) and not value.ndim else value


def call_ufunc(ufunc: Any, method: str, args: Any, kwargs: dict[str, Any]) -> Any:
    """A NumPy or SciPy ufunc, some of whose arguments are states."""
    name = ufunc.__name__
    if method != "__call__" or ufunc.signature:
        raise InputTypeError(
            f"np.{name}{'' if ufunc.signature else '.' + method} does not take a State. "
            "Use its sum, max or min, qtt.einsum, the Cumsum gate, or to_dense()."
        )
    if own := _COMPARISONS.get(name) or _own(name, args, kwargs):
        return own(*args)
    return _map_call(ufunc, args, kwargs, _for_numpy, f"np.{name}")


def call_numpy(function: Function, args: Any, kwargs: dict[str, Any]) -> Any:
    """Any other function of NumPy. One that a state has no way to do gets the dense array."""
    name = function.__name__ if function.__module__ in ("numpy", "numpy.linalg") else ""
    if own := _own(name, args, kwargs):
        return own(*args, **kwargs)
    if name in _NUMPY:
        return _map_call(function, args, kwargs, _for_numpy, f"np.{name}")
    given, named = pytree.tree_map_only(StateBase, np.asarray, (args, kwargs), is_leaf=is_state)
    return function(*given, **named)


def _is_pointwise(name: str) -> bool:
    name = name.replace("arc", "a", 1) if name.startswith("arc") else name
    for known in (name, name.removeprefix("special_")):
        packet: Any = getattr(torch.ops.aten, known, None)
        overloads: list[str] = getattr(packet, "overloads", list)()
        if any(torch.Tag.pointwise in getattr(packet, each).tags for each in overloads):
            return True
    return name in _TORCH


def call_torch(function: Function, args: Any, kwargs: dict[str, Any]) -> Any:
    """A function of torch. After a TypeError, a tensor's operator defers to the state's."""
    name = function.__name__
    if name == "norm":  # which passes its defaults on
        kwargs = {k: v for k, v in kwargs.items() if v is not None and v is not False}
        kwargs = {k: v for k, v in kwargs.items() if (k, v) not in (("p", "fro"), ("p", 2))}
    if name in ("max", "min") and len(args) == 2 and isinstance(args[1], StateBase | Tensor):
        name = f"{name}imum"
    if name in ("eq", "ne", "gt", "ge", "lt", "le"):
        refuse_mask(f"torch.{name}")
    if own := _own(name, args, kwargs):
        return own(*args, **kwargs)
    if name.endswith("_") or name in ("max", "min") or not _is_pointwise(name):
        raise InputTypeError(
            f"torch's {name} does not take a State with these arguments. Use the state's own "
            "methods, a gate, qtt.elementwise or qtt.einsum, or call to_dense()."
        )
    return _map_call(function, args, kwargs, lambda value: value, f"torch.{name}")
