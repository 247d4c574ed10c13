"""Moving a train's legs to other sites, by exchanges of neighbours."""

import functools
import math
from bisect import bisect, insort
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import Array, eye_like, from_numpy, is_tracked, to_numpy
from ..backend.decompose import qr, steered, with_lapack_fallback
from ..backend.threads import one_host_thread
from ..common.progress import progress
from ..common.settings import check_limit, check_memory
from .budget import Approximation, Truncation, sweep_roundoff
from .compress.exact import DRIFT, compress_exact, dependence, eliminate, independent
from .compress.spot_check import SHORT, check_points
from .compress.svd import Budget
from .cores import Cores, fit_sites, merge_cores, mirror
from .dense import exact_cores
from .environments import orthogonalised
from .measure import entries, log_norm
from .scaling import spread_scale

Legs = tuple[tuple[int, ...], ...]  # for each site, the numbers of its legs
Split = Callable[[Tensor], tuple[Tensor, Tensor]]
_SMALL = 2**16  # entries up to which exact cores of full rank are cheap
_LOSSLESS_RANK = 96


@dataclass(frozen=True)
class Permutation:
    """Legs of sizes `dims`, as they sit on sites before and after."""

    source: Legs
    target: Legs
    dims: tuple[int, ...]

    def reversed(self) -> "Permutation":
        """The move back."""
        return Permutation(self.target, self.source, self.dims)

    def sizes(self, legs: Legs) -> list[int]:
        """The size of each site."""
        return [math.prod([self.dims[leg] for leg in site]) for site in legs]

    def solid(self, legs: Legs) -> Legs:
        """Without the legs and sites of size 1, which hold nothing."""
        kept = (tuple([leg for leg in site if self.dims[leg] > 1]) for site in legs)
        return tuple([site for site in kept if site])

    def plan(self) -> tuple[bool, list[list[int]], int]:
        """Whether to mirror first; where each site's legs go; how many cuts that takes."""
        home = {leg: k for k, site in enumerate(self.solid(self.target)) for leg in site}
        homes = [sorted({home[leg] for leg in site}) for site in self.solid(self.source)]
        counts = []
        for order in (homes, homes[::-1]):
            seen: list[int] = []
            count = sum(len(site) - 1 for site in order)
            for k in (k for site in order for k in site):
                count += len(seen) - bisect(seen, k)
                insort(seen, k)
            counts.append(count)
        mirror = counts[1] < counts[0]
        return mirror, homes[::-1] if mirror else homes, min(counts)


class _TooLarge(Exception):
    pass


def permute(cores: Cores, move: Permutation, goal: Truncation) -> Approximation:
    """The state with its legs moved. With an exact goal, only rounding error is made."""
    count = move.plan()[2]
    if not count or (goal.exact and math.prod(move.dims) <= _SMALL and is_tracked(cores)):
        return Approximation(move_legs(cores, move))
    if not goal.exact:
        return _truncating(cores, move, goal, count)
    if cores[0].is_meta:
        return Approximation(move_legs(cores, move))
    if cores[0].ndim == 3 and not is_tracked(cores):
        try:
            gauge = (functools.partial(compress_exact, how=eliminate), _lossless)
            with one_host_thread:
                moved = compress_exact(move_legs(cores, move, _lossless, gauge))
                if len(move.dims) <= SHORT or _same(cores, moved, move):
                    return Approximation(moved)
        except _TooLarge:  # dependence alone does not keep the ranks of smooth data down
            pass
    fine = Truncation(2 * sweep_roundoff(cores[0].dtype, count))
    return _truncating(cores, move, fine, count)


