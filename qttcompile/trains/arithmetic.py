"""Sums and multiples of states."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import to_device, to_numpy, with_complex
from ..backend.inputs import as_number
from ..backend.packed import Packed, packed_multiple
from ..backend.transforms import is_finite, is_mapped
from ..common.errors import InputError
from ..tt.algebra import direct_sum
from ..tt.cores import Cores, cast_cores, device_of, dtype_of
from ..tt.scaling import balance

_ONE_CORE = 2.0**20  # a larger factor is shared among the cores, lest repeating it overflow one


def with_number(cores: Cores, value: Any, what: str) -> tuple[Cores, Tensor]:
    """The cores and a scalar, in the cores' precision and on their device."""
    number = as_number(value, f"{what}: the number")
    dtype, device = with_complex(dtype_of(cores), number.is_complex()), device_of(cores)
    narrow = to_device(number, dtype, number.device if number.is_cpu else device)
    if number.is_cpu and not is_finite(narrow):
        raise InputError(f"{what}: {value} does not fit {dtype}. Use state.to(torch.float64).")
    return cast_cores(cores, dtype), narrow.to(device)


def scale(cores: Cores, value: Any, divide: bool = False) -> Cores:
    """The state times a number, or divided by it."""
    if not divide and (packed := packed_multiple(cores, value)):
        return packed
    number = as_number(value, f"{'/' if divide else '*'}: the number")
    size = 1.0 if number.is_meta or is_mapped(number) else abs(complex(number.detach()))
    if divide and not size:
        raise InputError("/: division by zero")
    exponent = 0
    if size and not 1 / _ONE_CORE < size < _ONE_CORE:
        exponent = min(max(math.frexp(size)[1], -1000), 1000)
        number = number.cpu().to(with_complex(torch.float64, number.is_complex())) * 2.0**-exponent
    dtype = with_complex(cores[0].dtype, number.is_complex())
    number = to_device(number, dtype, cores[0].device)
    result = _with_room(list(cast_cores(cores, dtype)))
    result[0] = result[0] / number if divide else result[0] * number
    return balance(result, -exponent if divide else exponent) if exponent else result


def _with_room(cores: list[Tensor]) -> list[Tensor]:
    """`cores`, balanced if the first is too near the ends of its dtype's range to be scaled."""
    if not cores[0].is_cpu or is_mapped(cores[0]):
        return cores
    sizes, limits = np.abs(to_numpy(cores[0])), torch.finfo(cores[0].dtype)
    usual = (sizes < limits.max / _ONE_CORE) & ((sizes > limits.tiny * _ONE_CORE) | (sizes == 0))
    return cores if usual.all() else balance(cores)


def add(first: Cores, second: Cores, sign: int) -> Cores:
    """`first + sign * second`. Multiples of one state keep its ranks, so `s - s` is exactly 0."""
    signed = second
    if sign < 0:
        packed = None if first is second else packed_multiple(second, -1)
        signed = packed or [-second[0], *second[1:]]
    # Packed cores are shared with no other state's, and reading them costs more than the sum.
    if first is second or not (_is_packed(first) or _is_packed(second)):
        shared = all(a is b for a, b in zip(first[1:], second[1:]))
        if shared and first[0].shape == second[0].shape:
            return [first[0] + signed[0], *first[1:]]
    return direct_sum([first, signed])


def _is_packed(cores: Cores) -> bool:
    return type(cores) is Packed and cores.members is not None


def real_part(cores: Cores) -> list[Tensor]:
    """The real part. Each bond carries the real and the imaginary part of the product so far."""
    if not cores[0].is_complex():
        return list(cores)
    found = []
    for core in (core.resolve_conj() for core in cores):
        rows = (core.real, core.imag), (-core.imag, core.real)
        found.append(torch.cat([torch.cat(row, -1) for row in rows], -3))
    found[0] = found[0][..., :1, :, :]
    found[-1] = found[-1][..., :1]
    return [core.contiguous() for core in found]
