"""Arrays and numbers as people have them, turned into clean tensors."""

import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.arguments import sequence
from ..common.errors import InputError, InputTypeError, LayoutError, warn_accuracy
from ..common.settings import check_limit
from .arrays import Array, common_dtype, from_numpy
from .autograd import mark_given
from .precision import widest
from .transforms import is_finite

DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_KEPT = {"f4": np.float32, "c8": np.complex64}


def check_dense(entries: int, what: str) -> None:
    """Refuse a dense array past the limit, before it is allocated."""
    cure = "Take a slice, use state.at(points) or State.from_function"
    check_limit("dense_limit", entries, what + ": the dense array has {} entries", cure)


def check_range(values: Tensor, sources: Iterable[Tensor], what: str) -> Tensor:
    """`values`, after a warning if they overflowed. Only the CPU is read, so that nothing waits."""
    if not values.is_cpu or is_finite(values.detach().sum()) or is_finite(values):
        return values
    if all(map(is_finite, sources)):
        warn_range(what, values.dtype, large=True)
    return values


def warn_range(what: str, dtype: torch.dtype, large: bool) -> None:
    """Say that values have overflowed, or else underflowed."""
    size, fate, way = ("large", "inf or NaN", "down") if large else ("small", "0 or nearly", "up")
    cure = "Start from float64, or scale" if dtype.to_real() == torch.float32 else "Scale"
    warn_accuracy(
        f"{what}: some values are too {size} for {dtype}, and came out as {fate}. "
        f"{cure} the input {way}."
    )


def as_tensor(value: Any, what: str, finite: bool = True) -> Tensor:
    """A float or complex tensor. One that is so already is returned itself, for autograd."""
    if isinstance(value, Tensor):
        if type(value).__name__ == "MaskedTensor":
            raise InputError(f"{what} is masked. Fill the masked entries first.")
        check_dense(value.numel(), what)
        tensor = value if value.layout == torch.strided else value.to_dense()
        if tensor.dtype not in DTYPES:
            tensor = tensor.to(widest(tensor.device, tensor.is_complex()))
        mark_given(tensor)
        sound = not finite or is_finite(tensor)
    else:
        array = _as_array(value, what)
        tensor, sound = from_numpy(array), not finite or bool(np.isfinite(array).all())
    if not sound:
        raise InputError(f"{what} holds NaN or inf. Replace those values, as with nan_to_num.")
    return tensor


def _as_array(value: Any, what: str) -> Array:
    if _has_masked(value):
        raise InputError(f"{what} has masked entries. Fill them first, as with .filled(0).")
    listed = isinstance(value, list | tuple | range)
    try:
        array = np.asarray(value)
    except ValueError:
        raise InputError(f"{what} is ragged: its rows must all have the same length") from None
    except (RuntimeError, TypeError):
        raise InputTypeError(
            f"{what} is a list of tensors that track gradients or are on a GPU. "
            "Join them with torch.stack first."
        ) from None
    check_dense(array.size, what)
    kind = array.dtype.kind
    if kind == "O" and all(isinstance(item, numbers.Number) for item in array.flat):
        kind = "c" if any(isinstance(item, complex) for item in array.flat) else "f"
    if kind not in "biufc":
        raise InputTypeError(f"{what} must be a number or an array of numbers, got {value!r:.80}")
    wide = np.complex128 if kind == "c" else np.float64
    dtype = wide if listed else _KEPT.get(f"{kind}{array.itemsize}", wide)
    try:
        with np.errstate(over="ignore"):
            return np.array(array, dtype=dtype, order="C")
    except OverflowError:
        raise InputError(f"{what} holds a number too large for float64") from None


def _has_masked(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(_has_masked(item) for item in value if not isinstance(item, float | int))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def is_number(value: Any) -> bool:
    """Whether `value` is a Python, NumPy or torch scalar."""
    arrays = isinstance(value, Tensor | np.ndarray | np.generic)
    return value.ndim == 0 if arrays else isinstance(value, numbers.Number)


def as_number(value: Any, what: str) -> Tensor:
    """A finite 0-d tensor."""
    tensor = as_tensor(value, what)
    if tensor.ndim:
        raise InputTypeError(
            f"{what} must be a number, got an array of shape {tuple(tensor.shape)}"
        )
    return tensor


def check_cores(cores: Iterable[Any], ndims: Sequence[int], shape: str, what: str) -> list[Tensor]:
    """Finite tensors of one dtype on one device, whose bonds fit together."""
    listed = sequence(cores, f"{what}: cores")
    found = [as_tensor(core, f"{what}: cores[{k}]") for k, core in enumerate(listed)]
    if not found:
        raise LayoutError(f"{what}: cores is empty")
    first, bond = found[0], 1
    for k, core in enumerate(found):
        left = core.ndim - ndims[0]
        if (
            core.ndim not in ndims
            or core.ndim != first.ndim
            or core.shape[:left] != first.shape[:left]
            or not core.numel()
        ):
            raise LayoutError(
                f"{what}: every core must be {shape}, but cores[{k}] is {tuple(core.shape)}"
            )
        if core.shape[left] != bond:
            raise LayoutError(
                f"{what}: cores[{k}] needs a left bond of {bond}, but has shape {tuple(core.shape)}"
            )
        check_device(first.device, core.device, what)
        bond = core.shape[-1]
    if bond != 1:
        raise LayoutError(f"{what}: the last core needs a right bond of 1, got {bond}")
    dtype = common_dtype(core.dtype for core in found)
    return [core.to(dtype) for core in found]


def check_device(first: torch.device, second: torch.device, what: str) -> None:
    """Refuse operands on two devices."""
    if first != second:
        raise InputError(f"{what}: the operands are on {first} and {second}. Move one with .to().")
