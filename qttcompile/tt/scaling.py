"""Keeps a train's scale in range, although it may be far beyond the range of its dtype.

Norms reach 2^(sites / 2), and cores may share their scale among the sites and bond indices in any
way. So each bond index is rescaled by the size of what leads to it, were nothing to cancel. `gauge`
takes the whole scale out into the train's exponent, and `balance` leaves it spread over the cores.
All factors are powers of two, which round nothing.
"""

import math
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ..backend import native
from ..backend.arrays import Array, from_numpy, is_tracked, segment_numbers, to_numpy
from ..backend.transforms import is_readable
from .cores import Cores
from .members import compiled_train
from .train import Gauged, Packed, Train

_EVEN = 1 / 12  # of the exponent's range: products of several such trains still fit it


def extract_exponent(tensor: Tensor, dims: int = 2) -> tuple[Tensor, Tensor]:
    """`tensor` with its last `dims` dimensions brought near 1, and the exponent taken out."""
    bound = exponent_range(tensor.dtype)
    largest = tensor.detach().abs().amax(tuple(range(-dims, 0)), keepdim=True)
    exponent = largest.log2().round().nan_to_num(neginf=0.0).clamp(-bound, bound)
    return tensor / exponent.exp2(), exponent.reshape(tensor.shape[:-dims])


def ldexp(value: Tensor, exponent: Tensor) -> Tensor:
    """`value * 2**exponent`, in two steps so that the factor alone cannot overflow."""
    bound = exponent_range(exponent.dtype)
    half = (exponent / 2).floor().clamp(-bound, bound)
    return value * half.exp2() * (exponent - half).clamp(-bound, bound).exp2()


def pack(train: Train) -> Packed | None:
    """The compiled engine's gauge, or None if torch must do the work."""
    if train.batch:
        return compiled_train(lambda member, _: native.sweeps.normalize(member), train)
    if members := train.compiled_members(
        dtype := train.dtype
    ):  # it needs no BLAS, so no threads are set
        with suppress(ArithmeticError):
            return Packed([native.sweeps.normalize(members[0])], (), dtype)
    return None


def gauge(train: Train) -> Gauged:
    """The train as tensors of order 1 and an exponent."""
    if isinstance(form := train.form, Gauged) and not train.is_recorded:
        if torch.is_inference_mode_enabled():
            return form
        # The torch engine works in inference mode, whose tensors autograd refuses to save.
        cores = [core.clone() if core.is_inference() else core for core in form.cores]
        return Gauged(cores, form.exponent, form.centre)
    if packed := pack(train):
        exponents = np.array([member.exponent for member in packed.members]).reshape(packed.batch)
        packed.members = [member.scaled(-member.exponent) for member in packed.members]
        return Gauged(list(Train(packed).cores), from_numpy(exponents).to(packed.dtype.to_real()))
    entries = _Entries(train.plain())
    if train.tracked:  # a zero term may have a derivative, whose size only its right side tells
        return entries.spread(None)
    halves = (entries.sizes(mirrored=False) / 2).round()
    cores = entries.times_four_to(entries.by_entry(halves, -halves))
    return Gauged(cores, 2 * halves[..., -1].nan_to_num(neginf=0.0))


def unit_arrays(train: Train) -> tuple[list[Array], Array]:
    """`gauge` in NumPy: the cores, and the exponent. Making tensors would take most of the time."""
    if not train.batch and (packed := pack(train)):
        (member,) = packed.members
        arrays = Packed([member.scaled(-member.exponent)], (), packed.dtype).arrays()
        return [array[0] for array in arrays], np.array(float(member.exponent))
    unit = gauge(train)
    return list(map(to_numpy, unit.cores)), to_numpy(unit.exponent)


def balance(
    cores: Cores, exponent: Tensor | int = 0, narrowest: torch.dtype | None = None
) -> list[Tensor]:
    """The cores times `2**exponent`, with each term's scale spread evenly over the sites.

    Cores that are nearly so already stay as they are. So do those that would lose their smallest
    terms, as long as no partial product of them leaves the dtype's range. `narrowest` is a dtype
    that the result may be cast to later.
    """
    if isinstance(exponent, Tensor) or not (packed := pack(Train(cores))):
        return _Entries(cores).balanced(exponent, narrowest)
    bound, even = exponent_range(packed.dtype), _EVEN * exponent_range(narrowest or packed.dtype)
    # Small terms are not worth keeping at a norm so low that they are about to underflow anyway.
    if not exponent and all(
        member.tilt < even or (member.lossy and member.peak < bound and member.exponent > even)
        for member in packed.members
    ):
        return list(cores)
    if any(member.lossy and member.peak >= bound for member in packed.members):
        return _Entries(cores).balanced(exponent, narrowest)  # no one gauge holds all the terms
    return list(Train(packed).shifted(exponent).cores)


def narrow(cores: Cores, dtype: torch.dtype) -> list[Tensor]:
    """The cores in a narrower `dtype`, which may hold the train's scale but not one core's."""
    if is_readable(cores[0]):
        sizes = np.abs(np.concatenate([to_numpy(core).ravel() for core in cores]))
        limits = torch.finfo(dtype)
        if sizes.max() < limits.max and sizes.min(where=sizes > 0, initial=1) > limits.tiny:
            return [core.to(dtype) for core in cores]
    return [core.to(dtype) for core in _Entries(cores).balanced(0, dtype)]


