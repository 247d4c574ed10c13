"""Sums and multiples of states."""

import cmath
import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...autodiff import algebra
from ...autodiff.tape import is_recording
from ...backend.arrays import to_device, to_numpy, with_complex
from ...backend.inputs import as_number
from ...backend.transforms import has_values, is_finite, is_mapped, is_readable
from ...common.errors import InputError
from ...tt.algebra import difference, direct_sum
from ...tt.cores import Cores
from ...tt.magnification import carry_multiple, carry_sum
from ...tt.propagation import keep
from ...tt.scaling import balance
from ...tt.train import Train

_ONE_CORE = 2.0**20  # a larger factor is shared among the cores, lest repeating it overflow one


def with_number(train: Train, value: Any, what: str) -> tuple[Train, Tensor]:
    """The train and a scalar, in the train's precision and on its device."""
    number = as_number(value, f"{what}: the number")
    dtype, device = with_complex(train.dtype, number.is_complex()), train.device
    narrow = to_device(number, dtype, number.device if number.is_cpu else device)
    if number.is_cpu and not is_finite(narrow):
        raise InputError(f"{what}: {value} does not fit {dtype}. Use state.to(torch.float64).")
    return train.to(dtype), narrow.to(device)


def scale(train: Train, value: Any, divide: bool = False) -> Train:
    """The state times a number, or divided by it."""
    number = as_number(value, f"{'/' if divide else '*'}: the number")
    factor = complex(number.detach()) if has_values(number) and not is_mapped(number) else None
    size = 1.0 if factor is None else abs(factor)
    if divide and not size:
        raise InputError("/: division by zero")
    if is_recording(train):
        found = _scaled(train.detached().cores, number.detach(), size, divide)
        found = algebra.record_multiple(found, train, 1 / number if divide else number)
    else:
        found = _scaled(train.cores, number, size, divide)
    if factor is None:
        return keep(found, train)
    sign = -1 if divide else 1
    return carry_multiple(found, train, sign * cmath.log(factor)) if factor else found


def _scaled(cores: Cores, number: Tensor, size: float, divide: bool) -> Train:
    exponent = 0
    if size and not 1 / _ONE_CORE < size < _ONE_CORE:
        exponent = min(max(math.frexp(size)[1], -1000), 1000)
        number = number.cpu().to(with_complex(torch.float64, number.is_complex())) * 2.0**-exponent
    dtype = with_complex(cores[0].dtype, number.is_complex())
    number = to_device(number, dtype, cores[0].device)
    result = _with_room(list(Train(cores).to(dtype).cores))
    result[0] = result[0] / number if divide else result[0] * number
    return Train(balance(result, -exponent if divide else exponent) if exponent else result)


def _with_room(cores: list[Tensor]) -> list[Tensor]:
    """`cores`, balanced if the first is too near the ends of its dtype's range to be scaled."""
    if not is_readable(cores[0]):
        return cores
    sizes, limits = np.abs(to_numpy(cores[0])), torch.finfo(cores[0].dtype)
    usual = (sizes < limits.max / _ONE_CORE) & ((sizes > limits.tiny * _ONE_CORE) | (sizes == 0))
    return cores if usual.all() else balance(cores)


def add(first: Train, second: Train, sign: int) -> Train:
    """`first + sign * second`. Multiples of one state keep its ranks, so `s - s` is exactly 0."""

    def compute(terms: Sequence[Train]) -> Train:
        one, other = terms
        # Multiples share plain cores. Reading any other form would cost more than the sum.
        if one.form is other.form or (one.is_plain and other.is_plain):
            (a, *rest), (b, *others) = one.cores, other.cores
            if a.shape == b.shape and all(map(operator.is_, rest, others)):
                return Train([a + b if sign > 0 else a - b, *rest])
        return direct_sum(terms) if sign > 0 else difference(one, other)

    return carry_sum(algebra.add([first, second], compute, [1, sign]), first, second, sign)
