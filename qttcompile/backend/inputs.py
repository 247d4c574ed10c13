"""Arrays and numbers as people have them, turned into clean tensors."""

import numbers
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..common.errors import InputError, InputTypeError
from ..common.settings import check_limit
from .arrays import Array, from_numpy

DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
_KEPT = {"f4": np.float32, "c8": np.complex64}


def check_dense(entries: int, what: str) -> None:
    """Refuse a dense array past the limit, before it is allocated."""
    cure = "Take a slice, use state.at(points) or State.from_function"
    check_limit("dense_limit", entries, what + ": the dense array has {} entries", cure)


def as_tensor(value: Any, what: str, finite: bool = True) -> Tensor:
    """A float or complex tensor. One that is so already is returned itself, for autograd."""
    if isinstance(value, Tensor):
        if type(value).__name__ == "MaskedTensor":
            raise InputError(f"{what} is masked. Fill the masked entries first.")
        check_dense(value.numel(), what)
        tensor = value if value.layout == torch.strided else value.to_dense()
        if tensor.dtype not in DTYPES:
            tensor = tensor.to(torch.complex128 if tensor.is_complex() else torch.float64)
        sound = not finite or tensor.is_meta or bool(torch.isfinite(tensor).all())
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
