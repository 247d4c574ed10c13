"""The train: cores, a binary exponent, an orthogonality centre and an error, as one value.

Each engine leaves its result in the form that it reads fastest, `Gauged` or `Packed`, so that the
next sweep need not find the scale or the centre again. Plain cores are made when someone asks.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..backend import native
from ..backend.arrays import Array, is_tracked
from ..backend.engine import NUMPY_DTYPES, host_arrays, is_native
from ..backend.transforms import has_values, in_torch_func
from ..common.settings import check_memory
from .cores import Cores, fit_sites, spread_scale
from .error import EXACT, Error, Errors
from .uncertainty import CERTAIN, Term, Uncertainty

_CPU = torch.device("cpu")


@dataclass(slots=True)
class Gauged:
    """`2**exponent` times tensors in which every bond index has a size near 1."""

    cores: list[Tensor]
    exponent: Tensor  # one for each member, on the device
    centre: range | None = None  # the sites on either side of these are orthonormal
    plain: Cores | None = None  # once they are made, so that trains of one form share them


@dataclass(slots=True)
class Packed:
    """The same in the compiled engine's memory. A batch's members keep their own ranks.

    Making or reading a tensor costs microseconds, which for a whole train is as much as a compiled
    sweep at low rank.
    """

    members: list[native.sweeps.Train]
    batch: tuple[int, ...]
    dtype: torch.dtype
    plain: Cores | None = None

    def ranks(self) -> list[int]:
        """The largest size of each inner bond."""
        if len(self.members) == 1:
            return self.members[0].ranks
        return [max(bond) for bond in zip(*[member.ranks for member in self.members])]

    def arrays(self) -> list[Array]:
        """The cores `(members, left, d, right)`, padded with zeros."""
        bonds, count = [1, *self.ranks(), 1], len(self.members)
        shapes = [(count, *shape) for shape in zip(bonds, self.members[0].dims, bonds[1:])]
        if self.batch:
            check_memory(sum(map(math.prod, shapes)) * self.dtype.itemsize, "the batch")
        found = [np.zeros(shape, NUMPY_DTYPES[self.dtype]) for shape in shapes]
        for k, member in enumerate(self.members):
            member.add_to(found, k)
        return found


_SWEPT = (Gauged, Packed)


@dataclass(slots=True, eq=False)
class Train:
    """A state or a batch of states, and what is known of it. Operations give new trains.

    An MPO's four-legged cores are held in one too, but `dims` and `batch` do not apply to them.
    """

    form: Cores | Gauged | Packed
    error: Error = EXACT  # made by the sweep that gave it
    inherited: Error = EXACT  # made by the earlier sweeps of the same call
    log_norm: Errors | None = None  # log2 of the norm, once a sweep or an error has needed it
    uncertainty: Uncertainty = CERTAIN  # once a user holds it, all errors are here; see `carry`
    terms: tuple[Term, ...] = ()  # of a sum or a multiple; see `settle`

    @property
    def cores(self) -> Cores:
        """Plain cores. They replace any other form, since their reader may change them."""
        form, cores = self.form, self.plain()
        if isinstance(form, _SWEPT) and not in_torch_func():  # its tensors must not outlive it
            self.form = form.plain = cores
        return cores

    def plain(self) -> Cores:
        """Plain cores for a passing use. The train keeps its form."""
        form = self.form
        if not isinstance(form, _SWEPT):
            return form
        if form.plain:
            return form.plain
        with torch.inference_mode(False):  # they outlive the call that reads them first
            if isinstance(form, Gauged):
                return spread_scale(form.cores, form.exponent)
            return [torch.from_numpy(a if form.batch else a[0]) for a in form.arrays()]

    def compiled_members(self, dtype: torch.dtype) -> list[native.sweeps.Train] | None:
        """Its members for the compiled engine, in `dtype`; or None if torch must do the work."""
        form = self.form
        if not is_native() or dtype not in NUMPY_DTYPES:
            return None
        if isinstance(form, Packed):
            if form.dtype == dtype:
                return form.members
            return native.sweeps.Train.from_batch(form.arrays(), NUMPY_DTYPES[dtype])
        if isinstance(form, Gauged) and not form.cores[0].is_cpu:
            return None
        if (arrays := host_arrays(self.plain())) is None:
            return None
        if arrays[0].shape[-3] * arrays[-1].shape[-1] > 1 or not arrays[0].size:
            return None  # it has no closed ends, or no members
        if arrays[0].ndim == 3:
            return [native.sweeps.Train.from_arrays(arrays, NUMPY_DTYPES[dtype])]
        return native.sweeps.Train.from_batch(arrays, NUMPY_DTYPES[dtype])

    def __len__(self) -> int:
        form = self.form
        return form.members[0].sites if isinstance(form, Packed) else len(_tensors(form))

    @property
    def dims(self) -> list[int]:
        """The sizes of the sites."""
        if isinstance(form := self.form, Packed):
            return form.members[0].dims
        return [core.shape[-2] for core in _tensors(form)]

    @property
    def ranks(self) -> list[int]:
        """The sizes of the inner bonds."""
        if isinstance(form := self.form, Packed):
            return form.ranks()
        return [core.shape[-1] for core in _tensors(form)[:-1]]

    @property
    def rank(self) -> int:
        """The size of the largest bond."""
        if isinstance(form := self.form, Packed):
            return max([member.largest_rank for member in form.members])
        return max(self.ranks, default=1)

    @property
    def batch(self) -> tuple[int, ...]:
        """`(members,)` for a batch, and otherwise `()`."""
        form = self.form
        return form.batch if isinstance(form, Packed) else tuple(_tensors(form)[0].shape[:-3])

    @property
    def dtype(self) -> torch.dtype:
        """The dtype that all the cores have."""
        form = self.form
        return form.dtype if isinstance(form, Packed) else _tensors(form)[0].dtype

    @property
    def device(self) -> torch.device:
        """The device that all the cores are on."""
        form = self.form
        return _CPU if isinstance(form, Packed) else _tensors(form)[0].device

    @property
    def tracked(self) -> bool:
        """Whether autograd, in either mode, or `torch.func` is following it."""
        form = self.form
        return not isinstance(form, Packed) and is_tracked(_tensors(form))

    @property
    def is_recorded(self) -> bool:
        """Whether its gradient passes through a token. Reading `form` would lose it."""
        return False

    @property
    def token(self) -> Tensor | None:
        """What stands for a recorded train in autograd's graph."""
        return None

    def detached(self) -> Train:
        """The same values and errors, cut off from autograd."""
        return self.with_form([core.detach() for core in self.plain()]) if self.tracked else self

    @property
    def is_plain(self) -> bool:
        """Whether it has plain cores already."""
        return not isinstance(form := self.form, _SWEPT) or bool(form.plain)

    @property
    def has_values(self) -> bool:
        """False on the meta device and in a trace."""
        return isinstance(form := self.form, Packed) or has_values(_tensors(form)[0])

    def with_error(self, error: Error = EXACT, inherited: Error = EXACT) -> Train:
        """The same array with other errors; by default, taken as exact."""
        return Train(self.form, error, inherited, self.log_norm)

    def with_roundoff(self, error: Errors, cause: str = "") -> Train:
        """The same array, with an error from elsewhere added to its own."""
        return self.with_error(self.error.with_roundoff(error, cause), self.inherited)

    def with_form(self, form: Cores | Gauged | Packed) -> Train:
        """The same array with the same errors, held in another way. This drops a token."""
        return Train(form, self.error, self.inherited, self.log_norm, self.uncertainty, self.terms)

    def held_as(self, change: Callable[[Cores], Cores]) -> Train:
        """The same array with the same errors and gradient, in the cores that `change` makes."""
        return self.with_form(change(self.plain()))

    def with_uncertainty(self, known: Uncertainty, terms: tuple[Term, ...] = ()) -> Train:
        """The same array as a user holds it, with these errors alone."""
        return Train(self.form, EXACT, EXACT, self.log_norm, known, terms)

    def on_sites(self, dims: Sequence[int]) -> Train:
        """The same array on sites of sizes `dims`, which differ from its own by sites of size 1."""
        return self if self.dims == list(dims) else self.held_as(lambda c: fit_sites(c, dims))

    def to(self, dtype: torch.dtype) -> Train:
        """The same array in a dtype that has the range for it."""
        form, old = self.form, self.dtype
        if dtype == old:
            return self
        if isinstance(form, Gauged) and dtype == old.to_complex():
            cores = [core.to(dtype) for core in form.cores]
            return self.with_form(Gauged(cores, form.exponent, form.centre))
        stays_packed = isinstance(form, Packed) and dtype.is_complex >= old.is_complex
        if stays_packed and (members := self.compiled_members(dtype)):
            return self.with_form(Packed(members, self.batch, dtype))
        return self.with_form([core.to(dtype) for core in self.plain()])

    def shifted(self, exponent: Tensor | int) -> Train:
        """The train times `2**exponent`. Plain cores must have the range for their shares."""
        form = self.form
        if isinstance(exponent, int) and not exponent:
            return self
        if isinstance(form, Gauged):
            form = Gauged(form.cores, form.exponent + exponent, form.centre)
        elif isinstance(form, Packed) and isinstance(exponent, int):
            form = Packed([each.scaled(exponent) for each in form.members], form.batch, form.dtype)
        else:
            form = spread_scale(self.plain(), exponent)
        if self.log_norm is None or isinstance(exponent, Tensor):
            return Train(form, self.error, self.inherited)
        return Train(form, self.error, self.inherited, self.log_norm + exponent)


def _tensors(form: Cores | Gauged) -> Cores:
    return form.cores if isinstance(form, Gauged) else form
