"""The environments of partial points: what some trains' cores multiply to along them.

A train's value at a whole point is the product of its two halves' environments. So a matrix of
values at a bond costs one matrix product, and a step to the next bond costs one more.
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from ..backend.arrays import Array
from ..tt.cores import side_by_side

_MAX_MERGED_ENTRIES = 64  # in a matrix that is still cheap to look up for each point
_MAX_MERGED_VALUES = 64  # on a site that is made by merging several


def advance(rows: Array, core: Array, values: Array) -> Array:
    """Each of `rows` times the matrix that `core` has for its own one of `values`."""
    left, d, right = core.shape
    if d > max(left, 8):
        return np.asarray(np.einsum("pl,lpr->pr", rows, core.take(values, 1)))
    options = (rows @ core.reshape(left, -1)).reshape(-1, right)
    return options.take(np.arange(0, len(options), d) + values, 0)


class Evaluator:
    """A train's values at points. Sites of low rank are merged, since calls cost more than sums."""

    def __init__(self, cores: Sequence[Array]) -> None:
        self.blocks, self.starts, units = [cores[-1]], [len(cores) - 1], [1]
        for k in reversed(range(len(cores) - 1)):
            (left, d, bond), (_, later, right) = cores[k].shape, self.blocks[0].shape
            if merge := left * right <= _MAX_MERGED_ENTRIES and d * later <= _MAX_MERGED_VALUES:
                both = cores[k].reshape(-1, bond) @ self.blocks.pop(0).reshape(bond, -1)
                del self.starts[0]
            self.blocks.insert(0, both.reshape(left, -1, right) if merge else cores[k])
            self.starts.insert(0, k)
            units.append(later if merge else 1)
        self.units = np.array(units[::-1])[:, None]

    def __call__(self, digits: Array) -> Array:
        """`(count, last bond)` from the sites' values `(count, sites)`."""
        rows, parts = np.ones((len(digits), len(self.blocks[0]))), digits.T * self.units
        for block, (a, b) in zip(self.blocks, pairwise([*self.starts, len(parts)])):
            rows = advance(rows, block, parts[a:b].sum(0))
        return rows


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
        return [(right[:, a:b] @ left[:, a:b].T).ravel() for a, b in pairwise(self.offsets[bond])]
