"""Operators that are a binary structure contracted with weights."""

import math
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from ..axes.axis import Axis, Digit, padded_size
from ..axes.layout import Layout, digit_bases
from ..backend.arrays import Array, from_numpy, to_numpy
from ..common.errors import LimitError
from ..common.repeats import map_distinct
from ..common.settings import rank_limit
from ..ir.relation import Structure, primed_digit
from ..ir.route import permutation
from ..ir.steps import Apply, Step, TrainableMPO
from ..ir.wiring import Slot, SparseCore, apply_weights, sparse_operator
from ..tt.budget import Truncation
from ..tt.compress.exact import compress_exact
from ..tt.cores import Cores
from ..tt.operators import drop_empty_sites
from ..tt.permute import move_legs, permute
from .values import Held, is_trainable

Sites = Sequence[Sequence[Digit]]
_GRADED, _GRADED_TAPS = 1e-6, 16  # a short kernel's tiny taps are there on purpose
_UNPRUNED = 64  # arrays of weights up to this size have small ranks as they are


def weigh_by_array(
    structure: Structure,
    axes: Sequence[Axis],
    source: Held,
    picks: tuple[Array, Array] | None = None,
    legs: Sequence[Digit] | None = None,
    delicate: bool = False,
) -> Step:
    """Weigh by an array over the tap `axes`.

    The array is `source`, or `source.flat[index] * sign` for `picks`; index -1 stands for a 1.
    `legs` names the axes' digits, if the structure knows them by other names.
    """
    shape = [axis.size for axis in axes]
    index, sign = picks or (np.arange(math.prod(shape)).reshape(shape), np.ones(shape, np.int64))
    pads = [(0, padded_size(axis) - axis.size) for axis in axes]
    if any(pad for _, pad in pads):
        index, sign = np.pad(index, pads), np.pad(sign, pads)
    digits = legs or [digit for axis in axes for digit in axis]
    sizes = dict(zip(digits, [base for axis in axes for base in axis.bases]))
    if isinstance(source, Tensor) and is_trainable(source):
        chosen = (from_numpy(index.ravel()), from_numpy(sign.ravel()))
        move = permutation([list(sizes)], structure.taps, sizes)
        return TrainableMPO(structure.sites, [source], chosen, move)
    values = (to_numpy(source) if isinstance(source, Tensor) else source).ravel()
    # Constant weights change only the stretch of sites that has taps.
    used = [k for k, taps in enumerate(structure.taps) if taps]
    first, stop = used[0], used[-1] + 1
    table = from_numpy((np.append(values, 1)[index] * sign).reshape(1, -1, 1))
    weights = move_legs([table], permutation([list(sizes)], structure.taps[first:stop], sizes))
    middle = _contract(
        structure.sites[first:stop], compress_exact(weights) if index.size > _UNPRUNED else weights
    )
    left, right = (
        map_distinct(lambda core: core.to(table.dtype), apply_weights(sites))
        for sites in (structure.sites[:first], structure.sites[stop:])
    )
    cores = [*left, *middle, *right]
    taps = [abs(tap) for tap in values[values != 0][: _GRADED_TAPS + 1].tolist()]
    delicate |= 0 < len(taps) <= _GRADED_TAPS and min(taps) < _GRADED * max(taps)
    if len(tight := drop_empty_sites(cores)) < len(cores):
        return Apply.compressed(tight, delicate=delicate)
    stretch = slice(max(len(left) - 1, 0), len(left) + len(middle) + 1)
    return Apply.compressed(cores, 0, delicate, stretch)


def weigh_by_train(
    structure: Structure, cores: Cores, sites: Sites, sizes: Mapping[Digit, int]
) -> Step:
    """Weigh by a train whose cores hold the tap digits `sites`."""
    move = permutation(sites, structure.taps, sizes)
    if any(is_trainable(core) for core in cores):
        return TrainableMPO(structure.sites, cores, None, move)
    flat = [core.reshape(len(core), -1, core.shape[-1]) for core in cores]
    found = _contract(structure.sites, permute(flat, move, Truncation(0.0)).cores)
    if max(len(site.values) for site in structure.sites) == 1:
        return Apply.of(found, delicate=True)
    return Apply.compressed(found, delicate=True)


def _contract(sites: Sequence[SparseCore], weights: Cores) -> list[Tensor]:
    rank = max(len(site.values) * len(core) for site, core in zip(sites, weights))
    if rank > 2 * rank_limit():
        raise LimitError(
            f"its weights give it a rank of {rank:,}, past the limit of {rank_limit():,} "
            "(a State that was rounded has a lower rank)"
        )
    return apply_weights(sites, weights)


def matrix_structure(layout: Layout, digits: Collection[Digit], result: Layout) -> Structure:
    """The structure for any matrix on `digits`: its taps are their values out and in."""
    slots = []
    for site in layout.sites:
        out = tuple([primed_digit(d) if d in digits else d for d in site])
        taps = tuple([leg for d in site if d in digits for leg in (primed_digit(d), d)])
        slots.append(Slot(out, site, taps))
    return unconditional(slots, both_sides(layout), result)


def both_sides(layout: Layout) -> dict[Digit, int]:
    """The bases of the layout's digits, under their names in the input and in the output."""
    return {
        **digit_bases(layout),
        **{primed_digit(d): base for d, base in digit_bases(layout).items()},
    }


def unconditional(slots: Sequence[Slot], bases: Mapping[Digit, int], result: Layout) -> Structure:
    """A structure that only wires digits together."""
    with torch.inference_mode(False):
        return Structure(
            sparse_operator(slots, bases, None), result, tuple(slot.taps for slot in slots)
        )
