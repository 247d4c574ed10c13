"""Dense arrays as vectors whose entries are in the order of a layout's sites."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..axes.axis import padded_size
from ..axes.layout import Layout, digit_bases, site_order
from ..backend.arrays import from_numpy
from ..backend.inputs import check_dense


def to_sites(array: Tensor, layout: Layout) -> Tensor:
    """`(*batch, *shape)` as `(*batch, entries)`, padded and in the order of the sites."""
    batch = array.shape[: array.ndim - len(layout.axes)]
    pads = [n for axis in reversed(layout.axes) for n in (0, padded_size(axis) - axis.size)]
    entries = math.prod(padded_size(axis) for axis in layout.axes)
    if any(pads):
        check_dense(batch.numel() * entries // 2 ** len(layout.axes), "padding")
        array = torch.nn.functional.pad(array, pads)
    natural = [digit for axis in layout.axes for digit in axis]
    return _reorder_digits(array, natural, site_order(layout), layout).reshape(*batch, entries)


def from_sites(vector: Tensor, layout: Layout) -> Tensor:
    """The inverse of `to_sites`."""
    natural = [digit for axis in layout.axes for digit in axis]
    capacities = [padded_size(axis) for axis in layout.axes]
    array = _reorder_digits(vector, site_order(layout), natural, layout)
    array = array.reshape((*vector.shape[:-1], *capacities))
    for dim, size in enumerate(layout.shape, -len(layout.axes)):
        array = array.narrow(dim, 0, size)
    return array.contiguous()


def _reorder_digits(array: Tensor, old: Any, new: Any, layout: Layout) -> Tensor:
    number = {digit: k for k, digit in enumerate(old)}
    return permute_digits(array, [digit_bases(layout)[d] for d in old], [number[d] for d in new])


def permute_digits(array: Tensor, dims: list[int], order: list[int]) -> Tensor:
    """`(members, entries)` from an array whose entries have digits `dims`, put in `order`."""
    total = math.prod(dims)
    array = array.reshape(array.numel() // total, total)
    order = [k for k in order if dims[k] > 1]
    if order == sorted(order):
        return array
    # An index array, since GPU kernels refuse tensors of more than 25 dimensions.
    halves = []
    for half in (order[: len(order) // 2], order[len(order) // 2 :]):
        offsets = np.zeros(1, np.int64)
        for k in half:
            offsets = np.add.outer(offsets, np.arange(dims[k]) * math.prod(dims[k + 1 :])).ravel()
        halves.append(from_numpy(offsets).to(array.device))
    return array.index_select(1, (halves[0][:, None] + halves[1]).flatten())
