"""Tensors and NumPy arrays, and the ways between them."""

import functools
from collections.abc import Callable, Iterable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from .transforms import (
    has_values,
    is_transformed,
    is_transforming,
    outside_transforms,
    unwrap_values,
)

Array = NDArray[Any]
EPS = 2.0**-52  # of double precision


def norm_of(
    tensor: Tensor, dim: int | tuple[int, ...], keepdim: bool = False, order: int = 2
) -> Tensor:
    """The norm over `dim`. Older versions of torch lack it for complex tensors on `mps`."""
    real = tensor.abs() if tensor.is_mps else tensor
    size: Tensor = torch.linalg.vector_norm(real, order, dim, keepdim)
    return size


def to_numpy(tensor: Tensor) -> Array:
    """The values on the host. On a GPU this waits for the device, so callers count their reads."""
    try:
        return tensor.numpy(force=True)
    except RuntimeError:
        return unwrap_values(tensor)


def from_numpy(array: Array) -> Tensor:
    """A CPU tensor on `array`'s values, whatever the default device."""
    return torch.from_numpy(np.asarray(array, order="C"))


def is_tracked(tensors: Iterable[Tensor | None]) -> bool:
    """Whether autograd, in either mode, or `torch.func` is following any of `tensors`."""
    if is_transforming() and any(t is not None and is_transformed(t) for t in tensors):
        return True
    return torch.is_grad_enabled() and any(t.requires_grad for t in tensors if t is not None)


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


def is_single(dtype: torch.dtype) -> bool:
    """Whether `dtype` has less than double precision."""
    return epsilon(dtype) > EPS


def to_device(tensor: Tensor, dtype: torch.dtype, device: torch.device) -> Tensor:
    """`tensor.to(device, dtype)`, cast on the host, since a device may lack float64.

    It takes two steps because one that leaves `mps` and widens gives zeros in torch 2.14.
    """
    return tensor.to(dtype).to(device) if tensor.is_cpu else tensor.to(device).to(dtype)


def is_weight(tensor: Tensor) -> bool:
    """Whether `tensor` is a parameter or has a gradient, so that it must be held by reference."""
    return tensor.requires_grad or isinstance(tensor, torch.nn.Parameter) or is_transformed(tensor)


def read_all(tensors: Sequence[Tensor]) -> list[Array]:
    """Real tensors on the host and in double precision, for one wait on the device."""
    flat = to_numpy(torch.cat([tensor.reshape(-1) for tensor in tensors]))
    flat, ends = flat.astype(np.float64, copy=False), accumulate(t.numel() for t in tensors)
    return [flat[end - t.numel() : end].reshape(t.shape) for t, end in zip(tensors, ends)]


def cache_tensors(maxsize: int) -> Callable[[Callable[..., Tensor]], Callable[..., Tensor]]:
    """`functools.lru_cache`, except that it keeps none of the fake tensors that a trace makes."""

    def decorate(make: Callable[..., Tensor]) -> Callable[..., Tensor]:
        slots = functools.lru_cache(maxsize)(lambda *key: list[Tensor]())

        def cached(*key: Any) -> Tensor:
            if slot := slots(*key):
                return slot[0]
            with torch.inference_mode(False), outside_transforms():  # it outlives both
                found = make(*key)
            slot += [found] * has_values(found)
            return found

        return functools.update_wrapper(cached, make)

    return decorate


@cache_tensors(256)
def segment_numbers(lengths: tuple[int, ...], device: torch.device) -> Tensor:
    """For a vector made of segments of these lengths, the segment that each entry is in."""
    return from_numpy(np.repeat(np.arange(len(lengths)), lengths)).to(device, non_blocking=True)
