"""Compression that removes only linear dependence, so that one entry among 2^100 survives it.

torch has no pivoted QR, so this runs on the host.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
import torch
from torch import Tensor

from ...backend import native
from ...backend.arrays import EPS, Array, from_numpy, is_tracked, to_numpy
from ...backend.engine import is_native
from ...backend.pivoted import PivotedQR, lapack, pivoted_lu
from ...backend.threads import one_host_thread
from ...backend.transforms import has_values
from ..algebra import difference, stack_cores, trim_ranks
from ..cores import Cores
from ..measure import log_norm
from ..scaling import balance
from ..sweep import Chain
from ..train import Train
from .spot_check import SHORT, spot_check

DEPENDENT = 1.5e-14  # what rounding may leave of an exact dependence, over a long train
DRIFT = 100  # times that, a result is wrong
_WORTH = 0.8  # elimination rounds, so it must shrink the cores at least this much
Factor = Callable[[Array, float], tuple[Array, Array]]


def powers_below(sizes: Array) -> Array:
    """The power of two at or below each size; dividing by it rounds nothing."""
    powers: Array = np.ldexp(np.ones_like(sizes), np.frexp(sizes)[1] - 1)
    return powers


def deparallelise(matrix: Array, tol: float) -> tuple[Array, Array]:
    """The columns that are neither zero nor multiples of others, and the factors that give all.

    No entry is ever a difference, so zeros stay zero and small integers stay exact.
    """
    if is_native():
        with suppress(ArithmeticError):
            return native.sweeps.deparallelise(np.ascontiguousarray(matrix), tol / 8)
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


def _select_columns(scaled: Array, tol: float) -> tuple[Array, Array]:
    """The numbers of some independent columns, and the coefficients that give all from them."""
    qr = PivotedQR(scaled)
    order, rank = qr.order, qr.rank(tol)
    if rank in (0, len(order)):
        return np.arange(max(rank, 1)), np.eye(max(rank, 1), len(order), dtype=scaled.dtype)
    kept = np.sort(order[:rank])
    # Elimination, unlike QR, gives exact coefficients for the small integers of index operators.
    factors, rows = pivoted_lu(scaled[:, kept])
    while rank > 1 and not (pivots := factors.diagonal()).all():  # QR saw its own rounding error
        kept, rank = np.delete(kept, np.argmin(pivots != 0)), rank - 1
        factors, rows = pivoted_lu(scaled[:, kept])
    unswapped = np.arange(rank, dtype=np.int32)
    mix = lapack("getrs", scaled.dtype)(factors, unswapped, scaled[rows])[0]
    mix[np.abs(mix) < 2 * EPS] = 0
    mix[:, kept] = np.eye(rank)
    return kept, mix


def _equilibrate(matrix: Array) -> tuple[Array, Array, Array]:
    """`matrix` with every row and column of order 1, so that smallness is never dependence."""
    sizes = np.abs(matrix)
    columns = powers_below(sizes.max(0))
    rows = powers_below((sizes / columns).max(1))[:, None]
    return matrix / columns / rows, rows, columns * sizes.any(0)


def independent(matrix: Array, tol: float) -> tuple[Array, Array]:
    """Independent columns of `matrix`, and the coefficients that give all of them.

    The columns come back at one size, so that the next core's rows show their true weights.
    """
    if is_native():
        with suppress(ArithmeticError):
            return native.sweeps.independent(np.ascontiguousarray(matrix), tol / 4)
    scaled, rows, columns = _equilibrate(matrix)
    kept, mix = _select_columns(scaled, tol / 4)
    top = columns.max() or 1
    return scaled[:, kept] * (rows * top), mix * (columns / top)


def _interpolate_rows(matrix: Array, tol: float) -> tuple[Array, Array]:
    """Coefficients, and the independent rows of `matrix` that they combine."""
    scaled, rows, columns = _equilibrate(matrix)
    kept, mix = _select_columns(scaled.T, tol)
    top = columns.max() or 1
    return mix.T * (rows * top), scaled[kept] * (columns / top)


def sweep_both_ways(cores: Sequence[Array], factor: Factor, tol: float) -> list[Array]:
    """Cores `(left, d, right)` factored at every bond, which leaves their weight in the first."""

    def split(matrix: Array) -> tuple[Array, Array]:
        return (
            factor(matrix, tol) if matrix.shape[1] > 1 else (matrix, np.ones((1, 1), matrix.dtype))
        )

    return Chain(cores).sweep(-1, split, _multiply).sweep(0, split, _multiply).cores


def _multiply(first: Array, second: Array) -> Array:
    """The product, with sums that cancel to rounding error made zero, or they look independent."""
    result: Array = first @ second
    if len(second) > 1:
        result[np.abs(result) < 4 * EPS * (np.abs(first) @ np.abs(second))] = 0
    return result


def remove_dependence(
    cores: Sequence[Array], tol: float = DEPENDENT, enough: float = 1, strict: float = math.inf
) -> list[Array]:
    """The same train at lower ranks, by the strongest method that a spot check finds harmless.

    Parallel directions always go; if that leaves a rank of at most `enough`, nothing more is tried.
    Up to the rank `strict` every entry must keep its own digits, and above it those of the largest.
    """
    plain = sweep_both_ways(cores, deparallelise, tol)
    if (rank := _rank(plain)) <= enough:
        return plain
    # The columns of smooth data are so nearly parallel that rounding hides their dependence.
    # Interpolation sees it, but can leave rounding error on vast stretches of zeros, where it adds
    # up. That would spoil an operator, for which `strict` has no end.
    if rank > 2 and strict < math.inf:
        smooth = sweep_both_ways(plain, _interpolate_rows, tol)
        alike = _smaller(smooth, plain) and _alike(smooth, plain, tol * len(cores) ** 0.5)
        if alike and _faithful(smooth, plain, tol, rank <= strict):
            return smooth
    # A bond's directions may drift apart in scale until a needed one looks dependent.
    least = sweep_both_ways(plain, independent, tol)
    sound = _smaller(least, plain) and _faithful(least, plain, tol, rank <= strict)
    return least if sound else plain


def _faithful(new: list[Array], old: list[Array], tol: float, strict: bool) -> bool:
    """Whether two trains agree in single entries and in sums over many.

    An entry's error counts against the largest entry, or if `strict`, against the entry itself.
    """
    if not all(np.isfinite(core).all() for core in new):
        return False
    if len(old) <= (1 if strict else SHORT):
        return True
    single = spot_check(old, new)
    if (single.local if strict else single.overall) > DRIFT * tol:
        return False
    before, after = ([_with_mean(core) for core in train] for train in (old, new))
    return len(old) <= SHORT or spot_check(before, after).overall <= DRIFT * tol


def _with_mean(core: Array) -> Array:
    return np.concatenate([core, core.sum(1, keepdims=True) / core.shape[1] ** 0.5], 1)


def _rank(cores: list[Array]) -> int:
    return max(map(len, cores))


def _smaller(new: list[Array], old: list[Array]) -> bool:
    sizes = [sum(core.size for core in train) for train in (new, old)]
    return _rank(new) < _rank(old) or sizes[0] < _WORTH * sizes[1]


def _alike(new: list[Array], old: list[Array], tol: float) -> bool:
    """Whether two trains agree within `tol` in the 2-norm and in their sums."""
    before, after = (Train([from_numpy(core) for core in train]) for train in (old, new))
    apart = difference(before, after)
    totals = [
        log_norm(Train([core.sum(1, keepdim=True) for core in cores]))
        for cores in (apart.plain(), [core.abs() for core in before.cores])
    ]
    return bool(max(log_norm(apart) - log_norm(before), totals[0] - totals[1]) <= np.log2(tol))


def dependence(like: Tensor) -> float:
    """The tolerance for dependence in the precision of `like`."""
    return max(DEPENDENT, 4 * torch.finfo(like.dtype).eps)


def compress_exact(cores: Cores, enough: float = 1, strict: float = 0) -> list[Tensor]:
    """`remove_dependence` for a state, or a batch of them, on any device.

    A dependence need not hold for nearby values, so under autograd only shapes are used.
    """
    first = cores[0]
    if not has_values(first) or is_tracked(cores):
        return trim_ranks(cores)
    if first.ndim == 4:
        return stack_cores([compress_exact(member, enough, strict) for member in zip(*cores)])
    with one_host_thread:
        found = remove_dependence(widened(cores), dependence(first), enough, strict)
    return restored(found, first)


def widened(cores: Cores) -> list[Array]:
    """The cores to eliminate in. Single precision would round by as much as its tolerance."""
    wide = np.complex128 if cores[0].is_complex() else np.float64
    return [to_numpy(core).astype(wide, copy=False) for core in balance(cores)]


def restored(cores: Sequence[Array], like: Tensor) -> list[Tensor]:
    """Eliminated cores with the dtype and device of `like`."""
    even = balance(list(map(from_numpy, cores)), narrowest=like.dtype)
    return trim_ranks([core.to(like.dtype).to(like.device) for core in even])
