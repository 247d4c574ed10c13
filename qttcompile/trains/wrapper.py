"""What `State` and `MPO` share: each wraps a `Train`."""

import copy
from collections.abc import Callable
from math import nan
from typing import Any, Self, TypeVar

import torch
from torch import Tensor

from ..backend.arrays import to_device, with_complex
from ..backend.inputs import DTYPES
from ..backend.precision import probe_conversion
from ..backend.transforms import has_values
from ..common.errors import InputError
from ..tt.cores import Cores
from ..tt.error import EXACT, Error, sweep_roundoff
from ..tt.propagation import Source, carry, settle
from ..tt.scaling import narrow
from ..tt.train import Train
from ..tt.uncertainty import Estimate, Uncertainty


class TrainWrapper:
    """The base of `State` and `MPO`."""

    __array_ufunc__ = None  # makes NumPy scalars defer to our own arithmetic
    _train: Train  # its errors are all in its `uncertainty`
    _legs = 1  # physical legs of a core

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # Pickles hold plain data, so that they do not depend on the engines.
        fields, train = dict(vars(self)), self._train
        del fields["_train"]
        known = settle(train).mixed()
        plain = {
            **known._asdict(),
            "total": tuple(known.total),
            "unlocated": tuple(known.unlocated),
        }
        return {**fields, "_cores": list(_own(train).plain()), "_uncertainty": plain}

    def __setstate__(self, state: dict[str, Any]) -> None:
        fields = dict(state)
        if plain := fields.pop("_uncertainty", None):
            plain |= {name: Estimate(*plain[name]) for name in ("total", "unlocated")}
            known = Uncertainty(**plain)
        else:  # up to release 0.2.0, `error` was the last operation's alone
            own, earlier = fields.pop("_error", 0.0), fields.pop("_inherited", 0.0)
            known = Uncertainty.of(earlier if isinstance(own, Tensor) else max(own, earlier))
            known = known._replace(stated=own)
        vars(self).update(_train=Train(fields.pop("_cores"), uncertainty=known), **fields)

    @property
    def _token_(self) -> Tensor | None:
        return self._train.token

    @property
    def cores(self) -> list[Tensor]:
        """The cores, from left to right. Trains may share cores, so do not change them in place.

        Under autograd they pass gradients on. To make room for those, a truncated state may take
        on higher ranks, which it then keeps.

        Example:
            >>> [tuple(core.shape) for core in qtt.State.sin(qtt.Axis("x", 8)).cores]
            [(1, 2, 2), (2, 2, 2), (2, 2, 1)]
        """
        if self._train.is_recorded:  # from now on, gradients must pass through what the reader has
            self._train = self._train.with_form(self._train.plain())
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
        """The estimated relative error of the whole computation that made it; a batch's worst.

        Example:
            >>> round(qtt.State.from_dense([4, 0, 0, 3], max_rank=1).error, 6)
            0.6
        """
        known, stated = known_error(self), self._train.uncertainty.stated
        if isinstance(stated, Tensor):
            return min(float(stated.max()) + known, 1.0) if has_values(stated) else nan
        return known if stated is None else float(stated)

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
        is_narrower = torch.finfo(dtype).bits < torch.finfo(self.dtype).bits

        def convert(cores: Cores) -> Cores:
            if is_narrower:
                level = narrow([c.flatten(-1 - self._legs, -2) for c in cores], dtype)
                cores = [new.reshape(old.shape) for new, old in zip(level, cores)]
            return [to_device(core, dtype, probe.device) for core in cores]

        found = held_as(self, convert)
        if is_narrower and self._train.uncertainty.total.value:
            cast = Error(sweep_roundoff(dtype, len(self._train)) / 4)
            wrap(found, carry(found._train.with_error(cast), [Source(settle(self._train))]))
        return found


T = TypeVar("T", bound=TrainWrapper)


def train_of(wrapper: TrainWrapper) -> Train:
    """The train within."""
    return wrapper._train


def cores_of(wrapper: TrainWrapper) -> Cores:
    """The cores, for a caller that will not change them."""
    return wrapper._train.cores


def wrap(wrapper: T, train: Train) -> T:
    """`wrapper` itself, which now holds `train`."""
    wrapper._train = train if train.error is EXACT else carry(train)
    return wrapper


def with_cores(wrapper: T, cores: Cores) -> T:
    """A copy that has other cores for the same array, and the same errors."""
    old = wrapper._train
    return wrap(copy.copy(wrapper), Train(cores).with_uncertainty(old.uncertainty, old.terms))


def held_as(wrapper: T, change: Callable[[Cores], Cores]) -> T:
    """`with_cores` for those that `change` makes of its own, which keeps a recorded gradient."""
    train = wrapper._train.held_as(change)
    train.log_norm = None
    return wrap(copy.copy(wrapper), train)


def values_of(wrapper: TrainWrapper) -> Cores:
    """The cores, for a caller that needs no gradient. A user's own stay as they are."""
    return _own(wrapper._train).cores


def _own(train: Train) -> Train:
    return train if train.token is None else train.detached()


def known_error(wrapper: TrainWrapper) -> float:
    """`error`, without any part of it that would have to be read from a device."""
    return float(min(settle(wrapper._train).total.value, 1.0))
