"""A second bound on a train's values, from the lengths of its right halves.

Rotations keep lengths, so this bound is exact on a wave of any frequency, where intervals grow at
every site. The terms of a sum keep to their own blocks of a bond, each with its own radius.
"""

from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array

_LISTED = 2**16  # numbers in all the right halves, up to which they are simply listed
_BLOCKS = 16  # past this, blocks take more time than they are likely to save


class Radii(NamedTuple):
    """In block b, every right half is within `lengths[b]` of `centre`."""

    blocks: Array  # (block, bond), True for its members
    centre: Array  # zero where a block has several members, since they may turn about zero
    lengths: Array

    def bound(self, rows: Array) -> Array:
        """For each of `rows`, an upper bound on its product with any right half."""
        reach = np.sqrt(np.square(rows) @ self.blocks.T) @ self.lengths
        return np.asarray(rows @ self.centre + reach)


def radii(cores: list[Array]) -> list[Radii]:
    """For the bond after each site."""
    found = [Radii(np.ones((1, 1), bool), np.ones(1), np.zeros(1))]
    halves, listed = np.ones((1, 1)), True
    for core in cores[:0:-1]:
        blocks, later = _blocks(core), found[-1]
        if listed := listed and core[..., 0].size * halves.shape[1] <= _LISTED:
            halves, reach = (core @ halves).reshape(len(core), -1), np.zeros(1)
        else:
            slices = core.swapaxes(0, 1)
            gains = [  # (block, later block, value)
                [np.linalg.norm(slices[:, rows][..., b], 2, (1, 2)) for b in later.blocks]
                for rows in blocks
            ]
            halves, reach = core @ later.centre, later.lengths @ np.array(gains)
        centre = (halves.max(1) + halves.min(1)) / 2 * blocks[blocks.sum(1) == 1].any(0)
        lengths = np.sqrt(blocks @ np.square(halves - centre[:, None])) + reach
        found.append(Radii(blocks, centre, lengths.max(1)))
    return found[::-1]


def _blocks(core: Array) -> Array:
    """The left bond's indices, grouped by the right bond's indices that they lead to."""
    labels = np.unique(core.any(1), axis=0, return_inverse=True)[1].ravel()
    labels = np.minimum(labels, _BLOCKS - 1)
    return np.asarray(np.arange(labels.max() + 1)[:, None] == labels)