def _same(old: Cores, new: Cores, move: Permutation) -> bool:
    """Whether a move by elimination has kept the norm, and the entries that would show a loss."""
    sides = [(old, move.source), (new, move.target)]
    sides = [(fit_sites(cores, move.sizes(legs)), legs) for cores, legs in sides]
    digits = np.hstack([_telling(cores, legs, move.dims) for cores, legs in sides])
    before, after = (_at(cores, legs, move.dims, digits) for cores, legs in sides)
    tol = DRIFT * dependence(old[0])
    norms = float(log_norm(old)), float(log_norm(new))
    close = math.isclose(*norms, rel_tol=tol / DRIFT, abs_tol=tol)
    terms = _at([core.abs() for core in sides[0][0]], move.source, move.dims, digits)
    # An error below the typical entry's rounding error cannot matter to the norm.
    typical = 2.0 ** min(norms[0] - math.log2(math.prod(move.dims)) / 2, 1000)
    scale = terms.clamp_max(before.abs().max()).clamp_min(typical)
    return close and bool(((before - after).abs() <= tol * scale).all())


def _telling(cores: Cores, legs: Legs, dims: Sequence[int]) -> Array:
    """The train's witnesses, as each leg's values."""
    table = (
        check_points([to_numpy(core) for core in cores])
        if cores[1:]
        else np.zeros((1, 1), np.int64)
    )
    digits = np.zeros((len(dims), len(table)), np.int64)
    for values, site in zip(table.T, legs):
        for leg in reversed(site):
            values, digits[leg] = np.divmod(values, dims[leg])
    return digits


def _at(cores: Cores, legs: Legs, dims: Sequence[int], digits: Array) -> Tensor:
    table = np.zeros((len(legs), digits.shape[1]), np.int64)
    for k, site in enumerate(legs):
        for leg in site:
            table[k] = table[k] * dims[leg] + digits[leg]
    return entries(cores, from_numpy(table).to(cores[0].device).unbind())


@with_lapack_fallback
def _truncating(cores: Cores, move: Permutation, goal: Truncation, count: int) -> Approximation:
    budget, scales = Budget(goal, count, sweep_roundoff(cores[0].dtype, count)), []

    def canonical(parts: list[Tensor]) -> list[Tensor]:
        found, taken, _ = orthogonalised(mirror(parts))
        scales.extend(taken)
        return mirror(found)

    def split(matrix: Tensor) -> tuple[Tensor, Tensor]:
        basis, rest = budget.split(matrix)
        if goal.max_rank is None:
            cure = "Keep the layout, or run the Reorder gate with a max_rank or a larger tol"
            check_limit("rank_limit", basis.shape[-1], "reordering reaches rank {}", cure)
        return basis, rest

    result = move_legs(cores, move, split, (canonical, _shift))
    exponents = torch.stack(scales).log2().round()
    rest = (torch.stack(scales) * (-exponents).exp2()).log2().sum(0)
    ones = [(rest / len(result)).exp2()] * len(result)
    result = spread_scale(result, ones, exponents.sum(0).reshape(cores[0].shape[:-3]))
    return budget.report(result)


def _exact(matrix: Tensor) -> tuple[Tensor, Tensor]:
    *batch, rows, columns = matrix.shape
    unit = eye_like(min(rows, columns), matrix).expand(*batch, -1, -1)
    return (unit, matrix) if rows < columns else (matrix, unit)


def _lossless(matrix: Tensor) -> tuple[Tensor, Tensor]:
    basis, mix = independent(to_numpy(matrix), dependence(matrix))
    if len(mix) > _LOSSLESS_RANK:
        raise _TooLarge
    return from_numpy(basis).to(matrix.device), from_numpy(mix).to(matrix.device)


def _shift(matrix: Tensor) -> tuple[Tensor, Tensor]:
    basis = qr(matrix.detach())[0]
    rest = basis.mH @ matrix
    return steered(basis, matrix, rest), rest


