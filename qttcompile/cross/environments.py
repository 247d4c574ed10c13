"""The environments of partial points: what some trains' cores multiply to along them.

A train's value at a whole point is the product of its two halves' environments. So a matrix of
values at a bond costs one matrix product, and a step to the next bond costs one more.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..backend.arrays import Array
from ..tt.cores import side_by_side

_MAX_MERGED_ENTRIES = 2**14  # in a site that is made by merging several
_CALL = 1024  # a call costs as much as looking up this many entries


def advance(rows: Array, core: Array, values: Array) -> Array:
    """Each of `rows` times the matrix that `core` has for its own one of `values`."""
    left, d, right = core.shape
    if d > max(left, 8):
        return np.asarray(np.einsum("pl,lpr->pr", rows, core.take(values, 1)))
    options = (rows @ core.reshape(left, -1)).reshape(-1, right)
    return options.take(np.arange(0, len(options), d) + values, 0)


class Evaluator:
    """A train's values at points. Sites are merged, since calls and copies cost more than sums."""

    def __init__(self, cores: Sequence[Array]) -> None:
        blocks, self.units = [cores[0]], [np.ones(1, np.int64)]
        for core in cores[1:]:
            (left, earlier, bond), (_, d, right) = blocks[-1].shape, core.shape
            if earlier * d <= 64 and left * earlier * d * right <= _MAX_MERGED_ENTRIES:
                both = blocks[-1].reshape(-1, bond) @ core.reshape(bond, -1)
                blocks[-1] = both.reshape(left, -1, right)
                self.units[-1] = np.append(self.units[-1] * d, 1)
            else:
                blocks.append(core)
                self.units.append(self.units[0][-1:])
        self.blocks = [np.ascontiguousarray(block.swapaxes(0, 1)) for block in blocks]

    def __call__(self, digits: Array) -> Array:
        """`(count, last bond)` from the sites' values `(count, sites)`."""
        count, site = len(digits), len(self.units[0])
        rows = self.blocks[0].sum(1).take(digits[:, :site] @ self.units[0], 0)
        places = np.arange(count)  # of the points among the rows
        for block, units in zip(self.blocks[1:], self.units[1:]):
            values = np.empty(count, np.min_scalar_type(len(block)))  # these sort in linear time
            values[places] = np.einsum("ps,s->p", digits[:, site : site + len(units)], units)
            site += len(units)
            if count * block[0].size <= _CALL * len(block):
                rows = (rows[:, None] @ block.take(values, 0))[:, 0]
                continue
            # The points that share a matrix take one product.
            order, moves = values.argsort(kind="stable"), np.empty_like(places)
            moves[order] = np.arange(count)
            places, given = moves.take(places), rows.take(order, 0)
            rows = np.empty((count, block.shape[2]), np.result_type(given, block))
            for matrix, (a, b) in zip(block, pairwise([0, *np.bincount(values).cumsum().tolist()])):
                given[a:b].dot(matrix, rows[a:b])
        return np.asarray(rows.take(places, 0))


class Environments:
    """Of trains with equal sites, side by side in arrays `(count, sum of the ranks)`.

    Without trains the arrays have no columns, and cost nothing.
    """

    def __init__(self, trains: Sequence[Sequence[Array]]) -> None:
        self.count = len(trains)
        self.cores = side_by_side(*trains, add=False)
        self.mirrored = [np.ascontiguousarray(core.T) for core in self.cores]
        self.offsets = [np.cumsum([0, *[len(p) for p in parts]]) for parts in zip(*trains)]
        self.offsets.append(np.arange(self.count + 1))

    def ends(self, count: int) -> Array:
        """The environments of `count` empty partial points, at either end."""
        return np.ones((count, self.count))

    def extend(self, vectors: Array, site: int, d: int) -> Array:
        """From the left, through all `d` values of `site`."""
        if not self.count:
            return self.ends(len(vectors) * d)
        core = self.cores[site]
        return np.asarray(vectors @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])

    def pull(self, vectors: Array, site: int, digits: Array) -> list[Array]:
        """From the right, along `digits` `(count, sites)` that start at `site`: for each bond."""
        if not self.count:
            return [vectors] * (digits.shape[1] + 1)
        found = [vectors]
        for k in reversed(range(digits.shape[1])):
            found.append(advance(found[-1], self.mirrored[site + k], digits[:, k]))
        return found[::-1]

    def crossed(self, left: Array, right: Array, bond: int) -> list[Array]:
        """Each train's values, for every right half with every left half."""
        blocks = pairwise(self.offsets[bond] if self.count else [])
        return [(right[:, a:b] @ left[:, a:b].T).ravel() for a, b in blocks]
