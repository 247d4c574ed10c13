"""From a predicate to the cores of its 0/1 tensor, at the least rank on every bond.

After Haubenwallner and Heller, "Factorizing binary tensors into quantics tensor trains". A forward
pass finds the automaton's states. Their prefixes are disjoint, hence independent, so one backward
pass that makes their suffixes independent too leaves the rank of each unfolding.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..axes.axis import Axis, Digit, is_padded
from ..common.repeats import map_distinct
from ..common.settings import check_limit
from .automaton import Automaton, Moves, check_moves
from .elimination import SparseRow, basis_of
from .formula import Bound
from .minors import rank_at_least
from .predicate import Predicate, all_of, index
from .reach import letters

Sites = Sequence[Sequence[Digit]]
SLACK = 16  # states may exceed the rank limit by this factor, since the backward pass merges some
# Rank limits that are first tested on a submatrix. Lower ones gain nothing; higher are too large.
SUBMATRIX_LIMITS = range(128, 4097)
LOOKAHEAD = 3  # this many sites later, the rank has mostly caught up with the number of states


class Sparse(NamedTuple):
    """A core, as rows over the columns `value * right + next`."""

    rows: list[SparseRow]
    shape: tuple[int, int, int]  # (left, d, right)


class Overflow(NamedTuple):
    """The rank at the bond after site `bond` is past the limit."""

    bond: int
    rank: int
    limit: int

    def describe(self, names: Sequence[str]) -> str:
        """The fault in words, given a name for each site."""
        between = " and ".join(names[self.bond : self.bond + 2])
        return (
            f"the rank at bond {self.bond} (between {between}) grows to {self.rank:,}, "
            f"past the limit of {self.limit:,}"
        )


def in_range(axes: Iterable[Axis]) -> Predicate:
    """True off the padding of `axes`."""
    return all_of(index(axis.name) < axis.size for axis in axes if is_padded(axis))


def _forward(
    bound: Bound, sites: Sites, limit: int
) -> tuple[list[Moves], list[int], int] | Overflow:
    """Each site's moves and its number of values, and how many states are left at the end."""
    spelled = [letters(site, bound.bases) for site in sites]
    automaton = Automaton(bound, [[letter for word in spelled for letter in word]])
    layer, shapes, read = automaton.start, automaton.shapes[0], 0
    tables, dims, tested = [], [], limit not in SUBMATRIX_LIMITS
    for bond, word in enumerate(spelled):
        table: Moves = []
        dim, first, end = 1, read, read + len(word)
        for read in range(first + 1, end + 1):
            size = math.prod(shapes[read - 1])
            dim *= size
            # Within a site, states that its later digits will merge are no sign of a high rank.
            most = SLACK * (limit if read == end else max(limit, dim))
            if isinstance(found := automaton.advance(layer, 0, (read - 1,), (read,), most), int):
                return Overflow(min(bond, max(len(sites) - 2, 0)), found, limit)
            layer, moves = found
            table = moves if read == first + 1 else _chain_moves(table, moves, size)
        tables.append(table)
        dims.append(dim)
        if len(layer.nodes) > limit and not tested:
            tested = True
            if overflow := _proven_overflow(bound, sites, bond, limit):
                return overflow
    assert not layer.atoms, "the last digit that an atom reads decides it"
    return tables, dims, len(layer.nodes)


def _proven_overflow(bound: Bound, sites: Sites, crowded: int, limit: int) -> Overflow | None:
    """Look a little past the first bond with too many states, and in the middle of the train."""
    for bond in dict.fromkeys([min(crowded + LOOKAHEAD, len(sites) - 2), len(sites) // 2 - 1]):
        left, right = (
            [d for s in part for d in s] for part in (sites[: bond + 1], sites[bond + 1 :])
        )
        if bond >= crowded and (rank := rank_at_least(bound, left, right, 2 * limit)) > limit:
            return Overflow(bond, rank, limit)
    return None


def _chain_moves(first: Moves, second: Moves, size: int) -> Moves:
    """The moves for two letters in a row, of which the second has `size` values."""
    check_moves(sum([len(second[mid]) for row in first for _, mid in row]))
    return [[(u * size + v, last) for u, mid in row for v, last in second[mid]] for row in first]


def sparse_cores(
    bound: Bound, sites: Sites, limit: int, minimal: bool = True
) -> list[Sparse] | Overflow:
    """The cores of the predicate's tensor. Sites with equal cores often share one.

    Without `minimal` the cores hold only 0 and 1, and each index follows one path through them,
    so that masking data with them involves no subtraction.
    """
    if isinstance(automaton := _forward(bound, sites, limit), Overflow):
        return automaton
    (tables, dims, accepting), cores, rank = automaton, [], 1
    combinations: tuple[SparseRow, ...] = (((0, 1),),) * accepting
    # Repeated move tables share one object, as do equal combinations, so their ids can be keys.
    shared = {combinations: combinations}
    done: dict[tuple[int, int], tuple[Sparse, tuple[SparseRow, ...]]] = {}
    for bond in reversed(range(len(sites))):
        key = id(tables[bond]), id(combinations)
        if key not in done:
            rows = [
                tuple([(v * rank + k, c) for v, n in moves for k, c in combinations[n]])
                for moves in tables[bond]
            ]
            basis, found = basis_of(rows, minimal, limit)
            if len(basis) > limit:
                return Overflow(bond - 1, len(basis), limit)
            if not basis:
                return [Sparse([()], (1, dim, 1)) for dim in dims]
            core = Sparse(basis, (len(basis), dims[bond], rank))
            done[key] = core, shared.setdefault(found, found)
        core, combinations = done[key]
        rank = core.shape[0]
        cores.append(core)
    return cores[::-1]


def dense_cores(
    bound: Bound, sites: Sites, limit: int, minimal: bool = True
) -> list[NDArray[np.float64]] | Overflow:
    """The cores `(left, d, right)` of the predicate's tensor. Equal ones often share an array."""
    if isinstance(sparse := sparse_cores(bound, sites, limit, minimal), Overflow):
        return sparse
    entries = sum([math.prod(core.shape) for core in sparse])
    check_limit("memory_limit", 8 * entries, "the cores need {} bytes", "Use another layout")
    return map_distinct(_densify, sparse)


def _densify(core: Sparse) -> NDArray[np.float64]:
    left, d, right = core.shape
    matrix = np.zeros((left, d * right))
    for k, row in enumerate(core.rows):
        for column, entry in row:
            matrix[k, column] = entry
    return matrix.reshape(core.shape)
