"""Trains of zeros and ones."""

import functools

import torch
from torch import Tensor

from ..axes.axis import is_padded
from ..axes.layout import Layout, named_axes
from ..backend.arrays import from_numpy
from ..common.errors import LimitError
from ..factorizer.factorizer import RankError, dense_cores, in_range
from ..factorizer.formula import Bound
from ..factorizer.predicate import Predicate
from ..tt.algebra import hadamard
from ..tt.cores import Cores


def indicator(predicate: Predicate, layout: Layout, minimal: bool = True) -> list[Tensor]:
    """The cores of `predicate` on `layout`. Without `minimal`, using them subtracts nothing."""
    try:
        cores = dense_cores(Bound(predicate, named_axes(layout)), layout.sites, minimal)
    except RankError as error:
        raise LimitError(error.describe([" ".join(map(str, s)) for s in layout.sites])) from None
    with torch.inference_mode(False):
        return [from_numpy(core.copy()) for core in cores]


@functools.lru_cache(maxsize=64)
def support(layout: Layout) -> list[Tensor]:
    """One on the array's points and zero on its padding. The cores are shared by all callers."""
    return indicator(in_range(layout.axes), layout, minimal=False)


def apply_mask(mask: Cores, cores: Cores) -> list[Tensor]:
    """`cores` times a mask, in their own dtype and on their device."""
    return hadamard(cores, [part.to(cores[0].device, cores[0].dtype) for part in mask])


def has_padding(layout: Layout) -> bool:
    """Whether some digits' values lie beyond the array."""
    return any(is_padded(axis) for axis in layout.axes)


def zero_padding(cores: Cores, layout: Layout) -> list[Tensor]:
    """`cores` with exact zeros on the padding, where truncation leaves some of its error."""
    return apply_mask(support(layout), cores) if has_padding(layout) else list(cores)
