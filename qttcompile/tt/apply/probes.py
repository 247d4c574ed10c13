"""Random probes of what lies to the right of each bond of an operator-state product.

The probes come in independent blocks, each a random train of small rank. A probe of rank 1 would
vary exponentially with the number of sites. Here a site's matrices are one random rotation times
anticommuting units, so every real product state keeps its norm exactly, however long the train.
"""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import Array, from_numpy, to_device
from ...common.settings import check_memory
from ..environments import Site
from ..scaling import safe_norm

_PERIOD = 64  # sites after which the matrices repeat
UNITS = 8  # the most anticommuting units that matrices of this width can hold
_SHORT = 48  # sites for which blocks of the least width are steady enough
_CACHED = 2**14  # entries; larger matrices take longer to use than to make


@functools.cache
def _units(width: int) -> Array:
    """Eight matrices, any real combination of which is a multiple of an orthogonal one."""
    one, turn = np.eye(2), np.array([[0.0, 1.0], [-1.0, 0.0]])
    letters = {"I": one, "E": turn, "X": np.abs(turn), "Z": np.diag([1.0, -1.0])}
    words = ["III", "EIX", "EIZ", "IXE", "IZE", "XEI", "ZEI", "EEE"]
    small = [functools.reduce(np.kron, [letters[c] for c in word]) for word in words]
    return np.kron(np.stack(small), np.eye(width // UNITS))


def _mixer(
    site: int, d: int, width: int, blocks: range, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """One site of some blocks, `(blocks, width * d, width)`, the latest block first."""
    shape = (blocks.stop, -(-d // UNITS), 1, width, width)
    q, r = np.linalg.qr(np.random.default_rng([site, d]).standard_normal(shape)[blocks.start :])
    rotations = q * np.sign(np.diagonal(r, 0, -2, -1))[..., None, :]
    matrices = (rotations @ _units(width)[:d]).reshape(len(blocks), -1, width, width)[::-1, :d]
    stacked = matrices.transpose(0, 2, 1, 3).reshape(len(blocks), -1, width)
    return to_device(from_numpy(stacked.copy()), dtype, device)


_cached_mixer = functools.lru_cache(maxsize=2048)(_mixer)


def probe_width(sites: int, steady: bool) -> int:
    """The probes in a block. Wider blocks vary less, which long or not `steady` trains need."""
    return UNITS * min((1 + sites // _SHORT) * (1 if steady else 2), 8)


class Probes:
    """For each bond, rows `(*batch, probes, bond)`. The last `width` are held out as a test."""

    def __init__(self, sites: Sequence[Site]) -> None:
        self.sites = sites[:0:-1]
        exact = not sites[0].core.is_complex() and all(site.out <= UNITS for site in sites)
        self.width = probe_width(len(sites), exact)
        self.blocks = self.count = 0  # `count` leaves out the test
        self.rows: list[Tensor] = []  # by bond, from the right
        self.levels: list[Tensor] = []

    def grow(self, count: int, bonds: int) -> None:
        """Have at least `count` probes at the last `bonds` bonds."""
        blocks = range(self.blocks, 1 - (-count // self.width))
        sites, width = self.sites[:bonds], self.width
        like, batch = sites[0].core, sites[0].batch
        row = sum([site.before for site in sites]) + 4 * max([s.out * s.after for s in sites])
        size = like.shape[:-2].numel() * blocks.stop * width * row * like.element_size()
        check_memory(size, "the operator-state product")
        rows = like.new_zeros(*batch, len(blocks) * width, 1)
        rows[..., ::width, :] = 1
        shape, kind = (*batch, len(blocks), width, -1), (like.device, like.dtype)
        for k, site in enumerate(sites):
            source = _cached_mixer if site.out * len(blocks) * width**2 <= _CACHED else _mixer
            rows = site.update_right_environment(
                source(k % _PERIOD, site.out, width, blocks, *kind) @ rows.view(shape)
            )
            if self.blocks:
                self.rows[k] = torch.cat([rows.div_(self.levels[k]), self.rows[k]], -2)
            else:
                self.levels.append(safe_norm(rows))
                self.rows.append(rows.div_(self.levels[k]))
        self.blocks, self.count = blocks.stop, (blocks.stop - 1) * width