def move_legs(
    cores: Cores,
    move: Permutation,
    split: Split = _exact,
    gauge: tuple[Callable[[list[Tensor]], list[Tensor]], Split] | None = None,
) -> list[Tensor]:
    """The state with its legs moved; by default exactly, at whatever ranks that takes.

    A `split` that drops anything must see true sizes, so it needs a `gauge`: a function that puts
    the train's weight in its first core, and a split that passes the weight on.
    """
    source, target = move.solid(move.source), move.solid(move.target)
    if not source:
        return fit_sites(cores, move.sizes(move.target))
    backward, homes, _ = move.plan()
    parts = fit_sites(cores, move.sizes(source))
    parts, source = (mirror(parts), source[::-1]) if backward else (parts, source)
    chain = _Chain(gauge[0](parts) if gauge else parts, move.dims, source, gauge and gauge[1])
    if len(source) == 1 and split is _exact:
        chain.order(0, [leg for site in target for leg in site])
        return exact_cores(chain.cores[0].flatten(-3), move.sizes(move.target))
    placed: list[int] = []  # the home of each site sorted so far
    for site in progress(homes, "reordering"):
        for home in site:
            k = len(placed)
            if home != site[-1]:
                chain.divide(k, [leg for leg in chain.legs[k] if leg in target[home]], split)
            for j in range(k, bisect(placed, home), -1):
                chain.exchange(j, split)
            insort(placed, home)
    for k, legs in enumerate(target):
        while len(chain.legs[k]) < len(legs):
            chain.join(k)
        chain.order(k, legs)
    return fit_sites(chain.cores, move.sizes(move.target))


class _Chain:
    """Cores with numbered legs, and the site that holds the norm."""

    def __init__(
        self, cores: list[Tensor], dims: Sequence[int], legs: Legs, shift: Split | None
    ) -> None:
        self.cores, self.dims, self.legs = cores, dims, [list(site) for site in legs]
        self.centre, self.shift = 0, shift

    def order(self, k: int, legs: Sequence[int]) -> None:
        """Put site k's legs in this order."""
        core, old = self.cores[k], self.legs[k]
        if list(legs) != old:
            apart = core.reshape(-1, *[self.dims[leg] for leg in old], core.shape[-1])
            moved = apart.permute(0, *[1 + old.index(leg) for leg in legs], -1)
            self.cores[k], self.legs[k] = moved.reshape(core.shape), list(legs)

    def join(self, k: int) -> None:
        """Make one site of sites k and k + 1."""
        first, second = self.cores[k : k + 2]
        entries = first[..., 0].numel() * second.shape[-2:].numel()
        check_memory(4 * entries * first.element_size(), "reordering the state")
        self.cores[k : k + 2] = [merge_cores(first, second)]
        self.legs[k : k + 2] = [self.legs[k] + self.legs[k + 1]]

    def _cut(self, k: int, first: Sequence[int], split: Split, leftward: bool) -> None:
        rest = [leg for leg in self.legs[k] if leg not in first]
        self.order(k, [*first, *rest])
        *batch, left, _, right = self.cores[k].shape
        d = math.prod([self.dims[leg] for leg in first])
        matrix = self.cores[k].reshape(*batch, left * d, -1)
        a, b = [part.mT for part in split(matrix.mT)][::-1] if leftward else split(matrix)
        self.cores[k : k + 1] = [a.unflatten(-2, (left, d)), b.unflatten(-1, (-1, right))]
        self.legs[k : k + 1] = [list(first), rest]
        self.centre = k if leftward else k + 1

    def _reach(self, k: int) -> None:
        """Bring the norm to site k; it only ever has to move right."""
        while self.shift and self.centre < k:
            core, after = self.cores[self.centre : self.centre + 2]
            basis, rest = self.shift(core.flatten(-3, -2))
            self.cores[self.centre] = basis.unflatten(-2, core.shape[-3:-1])
            self.centre += 1
            self.cores[self.centre] = (rest @ after.flatten(-2)).unflatten(-1, after.shape[-2:])

    def divide(self, k: int, first: Sequence[int], split: Split) -> None:
        """Give the legs `first` of site k a site of their own, before it."""
        self._reach(k)
        self._cut(k, first, split, leftward=True)

    def exchange(self, k: int, split: Split) -> None:
        """Exchange site k with the one before it."""
        self._reach(k - 1)
        legs = self.legs[k]
        self.join(k - 1)
        self._cut(k - 1, legs, split, leftward=True)
