"""What states and operators share: a list of cores."""

import copy
from collections.abc import Iterable, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from ..backend.arrays import common_dtype, with_complex
from ..backend.inputs import DTYPES, as_tensor
from ..common.arguments import sequence
from ..common.errors import InputError, LayoutError
from ..tt.cores import Cores
from ..tt.scaling import balance


class Train:
    """The base of `State` and `MPO`."""

    __array_ufunc__ = None  # makes NumPy scalars defer to our own arithmetic
    _cores: Cores
    _error: Tensor | float = 0.0
    _legs = 1  # physical legs of a core

    @property
    def cores(self) -> list[Tensor]:
        """The cores, from left to right. Trains may share cores, so do not change them in place."""
        return list(self._cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the inner bonds."""
        return tuple(core.shape[-1] for core in self._cores[:-1])

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the cores."""
        return self._cores[0].dtype

    @property
    def device(self) -> torch.device:
        """The device of the cores."""
        return self._cores[0].device

    @property
    def error(self) -> float:
        """The estimated relative error added by the operation that made it; a batch's worst."""
        if isinstance(self._error, Tensor):
            return float("nan") if self._error.is_meta else float(self._error.max())
        return self._error

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """On another device or in another precision, as `Tensor.to`. Complex stays complex."""
        probe = self._cores[0].new_empty(0, dtype=self.dtype.to_real()).to(*args, **kwargs)
        if probe.dtype not in DTYPES:
            raise InputError(f"to: dtype must be one of {DTYPES}, got {probe.dtype}")
        dtype, cores = with_complex(probe.dtype, self.dtype.is_complex), self._cores
        if torch.finfo(dtype).bits < torch.finfo(self.dtype).bits:
            # One core's scale may not fit the narrower type although the train's does.
            level = balance([c.flatten(-1 - self._legs, -2) for c in cores])
            cores = [new.reshape(old.shape) for new, old in zip(level, cores)]
        result = copy.copy(self)
        result._cores = [core.to(probe.device, dtype) for core in cores]
        return result


T = TypeVar("T", bound=Train)


def cores_of(train: Train) -> Cores:
    """The cores, without the copy that `train.cores` makes."""
    return train._cores


def error_of(train: Train) -> Tensor | float:
    """`train.error`, left on the device if it is there."""
    return train._error


def with_cores(train: T, cores: Cores, error: Tensor | float = 0.0) -> T:
    """`train` itself, which now holds these cores."""
    train._cores, train._error = list(cores), error
    return train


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
