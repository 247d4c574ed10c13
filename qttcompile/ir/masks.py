"""Trains of zeros and ones."""

import functools

import torch
from torch import Tensor

from ..autodiff.algebra import masked
from ..axes.axis import is_padded
from ..axes.layout import Layout, named_axes
from ..common.errors import LimitError
from ..common.settings import settings
from ..factorizer.factorizer import in_range
from ..factorizer.formula import Bound
from ..factorizer.predicate import Predicate
from ..tt.train import Train
from .wiring import Slot, Structure, build_structure


def indicator_structure(
    predicate: Predicate, layout: Layout, limit: int, minimal: bool = True
) -> Structure:
    """`predicate` on `layout`, as an operator without an input."""
    bound = Bound(predicate, named_axes(layout))
    return build_structure(
        list(map(Slot, layout.sites)), bound.bases, layout, limit, bound, minimal
    )


def indicator(predicate: Predicate, layout: Layout, minimal: bool = True) -> list[Tensor]:
    """The cores of `predicate` on `layout`. Without `minimal`, using them subtracts nothing."""
    structure = indicator_structure(predicate, layout, settings.rank_limit, minimal)
    if structure.overflow:
        raise LimitError(structure.overflow)
    with torch.inference_mode(False):
        return [site.values.clone() for site in structure.sites]


@functools.lru_cache(maxsize=64)
def support(layout: Layout) -> list[Tensor]:
    """One on the array's points and zero on its padding. The cores are shared by all callers."""
    return indicator(in_range(layout.axes), layout, minimal=False)


def has_padding(layout: Layout) -> bool:
    """Whether some digits' values lie beyond the array."""
    return any(is_padded(axis) for axis in layout.axes)


def zero_padding(train: Train, layout: Layout) -> Train:
    """The state with exact zeros on the padding, where truncation leaves some of its error."""
    return masked(train, support(layout)) if has_padding(layout) else train
