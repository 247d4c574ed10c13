"""The order of digits along the train: the paper's greedy search, and a beam that looks ahead."""

import math
from collections.abc import Iterable, Iterator
from itertools import accumulate, combinations

import numpy as np
from numpy.typing import NDArray

from .automaton import Automaton, Layer
from .factorizer import LOOKAHEAD, SUBMATRIX_LIMITS, Overflow, dense_cores, sparse_cores
from .formula import Bound
from .independence import Chains, Group, independent
from .minors import rank_at_least
from .reach import Cut, letters

Path = tuple[tuple[int, ...], ...]  # for each site, the chains that give it their next group

_BEAM = 4  # paths kept at each depth; the search's time grows in proportion
_ALL_SUBSETS = 8  # more chains than this are taken singly or all at once
_TABULATED = 2**14  # up to this many points the search uses true ranks, not counts of states
_STATE_SLACK = 4  # counts of states may pass the rank limit by this factor
_MAX_BEAM_RANK = 128  # the beam search takes too long at higher ranks
_MAX_SITE = 4096  # the most values on a site that joins several chains


class _Lattice:
    """The ranks at the cuts through some chains."""

    def __init__(self, bound: Bound, chains: Chains, limit: int) -> None:
        self.bound, self.chains, self.limit = bound, chains, limit
        self.sizes = [[math.prod(bound.bases[d] for d in group) for group in c] for c in chains]
        self.origin, self.end = (0,) * len(chains), tuple(map(len, chains))
        self.ranks: dict[Cut, float] = {}
        self.table = None
        if math.prod(map(math.prod, self.sizes)) <= _TABULATED:
            everything = [digit for chain in chains for group in chain for digit in group]
            self.table = np.ravel(dense_cores(bound, [everything], _TABULATED)[0])
        words = [[letters(group, bound.bases) for group in chain] for chain in chains]
        self.offsets = [[*accumulate(map(len, chain), initial=0)] for chain in words]
        self.automaton = Automaton(bound, [[x for word in chain for x in word] for chain in words])
        self.layers: dict[Cut, Layer | None] = {self.origin: self.automaton.start}

    def after(self, cut: Cut, taken: tuple[int, ...], ceiling: float) -> tuple[Cut, float]:
        """The cut past the next group of each of `taken`, and its rank (inf far past ceiling)."""
        end = tuple([p + (chain in taken) for chain, p in enumerate(cut)])
        if end not in self.ranks:
            if self.table is not None:
                self.ranks[end] = self._unfolded(self.table, end)
            elif layer := self._walk(cut, taken, ceiling):
                self.ranks[end] = len(layer.nodes)
        return end, self.ranks.get(end, math.inf)

    def _walk(self, cut: Cut, taken: tuple[int, ...], ceiling: float) -> Layer | None:
        room, layer = self.size(cut, taken), self.layers[cut]
        for chain in taken:
            # A digit of base b cuts the rank by at most a factor b.
            if layer is None or len(layer.nodes) > ceiling * room:
                return None
            room //= self.sizes[chain][cut[chain]]
            before, cut = cut, _next(cut, chain)
            if cut not in self.layers:
                self.layers[cut] = self._read(layer, before, chain)
            layer = self.layers[cut]
        return layer

    def _read(self, layer: Layer, cut: Cut, chain: int) -> Layer | None:
        read = tuple(map(list.__getitem__, self.offsets, cut))
        while read[chain] < self.offsets[chain][cut[chain] + 1]:
            before, read = read, _next(read, chain)
            found = self.automaton.advance(layer, chain, before, read, _STATE_SLACK * self.limit)
            if isinstance(found, int):
                return None
            layer = found[0]
        return layer

    def _unfolded(self, table: NDArray[np.float64], cut: Cut) -> int:
        shape = [math.prod(part) for s, p in zip(self.sizes, cut) for part in (s[:p], s[p:])]
        order = [*range(0, len(shape), 2), *range(1, len(shape), 2)]
        unfolding = table.reshape(shape).transpose(order).reshape(math.prod(shape[::2]), -1)
        return int(np.linalg.matrix_rank(unfolding))

    def overflows(self, cut: Cut) -> bool:
        """Whether a submatrix proves the rank at `cut` to be past the limit."""
        left = [d for chain, p in zip(self.chains, cut) for group in chain[:p] for d in group]
        right = [d for chain, p in zip(self.chains, cut) for group in chain[p:] for d in group]
        tried = self.limit in SUBMATRIX_LIMITS
        return tried and rank_at_least(self.bound, left, right, 2 * self.limit) > self.limit

    def size(self, cut: Cut, taken: Iterable[int]) -> int:
        """The number of values on the site that takes these chains' next groups."""
        return math.prod([self.sizes[c][cut[c]] for c in taken])

    def choices(self, cut: Cut, every: bool) -> Iterator[tuple[int, ...]]:
        """Sets of chains to take next, smallest first."""
        left = [c for c, p in enumerate(cut) if p < self.end[c]]
        every = every and len(left) <= _ALL_SUBSETS
        for k in range(1, len(left) + 1) if every else sorted({1, len(left)}):
            yield from (
                t for t in combinations(left, k) if k == 1 or self.size(cut, t) <= _MAX_SITE
            )

    def sites(self, path: Path) -> list[Group]:
        """The digits on each site of `path`."""
        groups = [iter(chain) for chain in self.chains]
        return [tuple(digit for c in taken for digit in next(groups[c])) for taken in path]