def peak_near_one(cores: Sequence[Array]) -> tuple[list[Array], int]:
    """Cores whose largest partial products are all near 1, and the exponent taken out.

    A train's entries may be out of range where its norm is not. So this follows, for each bond
    index, the partial point at which it is greatest.
    """
    rows, found, exponent = np.ones((1, 1)), [], 0
    for core in cores:
        matrix = core.reshape(len(core), -1)
        shift = max(math.frexp((np.abs(rows) @ np.abs(matrix)).max())[1], -1000)
        found.append(core * 2.0**-shift)
        rows = (rows @ found[-1].reshape(matrix.shape)).reshape(-1, core.shape[2])
        rows, exponent = rows[np.abs(rows).argmax(0)], exponent + shift
    return found, exponent


def exponent_range(dtype: torch.dtype) -> float:
    """The normal numbers of `dtype` reach about this many powers of two to either side of 1."""
    return -math.log2(torch.finfo(dtype).tiny)


class _Entries:
    """All of a train's entries as one vector, so that most operations are made only once.

    A size or a shift is a binary logarithm, in a vector with a place for each index of each bond.
    """

    def __init__(self, cores: Cores) -> None:
        self.shapes, self.tracked = [core.shape for core in cores], is_tracked(cores)
        self.counts = [math.prod(shape[-3:]) for shape in self.shapes]
        self.ranks = [self.shapes[0][-3], *[shape[-1] for shape in self.shapes]]
        self.values = torch.cat([core.flatten(-3) for core in cores], -1)
        self.logs = self.values.detach().abs().log_().mul_(2)  # natural ones, of the squares

    def _by_site(self, vector: Tensor) -> list[Tensor]:
        return [v.view(shape) for v, shape in zip(vector.split(self.counts, -1), self.shapes)]

    def by_entry(self, rows: Tensor, columns: Tensor) -> Tensor:
        """For each entry, what `rows` has for its left index plus `columns` for its right one."""
        befores = rows[..., None, None].split(self.ranks, -3)
        afters = columns[..., None, None, :].split(self.ranks, -1)[1:]
        sums = [(a + b.expand(s)).flatten(-3) for a, b, s in zip(befores, afters, self.shapes)]
        return torch.cat(sums, -1)

    def sizes(self, mirrored: bool) -> Tensor:
        """The norm of the terms that lead to each index, from the left or else from the right."""
        logs: Sequence[Tensor] = self._by_site(self.logs)
        logs = [part.transpose(-3, -1) for part in reversed(logs)] if mirrored else logs
        found = [logs[0].new_zeros(*logs[0].shape[:-2], 1, 1)]
        for part in logs:
            found.append((found[-1] + part).logsumexp((-3, -2), True).transpose(-3, -1))
        return torch.cat(found[::-1] if mirrored else found, -3).flatten(-3) / math.log(4)

    def times_four_to(self, powers: Tensor) -> list[Tensor]:
        """The cores with each entry times `4**power`, or times zero where the power is NaN."""
        bound = exponent_range(powers.dtype)
        factors = powers.nan_to_num_(-math.inf).clamp_max_(bound).exp2_()
        return self._by_site((self.values * factors).mul_(factors))

    def balanced(self, exponent: Tensor | int, narrowest: torch.dtype | None) -> list[Tensor]:
        """`balance` in torch."""
        odd = exponent % 2
        first, *rest = self.spread(exponent - odd, narrowest).cores
        factor = odd[..., None, None, None] + 1 if isinstance(odd, Tensor) else odd + 1
        return [first * factor, *[core.clone() for core in rest]]  # each in memory of its own

    def spread(self, exponent: Tensor | int | None, narrowest: torch.dtype | None = None) -> Gauged:
        """Each term spread evenly, in cores that are multiplied by `2**exponent` or normalized."""
        left, right = self.sizes(mirrored=False), self.sizes(mirrored=True)
        total = left[..., -1:].nan_to_num(math.nan, math.inf, 0.0)
        taken = total if exponent is None else -(0 * total[..., 0] + exponent)[..., None]
        way = segment_numbers(tuple(self.ranks), left.device).to(left.dtype) / len(self.shapes)
        # An index that nothing reaches from one side has no size, so it gets a usual one.
        no_left, no_right = left == -math.inf, right == -math.inf
        left, right = left.where(~no_left, total - right), right.where(~no_right, total - left)
        shifts = ((1 - way) * left - way * right).nan_to_num(0.0, 0.0, 0.0) + way * taken
        halves = (shifts / 2).round()
        powers = self.by_entry(halves, -halves)
        if type(exponent) is int and not exponent:
            bound = exponent_range(narrowest or left.dtype)
            even = shifts.abs().amax(-1, keepdim=True) < _EVEN * bound
            powers = powers.masked_fill(even | self._loses_terms(powers, left, right, bound), 0)
        # Entries on no path are dropped, unless a zero on their path may be differentiated.
        unused = self.by_entry(no_left.int(), no_right.int()) > int(self.tracked)
        return Gauged(self.times_four_to(powers.masked_fill(unused, math.nan)), 2 * halves[..., -1])

    def _loses_terms(self, powers: Tensor, left: Tensor, right: Tensor, bound: float) -> Tensor:
        """Whether rescaling loses a heavier term to the range than leaving the cores does."""
        sizes = self.logs / math.log(4)
        weights = (sizes + self.by_entry(left, right)).nan_to_num(-math.inf, math.inf, -math.inf)
        moved, kept = (
            weights.where(entries.abs() > bound, (_EVEN - 1) * bound).amax(-1, keepdim=True)
            for entries in (sizes + 2 * powers, sizes)
        )
        fits = left.nan_to_num(neginf=0.0).abs().amax(-1, keepdim=True) < bound
        return fits & (moved > kept)
