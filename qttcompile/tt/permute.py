"""Moving a train's legs to other sites, by exchanges of neighbours."""

import math
from bisect import bisect, insort
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..backend.arrays import Array, from_numpy, is_tracked, to_numpy
from ..backend.decompose import with_lapack_fallback
from ..backend.threads import one_host_thread
from ..backend.transforms import has_values, is_finite, is_readable
from ..common.progress import progress
from ..common.settings import check_limit, check_memory
from .apply.product import apply_operator
from .budget import Truncation
from .compress.exact import (
    DRIFT,
    dependence,
    independent,
    remove_dependence,
    restored,
    sweep_both_ways,
    widened,
)
from .compress.spot_check import SHORT, check_points
from .compress.svd import SVDSplit
from .cores import Cores, fit_sites, merge_cores, mirror, spread_scale
from .dense import exact_cores
from .error import sweep_roundoff
from .measure import entries, log_norm
from .permutation import Legs, Permutation, permutation_operator, single_moves
from .scaling import balance, gauge
from .sweep import Chain, QRSplit, Split, exact_split, orthogonalize
from .train import Train

_SMALL = 2**16  # entries up to which exact cores of full rank are cheap
_LOSSLESS_RANK = 96  # smooth data passes this, since dependence alone does not keep its ranks down


def permute(train: Train, move: Permutation, goal: Truncation) -> Train:
    """The state with its legs moved. With an exact goal, only rounding error is made."""
    cores, count = train.plain(), move.plan()[2]
    like, tracked = cores[0], is_tracked(cores)
    by_shapes = not has_values(like) or (tracked and math.prod(move.dims) <= _SMALL)
    if not count or (goal.exact and by_shapes):
        return Train(move_legs(balance(cores), move))
    if goal.exact:
        if like.ndim == 3 and not tracked and (found := _by_elimination(cores, move)):
            return Train(found)
        goal = Truncation(2 * sweep_roundoff(like.dtype, count))
    if tracked or not (goal.tol or is_readable(like)):
        return _by_operators(cores, move, goal)
    return _by_svd(cores, move, goal, count)


def _by_elimination(cores: Cores, move: Permutation) -> list[Tensor] | None:
    """The move with every entry kept, unless the ranks grow too large or a check fails."""

    def split(matrix: Tensor) -> tuple[Tensor, Tensor]:
        basis, mix = independent(to_numpy(matrix), tol)
        return from_numpy(basis), from_numpy(mix)

    chain, tol = _LegSorter(list(map(from_numpy, widened(cores))), move), dependence(cores[0])
    with one_host_thread:
        found = sweep_both_ways(list(map(to_numpy, chain.cores)), independent, tol)
        chain.cores = list(map(from_numpy, found))
        if any(rank > _LOSSLESS_RANK for rank in chain.sort(split, split)):
            return None
        if not all(map(is_finite, sorted_cores := chain.finish())):
            return None
        moved = restored(remove_dependence(widened(sorted_cores), tol, strict=0), cores[0])
        return moved if len(move.dims) <= SHORT or _same(cores, moved, move) else None


@with_lapack_fallback
def _by_svd(cores: Cores, move: Permutation, goal: Truncation, count: int) -> Train:
    split = SVDSplit(goal, count, sweep_roundoff(cores[0].dtype, count))
    chain = _LegSorter(balance(cores), move)
    canonical = orthogonalize(gauge(Train(chain.cores)), range(1))
    chain.cores, shift = canonical.cores, QRSplit(canonical.exponent)
    for rank in chain.sort(split, shift):
        _check_rank(rank, goal)
    return Train(spread_scale(chain.finish(), shift.exponent), split.error)


def _by_operators(cores: Cores, move: Permutation, goal: Truncation) -> Train:
    """Slower than exchanges, but a product keeps its gradient and never waits for an SVD."""
    if move.plan()[0]:
        cores, move = mirror(cores), replace(move, source=move.source[::-1])
    parts, result = single_moves(move), Train(balance(cores))
    share = goal._replace(tol=goal.tol / math.sqrt(len(parts) or 1))
    for part in progress(parts, "reordering"):
        operator = [
            core.to(cores[0].dtype).to(cores[0].device) for core in permutation_operator(part)
        ]
        found = apply_operator(operator, result.on_sites([c.shape[2] for c in operator]), share)
        _check_rank(found.rank, goal)
        result = found.with_error(found.error.plus(result.error))
    return result.on_sites(move.sizes(move.target))


def _check_rank(rank: int, goal: Truncation) -> None:
    if goal.max_rank is None:
        cure = "Keep the layout, or run the Reorder gate with a max_rank or a larger tol"
        check_limit("rank_limit", rank, "reordering reaches rank {}", cure)


