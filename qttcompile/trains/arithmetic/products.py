"""Products of two states that are truncated as they are formed."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ...axes.axis import Digit
from ...axes.layout import Layout, Site, digit_bases, named_axes, restrict
from ...backend.arrays import Array, from_numpy
from ...backend.inputs import is_number
from ...backend.precision import full_precision
from ...common.settings import check_limit
from ...tt import measure
from ...tt.apply.product import apply_operator
from ...tt.budget import Truncation, report, with_precision_guard
from ...tt.cores import fit_sites
from ...tt.scaling import gauge
from ...tt.train import Train
from ..base import S, check_states, derive
from ..shaping.align import broadcast, joint_layout, mask_axes, promote, to_layout
from ..statistics.reductions import absorb_sites
from ..wrapper import inherit, train_of
from .factors import multiply_rounded


@full_precision
def multiply(a: S, b: S, tol: float | None = None, max_rank: int | None = None) -> S:
    """`(a * b).round(tol, max_rank)`, without ever forming the product of the ranks.

    Args:
        a: A state.
        b: Another, which broadcasts against it by axis name.
        tol: The relative 2-norm error of the result.
        max_rank: A cap on the ranks.

    Returns:
        The elementwise product, which is differentiable in both.

    Raises:
        QTTError: If axes of one name differ in size.

    Example:
        >>> wave = qtt.State.sin(qtt.Axis("x", 2**40), 1e-9)
        >>> max(qtt.multiply(wave, wave).ranks)
        3
    """
    if is_number(a) != is_number(b):
        product: Any = a
        check_states([b if is_number(a) else a], "multiply")
        return (product * b).round(tol, max_rank)  # type: ignore[no-any-return]
    first, second = promote(broadcast([a, b], "multiply"))
    goal = Truncation.of(tol, max_rank, first.dtype)

    def compute(train: Train, part: Truncation) -> Train:
        return multiply_rounded(train, train_of(second).to(train.dtype), part)

    result = with_precision_guard(compute, train_of(first), goal)
    return inherit(derive(first, report(result, goal, "multiply")), second)


def digit_indices(digits: Sequence[Digit], layout: Layout, *legs: Site) -> list[Array]:
    """For every value of `digits`, the row-major index that it has on each of `legs`."""
    bases = digit_bases(layout)
    count = math.prod(bases[digit] for digit in digits)
    rest, values = np.arange(count), {}
    for digit in reversed(digits):
        rest, values[digit] = np.divmod(rest, bases[digit])
    found = [np.zeros(count, np.int64) for _ in legs]
    for index, leg in zip(found, legs):
        for digit in leg:
            index[:] = index * bases[digit] + values[digit]
    return found


def contract_pair(
    a: S, b: S, kept: Collection[str], goal: Truncation, what: str
) -> tuple[Train, S]:
    """The product of two single states, summed over the shared axes that are not `kept`.

    Also a state that has the result's layout and the inputs' errors.
    """
    layout = joint_layout(a.layout, b.layout, what)
    a, b = (to_layout(s, restrict(layout, named_axes(s.layout)), what) for s in (a, b))
    small, large = sorted((a, b), key=lambda state: sum(state.ranks))
    factor = mask_axes(small.cores, small.layout, named_axes(layout).keys() - set(kept))
    out = restrict(layout, kept)
    if not out.axes:
        total = measure.inner(Train([core.conj() for core in factor]), train_of(large))
        result = Train([total.reshape(1, 1, 1)])
    else:
        legs = [_legs(layout, named_axes(part)) for part in (small.layout, large.layout, out)]
        dims = [[math.prod(map(digit_bases(layout).__getitem__, s)) for s in leg] for leg in legs]

        def compute(train: Train, part: Truncation) -> Train:
            unit = gauge(Train(factor).to(train.dtype))
            each = zip(fit_sites(unit.cores, dims[0]), layout.sites, zip(*legs))
            operator = [_operator_core(core, site, own, layout) for core, site, own in each]
            found = apply_operator(operator, train.on_sites(dims[1]), part)
            return Train(absorb_sites(found, out, unit.exponent), found.error)

        result = with_precision_guard(compute, train_of(large), goal)
    return result, inherit(derive(a, result.with_error(), out), b)


def _legs(layout: Layout, names: Collection[str]) -> list[Site]:
    return [tuple(digit for digit in site if digit.axis in names) for site in layout.sites]


def _operator_core(core: Tensor, site: Site, legs: Sequence[Site], layout: Layout) -> Tensor:
    """From one factor's core; `legs` are its digits, the other factor's and the result's."""
    own, into, out = digit_indices(site, layout, *legs)
    shape = int(out.max()) + 1, int(into.max()) + 1
    size = core[:, 0].numel() * math.prod(shape) * core.element_size()
    check_limit("memory_limit", size, "a site's operator needs {} bytes", "Use smaller sites")
    picks, places = (from_numpy(index).to(core.device) for index in (own, out * shape[1] + into))
    empty = core.new_zeros(len(core), math.prod(shape), core.shape[-1])
    return empty.index_add(1, places, core.index_select(1, picks)).view(len(core), *shape, -1)
