"""What `State` and `MPO` share: each wraps a `Train`."""

import copy
import functools
from collections.abc import Sequence
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import to_device, with_complex
from ..backend.inputs import DTYPES
from ..backend.precision import probe_conversion
from ..backend.transforms import has_values
from ..common.errors import InputError
from ..tt.budget import known_error
from ..tt.cores import Cores
from ..tt.error import LOG_ZERO, Error, worst
from ..tt.measure import rough_log_norm
from ..tt.scaling import narrow
from ..tt.train import Train


class TrainWrapper:
    """The base of `State` and `MPO`."""

    __array_ufunc__ = None  # makes NumPy scalars defer to our own arithmetic
    _train: Train  # its errors are single numbers, as `stated` leaves them
    _legs = 1  # physical legs of a core

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # Pickles hold plain data, so that they do not depend on the engines.
        fields, train = dict(vars(self)), self._train
        del fields["_train"]
        errors = {"_error": train.error.truncation, "_inherited": train.inherited.truncation}
        return {**fields, "_cores": list(train.plain()), **errors}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        own, inherited = (Error(fields.pop(name, 0.0)) for name in ("_error", "_inherited"))
        vars(self).update(_train=Train(fields.pop("_cores"), own, inherited), **fields)

    @property
    def cores(self) -> list[Tensor]:
        """The cores, from left to right. Trains may share cores, so do not change them in place.

        Example:
            >>> [tuple(core.shape) for core in qtt.State.sin(qtt.Axis("x", 8)).cores]
            [(1, 2, 2), (2, 2, 2), (2, 2, 1)]
        """
        self._train.log_norm = None  # it would be stale if they were changed in place
        return list(self._train.cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The sizes of the inner bonds.

        Example:
            >>> qtt.State.sin(qtt.Axis("x", 8)).ranks
            (2, 2)
        """
        return tuple(self._train.ranks)

    @property
    def dtype(self) -> torch.dtype:
        """The dtype of the cores.

        Example:
            >>> qtt.State.sin(qtt.Axis("x", 8)).dtype
            torch.float64
        """
        return self._train.dtype

    @property
    def device(self) -> torch.device:
        """The device of the cores.

        Example:
            >>> qtt.State.sin(qtt.Axis("x", 8)).device.type
            'cpu'
        """
        return self._train.device

    @property
    def error(self) -> float:
        """The estimated relative error added by the operation that made it; a batch's worst.

        Example:
            >>> round(qtt.State.from_dense([4, 0, 0, 3], max_rank=1).error, 6)
            0.6
        """
        if isinstance(error := self._train.error.truncation, Tensor):
            return float(error.max()) if has_values(error) else float("nan")
        return float(error)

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
        dtype = with_complex(probe.dtype, self.dtype.is_complex)
        if dtype == self.dtype and probe.device == self.device:
            return copy.copy(self)
        cores = self._train.plain()
        if torch.finfo(dtype).bits < torch.finfo(self.dtype).bits:
            level = narrow([c.flatten(-1 - self._legs, -2) for c in cores], dtype)
            cores = [new.reshape(old.shape) for new, old in zip(level, cores)]
        return with_cores(self, [to_device(core, dtype, probe.device) for core in cores])


T = TypeVar("T", bound=TrainWrapper)


def train_of(wrapper: TrainWrapper) -> Train:
    """The train within."""
    return wrapper._train


def cores_of(wrapper: TrainWrapper) -> Cores:
    """The cores, for a caller that will not change them."""
    return wrapper._train.cores


def wrap(wrapper: T, train: Train) -> T:
    """`wrapper` itself, which now holds `train`."""
    wrapper._train = train
    return wrapper


def with_cores(wrapper: T, cores: Cores) -> T:
    """A copy that has other cores for the same array, and the same errors."""
    old = wrapper._train
    return wrap(copy.copy(wrapper), Train(cores, old.error, old.inherited))


def inherit(result: T, *sources: TrainWrapper, error: float = 0.0) -> T:
    """`result` itself, which is now known to be no more accurate than `sources`, or `error`."""
    train = result._train
    for source in sources:
        error = max(error, known_error(source._train))
    if error > train.inherited.truncation:
        result._train = train.with_error(train.error, Error(error))
    return result


def inherit_sum(result: T, terms: Sequence[TrainWrapper]) -> T:
    """`inherit` for a sum, in which each term's error counts in proportion to its size."""
    trains = [term._train for term in terms]
    errors = list(map(known_error, trains))
    if min(errors) < max(errors) and trains[0].has_values:
        sizes = [np.maximum(rough_log_norm(train), LOG_ZERO) for train in trains]
        largest = functools.reduce(np.maximum, sizes)
        errors = [error * 2.0 ** worst(size - largest) for error, size in zip(errors, sizes)]
    return inherit(result, error=max(errors))
