"""Operators that are a binary structure contracted with weights."""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from ..autodiff.weights import LazyWeight, Weight
from ..axes.axis import Axis, Digit, padded_size
from ..axes.layout import Layout, digit_bases
from ..backend.arrays import Array, from_numpy, is_weight
from ..common.repeats import map_distinct
from ..factorizer.factorizer import Sites
from ..tt.budget import Truncation
from ..tt.compress.exact import compress_exact
from ..tt.cores import Cores
from ..tt.operators import drop_empty_sites
from ..tt.permutation import permutation
from ..tt.permute import move_legs, permute
from ..tt.scaling import balance
from ..tt.train import Train
from .fusion import compress_operator
from .relation import primed_digit
from .steps.apply import Apply
from .steps.base import Step
from .steps.oversized import Oversized
from .steps.trainable import TrainableMPO
from .wiring import Slot, SparseCore, Structure, apply_weights, build_structure

_GRADED, _GRADED_TAPS = 1e-6, 16  # a short kernel with taps this unequal is compressed exactly
_UNPRUNED = 64  # arrays of weights up to this size have small ranks as they are


def weigh_by_array(
    structure: Structure,
    axes: Sequence[Axis],
    source: Array | Weight,
    picks: tuple[Array, Array] | None = None,
    legs: Sequence[Digit] | None = None,
    lossless_only: bool = False,
) -> Step:
    """Weigh by an array over the tap `axes`.

    The array is `source`, or `source.flat[index] * sign` for `picks`; index -1 stands for a 1.
    `legs` names the axes' digits, if the structure has other names.
    """
    if structure.overflow:
        return Oversized(structure.overflow)
    shape = [axis.size for axis in axes]
    index, sign = picks or (np.arange(math.prod(shape)).reshape(shape), np.ones(shape, np.int64))
    pads = [(0, padded_size(axis) - axis.size) for axis in axes]
    if any(pad for _, pad in pads):
        index, sign = np.pad(index, pads), np.pad(sign, pads)
    digits = legs or [digit for axis in axes for digit in axis]
    sizes = dict(zip(digits, [base for axis in axes for base in axis.bases]))
    if not isinstance(source, np.ndarray):
        chosen = (from_numpy(index.ravel()).long(), from_numpy(sign.ravel()).long())
        move = permutation([list(sizes)], structure.taps, sizes)
        return TrainableMPO(structure.sites, [source], chosen, move)
    values = source.ravel()
    # Constant weights change only the stretch of sites that has taps.
    used = [k for k, taps in enumerate(structure.taps) if taps]
    first, stop = used[0], used[-1] + 1
    table = from_numpy((np.append(values, 1)[index] * sign).reshape(1, -1, 1))
    weights = move_legs([table], permutation([list(sizes)], structure.taps[first:stop], sizes))
    weights = compress_exact(weights) if index.size > _UNPRUNED else weights
    if refusal := _too_large(structure.sites[first:stop], weights, structure.limit):
        return refusal
    middle = apply_weights(structure.sites[first:stop], weights)
    left, right = (
        map_distinct(lambda core: core.to(table.dtype), apply_weights(sites))
        for sites in (structure.sites[:first], structure.sites[stop:])
    )
    cores = [*left, *middle, *right]
    taps = [abs(tap) for tap in values[values != 0][: _GRADED_TAPS + 1].tolist()]
    lossless_only |= 0 < len(taps) <= _GRADED_TAPS and min(taps) < _GRADED * max(taps)
    if len(tight := drop_empty_sites(cores)) < len(cores):
        return compress_operator(tight, lossless_only=lossless_only)
    stretch = slice(max(len(left) - 1, 0), len(left) + len(middle) + 1)
    return compress_operator(cores, 0, lossless_only, stretch)


def weigh_by_train(
    structure: Structure, cores: Sequence[Any], sites: Sites, sizes: Mapping[Digit, int]
) -> Step:
    """Weigh by a train whose cores hold the tap digits `sites`, or by a function for it."""
    if structure.overflow:
        return Oversized(structure.overflow)
    move = permutation(sites, structure.taps, sizes)
    if any(isinstance(core, LazyWeight) or is_weight(core) for core in cores):
        return TrainableMPO(structure.sites, cores, None, move)
    flat = balance([c.reshape(len(c), -1, c.shape[-1]) for c in cores], narrowest=torch.float32)
    weights = permute(Train(flat), move, Truncation(0.0)).cores
    if refusal := _too_large(structure.sites, weights, structure.limit):
        return refusal
    found = apply_weights(structure.sites, weights)
    if max(len(site.values) for site in structure.sites) == 1:
        return Apply.of(found, lossless_only=True)
    return compress_operator(found, lossless_only=True)


def _too_large(sites: Sequence[SparseCore], weights: Cores, limit: int) -> Step | None:
    """Compression seldom halves the rank, so an operator of over twice the limit is not formed."""
    rank = max(len(site.values) * len(core) for site, core in zip(sites, weights))
    if rank <= 2 * limit:
        return None
    return Oversized(
        f"its weights give it a rank of {rank:,}, past the limit of {limit:,} "
        "(a State that was rounded has a lower rank)"
    )


def matrix_structure(layout: Layout, digits: Collection[Digit], limit: int) -> Structure:
    """The structure for any matrix on `digits`: its taps are their values out and in."""
    slots = []
    for site in layout.sites:
        out = tuple([primed_digit(d) if d in digits else d for d in site])
        taps = tuple([leg for d in site if d in digits for leg in (primed_digit(d), d)])
        slots.append(Slot(out, site, taps))
    return build_structure(slots, both_sides(layout, layout), layout, limit)


def both_sides(into: Layout, out: Layout) -> dict[Digit, int]:
    """The bases of an operator's digits, under their names in the input and in the output."""
    return digit_bases(into) | {primed_digit(d): base for d, base in digit_bases(out).items()}
