"""Cores in the compiled sweeps' own memory, which become tensors only when they are read.

Making or reading a tensor costs microseconds, which for a whole train is as much as a sweep at low
rank. So one sweep hands its result to the next without any.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd import forward_ad

from ..common.settings import check_memory, settings
from . import native

_NUMPY: dict[torch.dtype, np.dtype[Any]] = {
    torch.float32: np.dtype("float32"),
    torch.float64: np.dtype("float64"),
    torch.complex64: np.dtype("complex64"),
    torch.complex128: np.dtype("complex128"),
}
_PLAIN = {Tensor, torch.nn.Parameter, type(None)}


class Packed(Sequence[Tensor]):
    """A train on the CPU, or a batch of them whose members keep their own ranks.

    Once its tensors have been read, they alone count, since their reader may change them.
    """

    __slots__ = ("_members", "_tensors", "batch", "dims", "dtype")

    def __init__(
        self, members: list[native.sweeps.Train], batch: tuple[int, ...], dtype: torch.dtype
    ) -> None:
        self.batch, self.dtype, self.dims = batch, dtype, members[0].dims
        self._members: list[native.sweeps.Train] | None = members
        self._tensors: list[Tensor] = []

    @property
    def members(self) -> list[native.sweeps.Train] | None:
        """The trains, unless the tensors have taken their place."""
        return self._members

    @property
    def ranks(self) -> list[int]:
        """The sizes of the inner bonds."""
        if (members := self._members) is None:
            return [core.shape[-1] for core in self._tensors[:-1]]
        if len(members) == 1:
            return members[0].ranks
        return [max(bond) for bond in zip(*[member.ranks for member in members])]

    def arrays(self, members: list[native.sweeps.Train]) -> list[NDArray[Any]]:
        """The cores `(members, left, d, right)` of its `members`, padded with zeros."""
        bonds = [1, *self.ranks, 1]
        shapes = [(len(members), a, d, b) for a, d, b in zip(bonds, self.dims, bonds[1:])]
        if self.batch:
            check_memory(sum(map(math.prod, shapes)) * self.dtype.itemsize, "the batch")
        found = [np.zeros(shape, _NUMPY[self.dtype]) for shape in shapes]
        for k, member in enumerate(members):
            member.add_to(found, k)
        return found

    def tensors(self) -> list[Tensor]:
        """The cores."""
        if (members := self._members) is not None:
            with torch.inference_mode(False):  # they outlive the call that reads them first
                arrays = self.arrays(members)
                self._tensors = [torch.from_numpy(a if self.batch else a[0]) for a in arrays]
            self._members = None
        return self._tensors

    def __len__(self) -> int:
        return len(self.dims)

    def __getitem__(self, index: Any) -> Any:
        return self.tensors()[index]

    def __iter__(self) -> Iterator[Tensor]:
        return iter(self.tensors())

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (self.tensors(),)


def numpy_dtype(dtype: torch.dtype) -> np.dtype[Any]:
    """NumPy's name for one of the four dtypes."""
    return _NUMPY[dtype]


def is_native() -> bool:
    """Whether compiled sweeps may run now. What traces or transforms torch cannot see into them."""
    return (
        settings.native
        and not native.MISSING
        and not torch.compiler.is_compiling()
        and getattr(forward_ad, "_current_level", -1) < 0
        and not torch.jit.is_tracing()  # type: ignore[attr-defined, no-untyped-call]
    )


def host_arrays(tensors: Sequence[Tensor | None]) -> list[Any] | None:
    """The values of plain CPU tensors that autograd is not recording, or else None."""
    if not _PLAIN.issuperset(map(type, tensors)):
        return None
    try:
        return [None if t is None else t.numpy() for t in tensors]
    except (RuntimeError, TypeError):
        recording = torch.is_grad_enabled()
    if any(t is not None and (not t.is_cpu or (recording and t.requires_grad)) for t in tensors):
        return None
    try:
        return [None if t is None else t.numpy(force=True) for t in tensors]
    except RuntimeError:  # a tensor within torch.func has no memory of its own
        return None


def members_of(cores: Sequence[Tensor], dtype: torch.dtype) -> list[native.sweeps.Train] | None:
    """The members of a train or a batch in `dtype`, or None if torch must do the work."""
    if not is_native() or dtype not in _NUMPY:
        return None
    if type(cores) is Packed and (members := cores.members) is not None:
        if cores.dtype == dtype:
            return members
        arrays = cores.arrays(members)
    elif (found := host_arrays(cores)) is None:
        return None
    elif found[0].ndim == 3 and found[0].shape[0] == 1 == found[-1].shape[-1]:
        return [native.sweeps.Train.from_arrays(found, _NUMPY[dtype])]
    elif found[0].ndim != 4 or not found[0].size or found[0].shape[1] * found[-1].shape[-1] > 1:
        return None
    else:
        arrays = found
    return native.sweeps.Train.from_batch(arrays, _NUMPY[dtype])


def pack(cores: Sequence[Tensor]) -> Sequence[Tensor]:
    """The train in the sweeps' memory, if it can be, so that several sweeps read it only once."""
    if type(cores) is not Packed and (members := members_of(cores, dtype := cores[0].dtype)):
        if cores[0].ndim > 3:  # its members find their gauges later, in threads
            return Packed(members, (len(members),), dtype)
        with suppress(ArithmeticError):
            return Packed([native.sweeps.normalize(members[0])], (), dtype)
    return cores


def packed_multiple(cores: Sequence[Tensor], factor: object) -> Packed | None:
    """`cores` times a Python number, if they are packed and the product can stay so."""
    if type(cores) is not Packed or not cores.members or not is_native():
        return None
    if isinstance(factor, int | float) or (isinstance(factor, complex) and cores.dtype.is_complex):
        with suppress(ArithmeticError):
            members = [native.sweeps.normalize(each).times(factor) for each in cores.members]
            return Packed(members, cores.batch, cores.dtype)
    return None
