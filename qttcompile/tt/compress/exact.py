"""Compression that removes only linear dependence, so that one entry among 2^100 survives it.

torch has no pivoted QR, so this runs on the host.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import Array, from_numpy, is_tracked, to_numpy
from ...backend.pivoted import lapack, pivoted_lu, pivoted_qr
from ...backend.threads import one_host_thread
from ..algebra import direct_sum, stack_cores, trim_ranks
from ..cores import Cores
from ..measure import log_norm
from .spot_check import SHORT, spot_check

Split = Callable[[Array, float], tuple[Array, Array]]
DEPENDENT = 1.5e-14  # what rounding may leave of an exact dependence, over a long train
DRIFT = 100  # times that, a result is wrong
_EPS = 2.0**-52
_SMALL_RANK, _HIGH_RANK = 2, 24
_STRICT_RANK = 64  # up to this, a higher rank is better than rounding error on small entries
_WORTH = 0.8  # elimination rounds, so it must shrink the ranks at least this much


def powers_below(sizes: Array) -> Array:
    """The power of two at or below each size; dividing by it rounds nothing."""
    powers: Array = np.ldexp(np.ones_like(sizes), np.frexp(sizes)[1] - 1)
    return powers


def distinct(matrix: Array, tol: float) -> tuple[Array, Array]:
    """The columns that are neither zero nor multiples of others, and the factors that give all.

    No entry is ever a difference, so zeros stay zero and small integers stay exact.
    """
    every = np.arange(matrix.shape[1])
    heads = matrix[np.abs(matrix).argmax(0), every]
    if not len(alive := np.flatnonzero(heads)):
        return matrix[:, :1], np.zeros_like(matrix[:1])
    shapes = matrix[:, alive] / heads[alive]
    order = np.argsort(np.sin(np.arange(1, len(matrix) + 1) ** 2) @ (shapes.real + (shapes != 0)))
    shapes, alive = shapes[:, order], alive[order]
    new = np.ones(len(alive), bool)
    new[1:] = (np.abs(shapes[:, 1:] - shapes[:, :-1]) > tol / 8 * np.abs(shapes[:, 1:])).any(0)
    groups, starts = np.cumsum(new) - 1, np.flatnonzero(new)
    # The largest of each group stands for it, so that no factor overflows.
    kept = alive[np.lexsort((-np.abs(heads[alive]), groups))[starts]]
    mix = np.zeros((len(kept), len(every)), matrix.dtype)
    mix[groups, alive] = heads[alive] / heads[kept[groups]]
    return matrix[:, kept], mix


def _selected(scaled: Array, tol: float) -> tuple[Array, Array]:
    """The numbers of some independent columns, and the coefficients that give all from them."""
    _, order, pivots = pivoted_qr(scaled)
    rank = int(np.count_nonzero(pivots > tol * pivots[0]))
    if rank in (0, len(order)):
        return np.arange(max(rank, 1)), np.eye(max(rank, 1), len(order), dtype=scaled.dtype)
    kept = np.sort(order[:rank])
    # Elimination, unlike QR, gives exact coefficients for the small integers of index operators.
    factors, rows = pivoted_lu(scaled[:, kept])
    unswapped = np.arange(rank, dtype=np.int32)
    mix = lapack("getrs", scaled.dtype)(factors, unswapped, scaled[rows])[0]
    mix[np.abs(mix) < 2 * _EPS] = 0
    mix[:, kept] = np.eye(rank)
    return kept, mix


def _equilibrated(matrix: Array) -> tuple[Array, Array, Array]:
    """`matrix` with every row and column of order 1, so that smallness is never dependence."""
    sizes = np.abs(matrix)
    columns = powers_below(sizes.max(0))
    rows = powers_below((sizes / columns).max(1))[:, None]
    return matrix / columns / rows, rows, columns * sizes.any(0)


def independent(matrix: Array, tol: float) -> tuple[Array, Array]:
    """Independent columns of `matrix`, and the coefficients that give all of them.

    The columns come back at one size, so that the next core's rows show their true weights.
    """
    scaled, rows, columns = _equilibrated(matrix)
    kept, mix = _selected(scaled, tol / 4)
    top = columns.max() or 1
    return scaled[:, kept] * (rows * top), mix * (columns / top)


def _interpolating(matrix: Array, tol: float) -> tuple[Array, Array]:
    """Coefficients, and the independent rows of `matrix` that they combine."""
    scaled, rows, columns = _equilibrated(matrix)
    kept, mix = _selected(scaled.T, tol)
    top = columns.max() or 1
    return mix.T * (rows * top), scaled[kept] * (columns / top)


def swept(cores: list[Array], split: Split, tol: float) -> list[Array]:
    """Cores `(left, d, right)` split at every bond, first from the left and then from the right."""
    cores = list(cores)
    for _ in range(2):
        for k in range(len(cores) - 1):
            core, after = cores[k], cores[k + 1]
            if len(after) > 1:
                basis, mix = split(core.reshape(-1, len(after)), tol)
                cores[k], cores[k + 1] = basis.reshape(*core.shape[:2], -1), _mixed(mix, after)
        cores = [core.T for core in reversed(cores)]
    return cores


def _mixed(mix: Array, core: Array) -> Array:
    """`mix @ core`. Sums that cancel to rounding error become zero, lest they look independent."""
    flat = core.reshape(len(core), -1)
    result: Array = mix @ flat
    result[np.abs(result) < 4 * _EPS * (np.abs(mix) @ np.abs(flat))] = 0
    return result.reshape(-1, *core.shape[1:])


def merge(cores: list[Array], tol: float) -> list[Array]:
    """Without the directions that are zero or multiples of others."""
    return swept(cores, distinct, tol)


def eliminate(cores: list[Array], tol: float) -> list[Array]:
    """Without dependent directions, and with the train's weight in its first core.

    A bond's directions may drift apart in scale until a needed one looks dependent. That depends
    on the gauge, so unless the cores are of a known kind, check the result with `faithful`.
    """
    return swept(cores, independent, tol)


def faithful(new: list[Array], old: list[Array], tol: float, strict: bool) -> bool:
    """Whether two trains agree in single entries and in sums over many.

    An entry's error counts against the largest entry, or if `strict`, against the entry itself.
    """
    if len(old) <= (1 if strict else SHORT):
        return True
    single = spot_check(old, new)
    if (single.local if strict else single.overall) > DRIFT * tol:
        return False
    before, after = ([_with_mean(core) for core in train] for train in (old, new))
    return len(old) <= SHORT or spot_check(before, after).overall <= DRIFT * tol


def _with_mean(core: Array) -> Array:
    return np.concatenate([core, core.sum(1, keepdims=True) / core.shape[1] ** 0.5], 1)


def _least(merged: list[Array], tol: float, strict: bool) -> list[Array]:
    least = eliminate(merged, tol)
    return least if _smaller(least, merged) and faithful(least, merged, tol, strict) else merged


def prune(cores: list[Array], tol: float = DEPENDENT) -> list[Array]:
    """`merge`, and `eliminate` too where that gains much and keeps even the small entries."""
    return _least(merge(cores, tol), tol, strict=True)


def shrink(cores: list[Array], tol: float, strict: bool = False) -> list[Array]:
    """Elimination, or for smooth data an interpolation, checked to have lost nothing.

    Columns of smooth data are nearly parallel, so rounding error hides their dependence.
    Interpolation sees it, and keeps every entry to rounding error, but it can leave that error on
    vast stretches of zeros, where it adds up.
    """
    merged = merge(cores, tol)
    if _rank(merged) > _SMALL_RANK:
        smooth = swept(merged, _interpolating, tol)
        alike = _smaller(smooth, merged) and _alike(smooth, merged, tol * len(cores) ** 0.5)
        if alike and faithful(smooth, merged, tol, strict):
            return smooth
    return _least(merged, tol, strict)


def tidy(cores: list[Array], tol: float) -> list[Array]:
    """`merge`, which repeated index operators leave nothing for; `shrink` only at high ranks."""
    merged = merge(cores, tol)
    rank = _rank(merged)
    return merged if rank <= _HIGH_RANK else shrink(merged, tol, strict=rank <= _STRICT_RANK)


def _rank(cores: list[Array]) -> int:
    return max(map(len, cores))


def _smaller(new: list[Array], old: list[Array]) -> bool:
    sizes = [sum(core.size for core in train) for train in (new, old)]
    return _rank(new) < _rank(old) or sizes[0] < _WORTH * sizes[1]


def _alike(new: list[Array], old: list[Array], tol: float) -> bool:
    """Whether two trains agree within `tol` in the 2-norm and in their sums."""
    before, after = ([from_numpy(core) for core in train] for train in (old, new))
    apart = direct_sum([before, [-after[0], *after[1:]]])
    totals = [
        log_norm([core.sum(1, keepdim=True) for core in train])
        for train in (apart, [core.abs() for core in before])
    ]
    return bool(max(log_norm(apart) - log_norm(before), totals[0] - totals[1]) <= np.log2(tol))


def dependence(like: Tensor) -> float:
    """The tolerance for dependence in the precision of `like`."""
    return max(DEPENDENT, 4 * torch.finfo(like.dtype).eps)


def compress_exact(
    cores: Cores, how: Callable[[list[Array], float], list[Array]] = shrink
) -> list[Tensor]:
    """The same state at lower ranks.

    A dependence need not hold for nearby values, so under autograd only shapes are used.
    """
    first = cores[0]
    if first.is_meta or is_tracked(cores):
        return trim_ranks(cores)
    if first.ndim == 4:
        return stack_cores([compress_exact(member, how) for member in zip(*cores)])
    wide = np.complex128 if first.is_complex() else np.float64
    with one_host_thread:
        result = how([to_numpy(core).astype(wide) for core in cores], dependence(first))
    return trim_ranks([from_numpy(array).to(first.device, first.dtype) for array in result])
