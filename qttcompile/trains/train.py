"""What states and operators share: a list of cores."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import epsilon, is_single, to_device, with_complex
from ..backend.inputs import DTYPES
from ..backend.packed import Packed
from ..backend.precision import probe_conversion
from ..common.errors import InputError
from ..tt.budget import Approximation, sweep_roundoff, worst
from ..tt.cores import Cores, device_of, dtype_of, ranks_of
from ..tt.measure import rough_log_norm
from ..tt.scaling import narrow


class Train:
    """The base of `State` and `MPO`."""

    __array_ufunc__ = None  # makes NumPy scalars defer to our own arithmetic
    _cores: Cores
    _error: Tensor | float = 0.0
    _inherited = 0.0  # the error of what it was computed from
    _legs = 1  # physical legs of a core

    @property
    def cores(self) -> list[Tensor]:
        """The cores, from left to right. Trains may share cores, so do not change them in place.

        Example:
            >>> [tuple(core.shape) for core in qtt.State.sin(qtt.Axis("x", 8)).cores]
            [(1, 2, 2), (2, 2, 2), (2, 2, 1)]
        """
        return list(self._cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the inner bonds.

        Example:
            >>> qtt.State.sin(qtt.Axis("x", 8)).ranks
            (2, 2)
        """
        return tuple(ranks_of(self._cores))

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the cores.

        Example:
            >>> qtt.State.sin(qtt.Axis("x", 8)).dtype
            torch.float64
        """
        return dtype_of(self._cores)

    @property
    def device(self) -> torch.device:
        """The device of the cores.

        Example:
            >>> qtt.State.sin(qtt.Axis("x", 8)).device.type
            'cpu'
        """
        return device_of(self._cores)

    @property
    def error(self) -> float:
        """The estimated relative error added by the operation that made it; a batch's worst.

        Example:
            >>> round(qtt.State.from_dense([4, 0, 0, 3], max_rank=1).error, 6)
            0.6
        """
        if isinstance(self._error, Tensor):
            return float("nan") if self._error.is_meta else float(self._error.max())
        return self._error

    def to(self, *args: Any, **kwargs: Any) -> Self:
        """On another device or in another precision. Complex stays complex.

        A device without double precision, such as `mps`, gets single.

        Args:
            *args: A device, a dtype or a tensor, as for `Tensor.to`.
            **kwargs: The same, by keyword.

        Returns:
            A new train, which shares the cores if nothing changes.

        Raises:
            QTTError: If the dtype is not float32, float64, complex64 or complex128.

        Example:
            >>> qtt.State.sin(qtt.Axis("x", 8)).to(torch.float32).dtype
            torch.float32
        """
        like = torch.empty(0, dtype=self.dtype.to_real(), device=self.device)
        probe = probe_conversion(lambda empty: empty.to(*args, **kwargs), like)
        if probe.dtype not in DTYPES:
            raise InputError(f"to: dtype must be one of {DTYPES}, got {probe.dtype}")
        dtype, cores = with_complex(probe.dtype, self.dtype.is_complex), self._cores
        if dtype == self.dtype and probe.device == self.device:
            return copy.copy(self)
        if torch.finfo(dtype).bits < torch.finfo(self.dtype).bits:
            level = narrow([c.flatten(-1 - self._legs, -2) for c in cores], dtype)
            cores = [new.reshape(old.shape) for new, old in zip(level, cores)]
        result = copy.copy(self)
        result._cores = [to_device(core, dtype, probe.device) for core in cores]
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
    train._cores, train._error = cores if type(cores) is Packed else list(cores), error
    return train


def known_error(train: Train) -> float:
    """Its relative error, with what it inherited. A later difference may magnify that.

    Errors near rounding are left out, since each sweep estimates what cancellation makes of those.
    """
    own = train._error if isinstance(train._error, float) else 0.0
    if own <= 4 * len(train._cores) * epsilon(dtype_of(train._cores)):
        return train._inherited
    return max(own, train._inherited)


def note_truncation(train: T, result: Approximation) -> T:
    """`train` itself, which is now known to be off by what `result` has cut.

    In single precision the default `tol` is so near rounding that `known_error` would miss that.
    """
    cut, dtype = result.truncation_error, dtype_of(train._cores)
    if is_single(dtype) and not isinstance(cut, Tensor):
        shows = worst(cut) > sweep_roundoff(dtype, len(train._cores))
        train._inherited = max(train._inherited, worst(cut) * shows)
    return train


def inherit(train: T, *sources: Train, error: float = 0.0) -> T:
    """`train` itself, which is now known to be no more accurate than `sources`, or `error`."""
    train._inherited = max([train._inherited, error, *map(known_error, sources)])
    return train


def inherit_sum(train: T, terms: Sequence[Train]) -> T:
    """`inherit` for a sum, in which each term's error counts in proportion to its size."""
    errors = list(map(known_error, terms))
    if min(errors) < max(errors) and train.device.type != "meta":
        sizes = [np.maximum(rough_log_norm(term._cores), -1e9) for term in terms]
        largest = functools.reduce(np.maximum, sizes)
        errors = [error * 2.0 ** worst(size - largest) for error, size in zip(errors, sizes)]
    train._inherited = max(errors)
    return train