def _next(cut: Cut, chain: int) -> Cut:
    return (*cut[:chain], cut[chain] + 1, *cut[chain + 1 :])


def _greedy(lattice: _Lattice) -> Path | None:
    """The paper's rule: of the ways to take one or more next digits, the one of least rank."""
    cut, path, crowded = lattice.origin, [], 0
    while cut != lattice.end:
        best, least = None, float(_STATE_SLACK * lattice.limit)
        for taken in lattice.choices(cut, every=True):
            after, rank = lattice.after(cut, taken, least)
            if rank < least:
                best, least = (after, taken), rank
            if least <= 1:
                break
        if best is None:
            return None
        cut = best[0]
        path.append(best[1])
        crowded += least > lattice.limit
        if crowded == LOOKAHEAD and least > lattice.limit and lattice.overflows(cut):
            return None
    return tuple(path)


def _beam(lattice: _Lattice, ceiling: float) -> Path | None:
    """Keep the few best paths to each depth, so that a step up in rank may pay off later."""
    levels: list[dict[Cut, tuple[float, float, Path]]] = [{} for _ in range(sum(lattice.end) + 1)]
    levels[0][lattice.origin] = (1, 0, ())
    for level in levels[:-1]:
        ranked = sorted(level, key=lambda cut: (level[cut][0], lattice.ranks.get(cut, 1)))
        for cut in ranked[:_BEAM]:
            peak, work, path = level[cut]
            for taken in lattice.choices(cut, every=len(cut) <= 4):
                after, rank = lattice.after(cut, taken, ceiling)
                score = (max(peak, rank), work + rank * lattice.size(cut, taken), (*path, taken))
                if rank <= ceiling and score < levels[sum(after)].get(after, (math.inf,)):
                    levels[sum(after)][after] = score
    return levels[-1][lattice.end][2] if levels[-1] else None


def best_order(bound: Bound, chains: Chains, limit: int) -> list[Group] | None:
    """Sites that merge `chains` at the least rank found, if that is within `limit`.

    The result is never worse than the greedy choice.
    """
    if len(chains) < 2:
        return [group for chain in chains for group in chain]
    connective, parts = independent(bound, chains)
    if len(parts) == 1:
        return _search(bound, chains, [], limit)
    orders = [best_order(part, own, limit) for part, own in parts]
    if None in orders:
        return None
    apart = [site for order in orders for site in order or ()]
    # The ranks of independent conjuncts multiply, so mixing their digits never helps.
    return apart if connective == "&" else _search(bound, chains, [apart], limit)


def _search(
    bound: Bound, chains: Chains, proposals: list[list[Group]], limit: int
) -> list[Group] | None:
    lattice = _Lattice(bound, chains, limit)
    scored: list[tuple[int, int, list[Group]]] = []

    def ceiling() -> int:
        """The rank above which an alternative to the greedy order is abandoned."""
        return min(2 * min(scored)[0] + 2 if scored else _MAX_BEAM_RANK, limit)

    def consider(sites: list[Group], most: int) -> None:
        if any(sites == known for _, _, known in scored):
            return
        if not isinstance(cores := sparse_cores(bound, sites, most), Overflow):
            shapes = [core.shape for core in cores]
            scored.append((max(shape[0] for shape in shapes), sum(map(math.prod, shapes)), sites))

    depth = range(max(lattice.end))
    levels = [tuple(c for c, n in enumerate(lattice.end) if p < n) for p in depth]
    if path := _greedy(lattice):
        consider(lattice.sites(path), limit)
    for plain in (levels, levels[::-1]):  # interleaved from either end
        consider(lattice.sites(tuple((c,) for taken in plain for c in taken)), ceiling())
        fused = lattice.sites(tuple(plain))
        if all(math.prod(bound.bases[digit] for digit in site) <= _MAX_SITE for site in fused):
            consider(fused, ceiling())
    for sites in proposals:
        consider(sites, ceiling())
    if path := _beam(lattice, min(ceiling(), _MAX_BEAM_RANK)):
        consider(lattice.sites(path), ceiling())
    return min(scored)[2] if scored else None
