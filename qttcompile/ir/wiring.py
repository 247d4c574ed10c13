"""Operator cores from a predicate and a list of which digits meet on each site.

An operator may have a third leg, for taps. Its binary structure is then kept apart from the train
of weights on that leg, so that the structure can be cached and the weights trained.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..axes.axis import Digit
from ..axes.layout import Layout
from ..backend.arrays import Array, from_numpy, to_device
from ..common.repeats import map_distinct
from ..common.settings import check_limit
from ..factorizer.automaton import SITE_ADVICE
from ..factorizer.factorizer import Overflow, dense_cores
from ..factorizer.formula import Bound
from ..tt.algebra import hadamard_core
from ..tt.cores import Cores
from ..tt.operators import drop_empty_sites

HIDDEN = "\0"  # in the names of outputs and taps, so that they cannot clash with the user's
_COPIES = 12  # times its largest core, the most memory that compiling an operator takes


class Slot(NamedTuple):
    """The digits on a site's legs. A digit on two legs has the same value on both."""

    out: tuple[Digit, ...] = ()
    into: tuple[Digit, ...] = ()
    taps: tuple[Digit, ...] = ()


class SparseCore(NamedTuple):
    """One site's structure: `values[:, n, :]` adds to entry `places[n]`, times weight `taps[n]`."""

    values: Tensor
    places: Tensor | None  # None without taps, when `values` is the core itself
    taps: Tensor | None
    shape: tuple[int, int]  # (out, in)


@functools.lru_cache(maxsize=1024)
def _indices(bases: tuple[int, ...], *legs: tuple[int, ...]) -> Array:
    """For every value of the digits, the flat index on each of `legs`."""
    strides = np.zeros((len(bases), len(legs), 1, 1), np.int64)
    for n, leg in enumerate(legs):
        stride = 1
        for k in reversed(leg):
            strides[k, n], stride = strides[k, n, 0, 0] + stride, stride * bases[k]
    found = np.zeros((len(legs), 1), np.int64)
    for base, steps in zip(bases, strides):
        found = (found[:, :, None] + steps * np.arange(base)).reshape(len(legs), -1)
    return found


def _sparse_cores(
    slots: Sequence[Slot],
    bases: Mapping[Digit, int],
    bound: Bound | None,
    limit: int,
    minimal: bool,
) -> list[SparseCore] | str:
    """The structure of the operator that is 1 where `bound` holds, or why its rank is too high.

    Sites that are alike share one object. Without `minimal`, using it subtracts nothing.
    """
    labels = [list(dict.fromkeys(slot.out + slot.into + slot.taps)) for slot in slots]
    known = bound.bases if bound else {}
    reads = [[digit for digit in digits if digit in known] for digits in labels]
    sizes = [tuple(map(bases.__getitem__, digits)) for digits in labels]
    most = max(map(math.prod, sizes))
    check_limit("dense_limit", 8 * most, "a site's operator needs {} entries", SITE_ADVICE)
    # Sites that the predicate does not read get the identity, which later work can skip.
    used = [k for k, read in enumerate(reads) if read] or [0]
    found = dense_cores(bound, [reads[k] for k in used], limit, minimal) if bound else []
    if isinstance(found, Overflow):
        shown = [slots[k].into or slots[k].out or slots[k].taps for k in used]
        return found.describe([" ".join(map(str, leg)).replace(HIDDEN, "") for leg in shown])
    given, rank = dict(zip(used, found)), 1
    carry = functools.cache(lambda rank: np.eye(rank)[:, None])
    done: dict[tuple[Any, ...], SparseCore] = {}
    sites = []
    for k, (slot, digits, read, own) in enumerate(zip(slots, labels, reads, sizes)):
        core = given[k] if k in given else carry(rank)
        rank = core.shape[2]
        legs = [tuple(map(digits.index, leg)) for leg in (read, *slot)]
        if (key := (id(core), own, *legs)) not in done:
            done[key] = _site(core, own, *legs)
        sites.append(done[key])
    return sites


def _site(core: Array, bases: tuple[int, ...], *legs: tuple[int, ...]) -> SparseCore:
    """`core` on a site; `legs` number its own digits, then the output's, input's and taps'."""
    read, out, into, taps = legs
    rows, columns = (math.prod([bases[k] for k in leg]) for leg in (out, into))
    total, copies = math.prod(bases), _COPIES if out and into else 1
    size = 8 * copies * len(core) * max(total, rows * columns) * core.shape[2]
    check_limit("memory_limit", size, "a site's operator needs {} bytes", SITE_ADVICE)
    if not taps and len(read) == len(out) + len(into):
        return SparseCore(from_numpy(core), None, None, (rows, columns))
    source = _indices if total <= 4096 else _indices.__wrapped__
    picks, places, weights = source(bases, read, out + into, taps)
    if taps:
        values = from_numpy(core.take(picks, 1))
        return SparseCore(values, from_numpy(places), from_numpy(weights), (rows, columns))
    dense = np.zeros((len(core), rows * columns, core.shape[2]))
    dense[:, places] = core[:, picks]
    return SparseCore(from_numpy(dense), None, None, (rows, columns))


def apply_weights(sites: Sequence[SparseCore], weights: Cores | None = None) -> list[Tensor]:
    """The operator's cores, given a core of weights for each site if there are taps."""
    if weights is None:
        return drop_empty_sites(
            map_distinct(lambda site: site.values.unflatten(1, site.shape), sites)
        )
    cores = []
    for (core, places, taps, shape), weight in zip(sites, weights):
        size = core.numel() * weight.shape[0] * weight.shape[2] * weight.element_size()
        check_limit("memory_limit", size, "a site's operator needs {} bytes", "Round the kernel")
        core = to_device(core, weight.dtype, weight.device)
        core = hadamard_core(
            core, weight if taps is None else weight.index_select(1, taps.to(core.device))
        )
        if places is not None:
            empty = core.new_zeros(core.shape[0], math.prod(shape), core.shape[2])
            core = empty.index_add_(1, places.to(core.device), core)
        cores.append(core.unflatten(1, shape))
    return drop_empty_sites(cores)


@dataclass(frozen=True)
class Structure:
    """An operator's binary structure, the layout that it leaves, and each site's tap digits."""

    sites: Sequence[SparseCore]
    layout: Layout
    taps: tuple[tuple[Digit, ...], ...]
    limit: int  # on its rank, with weights too
    overflow: str = ""  # why there are no sites, if the rank is past that limit


def build_structure(
    slots: Sequence[Slot],
    bases: Mapping[Digit, int],
    result: Layout,
    limit: int,
    bound: Bound | None = None,
    minimal: bool = True,
) -> Structure:
    """The operator that is 1 where `bound` holds. Without one, it only wires digits together."""
    taps = tuple([slot.taps for slot in slots])
    with torch.inference_mode(False):  # cached tensors must be fit for autograd later
        sites = _sparse_cores(slots, bases, bound, limit, minimal)
    if isinstance(sites, str):
        return Structure((), result, taps, limit, sites)
    return Structure(sites, result, taps, limit)
