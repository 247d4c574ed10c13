"""Tensors and NumPy arrays, and the ways between them."""

import functools
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .packed import Packed

Array = NDArray[Any]


norm_of = torch.linalg.vector_norm


def to_numpy(tensor: Tensor) -> Array:
    """The values on the host. On a GPU this waits for the device, so callers count their reads."""
    return tensor.numpy(force=True)


def from_numpy(array: Array) -> Tensor:
    """A CPU tensor on `array`'s values, whatever the default device."""
    return torch.from_numpy(np.asarray(array, order="C"))


def is_tracked(tensors: Iterable[Tensor | None]) -> bool:
    """Whether autograd is recording any of `tensors`."""
    if type(tensors) is Packed and tensors.members is not None:
        return False
    return torch.is_grad_enabled() and any(t is not None and t.requires_grad for t in tensors)


def eye_like(size: int, like: Tensor) -> Tensor:
    """An identity matrix with the dtype and device of `like`."""
    return torch.eye(size, dtype=like.dtype, device=like.device)


def with_complex(dtype: torch.dtype, is_complex: bool) -> torch.dtype:
    """The precision of `dtype`, made complex if need be."""
    return dtype.to_complex() if is_complex else dtype


def common_dtype(dtypes: Iterable[torch.dtype]) -> torch.dtype:
    """The dtype that torch would promote all of `dtypes` to."""
    return functools.reduce(torch.promote_types, dtypes)


@functools.cache
def epsilon(dtype: torch.dtype) -> float:
    """The spacing of the numbers near 1."""
    return torch.finfo(dtype).eps


def to_device(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`tensor.to(device, dtype)`, cast on the host, since a device may lack float64."""
    return tensor.to(dtype).to(device) if tensor.is_cpu else tensor.to(device).to(dtype)


def is_weight(tensor: Tensor) -> bool:
    """Whether `tensor` is a parameter or has a gradient, so that it must be held by reference."""
    return tensor.requires_grad or isinstance(tensor, torch.nn.Parameter)
