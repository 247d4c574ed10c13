"""Random probes of what lies to the right of each bond of an operator-state product.

The probes come in independent blocks, each a random train of small rank. A probe of rank 1 would
vary exponentially with the number of sites. Here a site's matrices are one random rotation times
anticommuting units, so every real product state keeps its norm exactly, however long the train.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import Array, cache_tensors, from_numpy, norm_of, to_device
from ...common.settings import check_memory
from .contraction import ProductSite
from .fixed import FixedOperator
from .policy import UNITS

_PERIOD = 64  # sites after which the matrices repeat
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
    site: int, d: int, width: int, blocks: int, device: torch.device, dtype: torch.dtype
) -> Tensor:
    """One site of all blocks, `(blocks, width * d, width)`."""
    shape = (blocks, -(-d // UNITS), 1, width, width)
    q, r = np.linalg.qr(np.random.default_rng([site, d]).standard_normal(shape))
    rotations = q * np.sign(np.diagonal(r, 0, -2, -1))[..., None, :]
    matrices = (rotations @ _units(width)[:d]).reshape(blocks, -1, width, width)[:, :d]
    stacked = matrices.transpose(0, 2, 1, 3).reshape(blocks, -1, width)
    return to_device(from_numpy(stacked), dtype, device)


_cached_mixer = cache_tensors(2048)(_mixer)


@cache_tensors(64)
def _start(rows: int, columns: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """Probes of an orthonormal bond."""
    values = np.random.default_rng(0).standard_normal((rows, columns))
    return to_device(from_numpy(values), dtype, device)


def _through_operator(site: ProductSite, rows: Tensor, key: tuple[Any, ...]) -> Tensor:
    """Probes of the bond after a site, taken back through its operator and the mixer for `key`."""
    _, out, width, blocks, _, _ = key
    operator, product = site.operator, _each_member if site.batch else torch.bmm
    small = blocks * width**2 * site.inputs * site.after <= _CACHED * site.right
    if small and site.matrix is not None and isinstance(operator, FixedOperator):
        both = operator.derived((site.number, key), _mixed_operator, operator[site.number], key)
        return product(both, rows.view(*site.batch, blocks, -1, site.right))
    mixer = (_cached_mixer if out * blocks * width**2 <= _CACHED else _mixer)(*key)
    return site.back_through_operator(product(mixer, rows.view(*site.batch, blocks, width, -1)))


def _each_member(matrices: Tensor, blocks: Tensor) -> Tensor:
    """`matrices @ blocks`, which as such would copy the matrices for each member."""
    return torch.einsum("jrk,mjkc->mjrc", matrices, blocks).contiguous()


def _mixed_operator(op: Tensor, key: tuple[Any, ...]) -> Tensor:
    """A small operator's core and its mixer as one, which saves a product at each call."""
    mixer = _cached_mixer(*key).unflatten(1, (-1, op.shape[1]))
    return torch.einsum("aoib,jvow->jvaiwb", op, mixer).flatten(1, 3).flatten(2).contiguous()


def probe_bytes(sites: Sequence[ProductSite]) -> int:
    """The memory that each probe takes in a sweep."""
    row = sum([site.before for site in sites]) + 4 * max([s.out * s.after for s in sites])
    return math.prod(sites[0].batch) * row * sites[0].core.element_size()


def draw_probes(
    sites: Sequence[ProductSite], count: int, width: int, rescale: bool
) -> tuple[list[Tensor], list[Tensor]]:
    """For each inner bond, at least `count + width` probes `(*batch, probes, bond)`.

    With `rescale`, each site's core is divided by the size of the probes that reach it. Those
    divisors are given too, and last comes the size of the product that is left.
    """
    blocks, like, batch = 1 - (-count // width), sites[0].core, sites[0].batch
    check_memory(blocks * width * probe_bytes(sites), "the operator-state product")
    kind = like.device, like.dtype
    rows = _start(blocks * width, sites[-1].after, *kind).expand(*batch, -1, -1)
    found, scales = [], list[Tensor]()
    for place, site in enumerate(sites[::-1] if rescale else sites[:0:-1]):
        if scales:
            site.core = site.core / scales[-1]
        key = place % _PERIOD, site.out, width, blocks, *kind
        rows = site.back_through_state(_through_operator(site, rows, key))
        found.append(rows)
        if rescale:  # the 1-norm has no squares to underflow; probes that see nothing stay so
            norm = norm_of(rows, (-2, -1), True, order=1)
            scales.append(torch.threshold(norm, torch.finfo(norm.dtype).tiny, 1))
    return found[: len(sites) - 1][::-1], scales
