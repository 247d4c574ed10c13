"""Moves of a train's legs between its sites, and the same moves as operators."""

import functools
import math
from bisect import bisect, insort
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from .cores import Cores

Legs = tuple[tuple[int, ...], ...]  # for each site, the numbers of its legs


@dataclass(frozen=True)
class Permutation:
    """Legs of sizes `dims`, as they sit on sites before and after."""

    source: Legs
    target: Legs
    dims: tuple[int, ...]

    @property
    def sides(self) -> tuple[Legs, Legs]:
        """The source and the target."""
        return self.source, self.target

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

    @functools.lru_cache(maxsize=256)  # noqa: B019 (a move is a small value)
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


def regrouping(operator: Cores, like: Cores) -> Permutation:
    """The move that gives an operator, read as a state, the pattern of `like`."""
    dims: dict[tuple[int, int], int] = {}

    def legs(cores: Cores) -> Legs:
        counts, sites = [0, 0], []
        for core in cores:
            site = []
            for side in (side for side in (0, 1) if core.shape[1 + side] > 1):
                dims[side, counts[side]] = core.shape[1 + side]
                site.append(list(dims).index((side, counts[side])))
                counts[side] += 1
            sites.append(tuple(site))
        return tuple(sites)

    return Permutation(legs(operator), legs(like), tuple(dims.values()))


def _routes(move: Permutation) -> list[tuple[tuple[int, ...], tuple[int, ...], list[int]]]:
    """For each site of the move as an operator: the legs out, the legs in, and those passing on."""
    outs, ins = list(move.solid(move.target)), list(move.solid(move.source))
    ends = [list(accumulate(map(len, sites))) for sites in (outs, ins)]
    routes, flying = [], set[int]()
    for end in sorted({*ends[0], *ends[1]}):
        out, into = (sites.pop(0) if end in e else () for sites, e in zip((outs, ins), ends))
        flying = flying ^ set(out) ^ set(into)
        routes.append((out, into, sorted(flying)))
    return routes or [((), (), [])]


def permutation_rank(move: Permutation) -> int:
    """The largest rank of `permutation_operator(move)`."""
    return max(math.prod(move.dims[leg] for leg in flying) for _, _, flying in _routes(move))


def permutation_operator(move: Permutation) -> list[Tensor]:
    """The move as an operator, whose bonds carry the legs that cross them."""
    cores, left = [], list[int]()
    for out, into, right in _routes(move):
        ends = [*left, *out, *into, *right]  # each leg is here twice
        legs = sorted(set(ends))
        sizes = [move.dims[leg] for leg in legs]
        wires = torch.eye(math.prod(sizes), dtype=torch.float64, device="cpu").reshape(sizes * 2)
        order = [legs.index(leg) + len(legs) * (leg in ends[:k]) for k, leg in enumerate(ends)]
        cores.append(
            wires.permute(order).reshape(move.sizes((tuple(left), out, into, tuple(right))))
        )
        left = right
    return cores


def single_moves(move: Permutation) -> list[Permutation]:
    """Moves that together give `move`, each of which carries one leg past the others."""
    order, wanted = ([leg for site in move.solid(side) for leg in site] for side in move.sides)
    stops = [move.source, tuple((leg,) for leg in order)]
    for k, leg in enumerate(wanted):
        if order[k] != leg:
            order.insert(k, order.pop(order.index(leg)))
            stops.append(tuple((leg,) for leg in order))
    pairs = pairwise([*stops, move.target])
    return [Permutation(a, b, move.dims) for a, b in pairs if move.solid(a) != move.solid(b)]


def permutation(
    source: Sequence[Sequence[Any]], target: Sequence[Sequence[Any]], sizes: Mapping[Any, int]
) -> Permutation:
    """The move between two ways of putting the same labelled legs on sites."""
    number: dict[Hashable, int] = {}
    before, after = (
        tuple([tuple([number.setdefault(leg, len(number)) for leg in site]) for site in sites])
        for sites in (source, target)
    )
    return Permutation(before, after, tuple([sizes[leg] for leg in number]))