def _same(old: Cores, new: Cores, move: Permutation) -> bool:
    """Whether a move by elimination has kept the norm, and the entries that would show a loss."""
    sides = [(old, move.source), (new, move.target)]
    sides = [(fit_sites(cores, move.sizes(legs)), legs) for cores, legs in sides]
    digits = np.hstack([_check_digits(cores, legs, move.dims) for cores, legs in sides])
    before, after = (_at(cores, legs, move.dims, digits) for cores, legs in sides)
    tol = DRIFT * dependence(old[0])
    norms = float(log_norm(Train(old))), float(log_norm(Train(new)))
    close = math.isclose(*norms, rel_tol=tol / DRIFT, abs_tol=tol)
    terms = _at([core.abs() for core in sides[0][0]], move.source, move.dims, digits)
    # An error below the typical entry's rounding error cannot matter to the norm.
    typical = 2.0 ** min(norms[0] - math.log2(math.prod(move.dims)) / 2, 1000)
    scale = terms.clamp_max(before.abs().max()).clamp_min(typical)
    return close and bool(((before - after).abs() <= tol * scale).all())


def _check_digits(cores: Cores, legs: Legs, dims: Sequence[int]) -> Array:
    """The points of a spot check, as each leg's values."""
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


def move_legs(cores: Cores, move: Permutation) -> Cores:
    """The state with its legs moved without arithmetic, at whatever ranks that takes."""
    chain = _LegSorter(cores, move)
    if len(chain.legs) == 1:
        chain.order(0, [leg for site in chain.target for leg in site])
        return exact_cores(chain.cores[0].flatten(-3), move.sizes(move.target))
    for _ in chain.sort(exact_split, None):
        pass
    return chain.finish()


class _LegSorter(Chain[Tensor]):
    """A chain whose sites hold numbered legs, on their way to the target of a move."""

    def __init__(self, cores: Cores, move: Permutation) -> None:
        source, self.target, self.move = move.solid(move.source), move.solid(move.target), move
        backward, self.homes, _ = move.plan()
        parts = fit_sites(cores, move.sizes(source) or [1])
        super().__init__(mirror(parts) if backward else parts)
        self.legs = [list(site) for site in (source[::-1] if backward else source)]

    def sort(self, split: Split[Tensor], shift: Split[Tensor] | None) -> Iterator[int]:
        """Insertion sort, which yields the rank of each new bond.

        A `split` that drops anything must see true sizes. So the train's weight must start in its
        first core, and `shift` is the split that passes it on.
        """
        placed: list[int] = []  # the home of each site sorted so far
        for site in progress(self.homes, "reordering"):
            for home in site:
                k = len(placed)
                if home != site[-1]:
                    self._reach(k, shift)
                    yield self._cut(k, [g for g in self.legs[k] if g in self.target[home]], split)
                for j in range(k, bisect(placed, home), -1):
                    self._reach(j - 1, shift)
                    legs = self.legs[j]
                    self._join(j - 1)
                    yield self._cut(j - 1, legs, split)
                insort(placed, home)

    def finish(self) -> Cores:
        """The cores on the target's sites, once the legs are sorted."""
        for k, legs in enumerate(self.target):
            while len(self.legs[k]) < len(legs):
                self._join(k)
            self.order(k, legs)
        return fit_sites(self.cores, self.move.sizes(self.move.target))

    def order(self, k: int, legs: Sequence[int]) -> None:
        """Put site k's legs in this order."""
        core, old = self.cores[k], self.legs[k]
        if list(legs) != old:
            apart = core.reshape(-1, *[self.move.dims[leg] for leg in old], core.shape[-1])
            moved = apart.permute(0, *[1 + old.index(leg) for leg in legs], -1)
            self.cores[k], self.legs[k] = moved.reshape(core.shape), list(legs)

    def _reach(self, k: int, shift: Split[Tensor] | None) -> None:
        if shift and self.centre < k:
            self.sweep(k, shift)

    def _join(self, k: int) -> None:
        first, second = self.cores[k : k + 2]
        entries = first[..., 0].numel() * second.shape[-2:].numel()
        check_memory(4 * entries * first.element_size(), "reordering the state")
        self.cores[k : k + 2] = [merge_cores(first, second)]
        self.legs[k : k + 2] = [self.legs[k] + self.legs[k + 1]]

    def _cut(self, k: int, first: Sequence[int], split: Split[Tensor]) -> int:
        """Give the legs `first` of site k a site of their own before it, which takes the weight."""
        others = [leg for leg in self.legs[k] if leg not in first]
        self.order(k, [*first, *others])
        *batch, left, _, right = self.cores[k].shape
        d = math.prod([self.move.dims[leg] for leg in first])
        basis, rest = split(self.cores[k].reshape(*batch, left * d, -1).mT)
        self.cores[k : k + 1] = [
            rest.mT.unflatten(-2, (left, d)),
            basis.mT.unflatten(-1, (-1, right)),
        ]
        self.legs[k : k + 1], self.centre = [list(first), others], k
        return basis.shape[-1]
