"""Sums and means of states."""

import math
from collections.abc import Collection
from typing import Any, Self, overload

from torch import Tensor

from ...autodiff import algebra
from ...autodiff.linear import linear
from ...autodiff.values import to_vector
from ...axes.layout import Layout, axis_sizes, digit_bases, named_axes, restrict, site_dims
from ...backend.precision import full_precision
from ...ir.masks import zero_padding
from ...tt import measure
from ...tt.alarm import check_read
from ...tt.algebra import direct_sum
from ...tt.cores import fit_sites
from ...tt.magnification import carry_part
from ...tt.scaling import balance, gauge
from ...tt.train import Train
from ..base import S, StateBase, batch_shape, find_axes, new_like
from ..shaping.align import mask_axes
from ..shaping.broadcast import repeat_axes
from ..wrapper import train_of


class Reductions(StateBase):
    """Exact, and differentiable."""

    @overload
    def sum(self, axis: None = None) -> Tensor: ...

    @overload
    def sum(self, axis: Any) -> Self | Tensor: ...

    def sum(self, axis: Any = None) -> Self | Tensor:
        """The sum over some axes.

        Args:
            axis: A name, a position in `shape`, or a tuple of them. By default all the layout's
                axes, so that a batch gives a sum for each member.

        Returns:
            A state on the other axes, or a tensor if none is left.

        Raises:
            QTTError: If there is no such axis.

        Example:
            >>> qtt.State.from_dense([[1, 2], [3, 4]], tol=0).sum("x").to_dense().tolist()
            [4.0, 6.0]
        """
        return _reduce(self, axis, "sum")

    @overload
    def mean(self, axis: None = None) -> Tensor: ...

    @overload
    def mean(self, axis: Any) -> Self | Tensor: ...

    def mean(self, axis: Any = None) -> Self | Tensor:
        """The mean over some axes.

        Args:
            axis: As for `sum`.

        Returns:
            A state on the other axes, or a tensor if none is left.

        Raises:
            QTTError: If there is no such axis.

        Example:
            >>> float(qtt.State.full(qtt.Axis("x", 2**2000), 3).mean())
            3.0
        """
        return _reduce(self, axis, "mean")


@full_precision
def _reduce(state: S, axis: Any, what: str) -> S | Tensor:
    layout, train = state.layout, train_of(state)
    if axis is None and what == "sum":
        check_read(train, what)
        train = zero_padding(train, layout)
        return measure.check_scale(algebra.total(train), what, measure.total, train)
    chosen = list(named_axes(layout)) if axis is None else find_axes(state, axis, what)
    names = [name for name in chosen if name]
    count = math.prod(axis_sizes(layout)[name] for name in names)
    count *= batch_shape(state)[0] if None in chosen else 1
    train, layout = sum_axes(train, layout, names, count if what == "mean" else 1)
    if None in chosen:
        train = algebra.add([algebra.select(train, k) for k in range(*train.batch)])
    if layout.axes:
        log_count = math.log2(count) if what == "sum" else 0.0
        return new_like(state, carry_part(train, train_of(state), "sum", log_count), layout)
    check_read(train_of(state), what)
    whole = zero_padding(train_of(state).detached(), state.layout)
    if None in chosen:
        whole = direct_sum([Train(member) for member in zip(*whole.plain())])
    exponent = -count.bit_length() if what == "mean" else 0
    value = to_vector(train)[..., 0]
    return measure.check_scale(value, what, measure.total, whole, exponent=exponent)


def sum_axes(
    train: Train, layout: Layout, names: Collection[str], divisor: int = 1
) -> tuple[Train, Layout]:
    """The sum over the axes `names`, divided by a number of any size, and its layout."""
    rest, bits = restrict(layout, named_axes(layout).keys() - set(names)), divisor.bit_length() - 1

    def forward(given: Train) -> Train:
        unit = gauge(Train(mask_axes(given.plain(), layout, names)))
        cores, bases = [], digit_bases(layout)
        for core, site in zip(unit.cores, layout.sites):
            for k in reversed([k for k, digit in enumerate(site) if digit.axis in names]):
                split = (math.prod(bases[digit] for digit in site[:k]), bases[site[k]], -1)
                core = core.unflatten(-2, split).sum(-3).flatten(-3, -2)
            cores.append(core)
        cores[0] = cores[0] / (divisor / 2**bits)
        return Train(absorb_sites(Train(cores), rest, unit.exponent - bits))

    def adjoint(given: Train) -> Train:
        first, *others = mask_axes(repeat_axes(given, rest, layout).plain(), layout, names)
        return Train(balance([first / (divisor / 2**bits), *others], -bits))

    return linear(forward, adjoint, train), rest


def absorb_sites(train: Train, layout: Layout, exponent: Tensor | int = 0) -> list[Tensor]:
    """The cores times `2**exponent`, without the sites of size 1 that `layout` lacks."""
    unit = gauge(train)  # or a long run of such sites could overflow one core
    return balance(fit_sites(unit.cores, site_dims(layout)), unit.exponent + exponent)
