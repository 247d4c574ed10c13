"""Products of two states."""

import math
from collections.abc import Collection, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...autodiff import products
from ...autodiff.algebra import conj
from ...autodiff.nodes import Edge
from ...autodiff.tape import is_recording, lift, record
from ...axes.axis import Digit
from ...axes.layout import Layout, Site, digit_bases, named_axes, restrict
from ...backend.arrays import Array, from_numpy, to_numpy
from ...backend.inputs import is_number
from ...backend.precision import full_precision
from ...common.errors import QTTError
from ...common.settings import check_limit
from ...ir.masks import zero_padding
from ...tt.alarm import check_read, check_result
from ...tt.apply.product import apply_operator, multiply_trains, round_train
from ...tt.budget import Truncation, default_tol, report, with_precision_guard
from ...tt.cores import fit_sites
from ...tt.error import Errors, larger, sweep_roundoff, worst
from ...tt.magnification import product_sources
from ...tt.measure import inner, log_norm
from ...tt.propagation import (
    Source,
    accurate_log_norm,
    carry,
    gain,
    has_free_norm,
    is_measurable,
    keep,
    log_entries,
    settle,
    settled_log_norm,
)
from ...tt.scaling import gauge
from ...tt.train import Train
from ..base import S, check_states, new_like
from ..shaping.align import broadcast, joint_layout, mask_axes, promote, to_layout
from ..statistics.reductions import absorb_sites
from ..wrapper import train_of

Operand = tuple[Train, Layout]
_ROUNDED_RANK = 32  # from this rank, rounding the factors costs little beside their product
_ROUGH = Truncation(1e-2, 8)  # enough to tell the product's size
_EXACTLY = Truncation(0.0)
_SHARE = 0.1  # of tol, for each factor
_MEASURED_RANK = 32  # up to which an exact product's norm costs less than a rough product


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
        return products.multiply(train, train_of(second).to(train.dtype), part, _multiply_rounded)

    result = with_precision_guard(compute, train_of(first), goal)
    result, factors = report(result, goal, "multiply"), [train_of(first), train_of(second)]
    if not (has_free_norm(result) and is_measurable(*factors)):
        return new_like(first, keep(result, *factors))
    return new_like(first, _carried(result, factors, accurate_log_norm(result), goal))


@full_precision
def exact_product(first: Train, second: Train) -> Train:
    """The elementwise product, at the product of the ranks."""
    result = products.exact_multiply(first, second)
    if is_measurable(first, second):
        with suppress(QTTError):  # an exact product passes NaN on, which a sweep refuses
            is_small = result.rank <= _MEASURED_RANK
            size = accurate_log_norm(result) if is_small else _rough_size(first, second)
            return _carried(result, [first, second], size)
    return keep(result, first, second)


def _rough_size(first: Train, second: Train) -> Errors:
    """log2 of the product's norm, without forming it."""
    with torch.no_grad():
        rough = multiply_trains(first, second, Truncation(0.3, max(first.rank, second.rank)))
    if worst(rough.error.truncation) < 0.5:
        return accurate_log_norm(rough)
    # It has missed most of the product, so the factors are like noise, and nothing cancels.
    return larger(
        accurate_log_norm(rough),
        settled_log_norm(first) + settled_log_norm(second) - log_entries(first),
    )


def check_overlap(value: Tensor, first: Train, second: Train, what: str) -> None:
    """Warn if the terms of the inner product `value` are mostly its factors' errors."""
    if not (is_measurable(first, second) and value.is_cpu):
        return
    error = settle(first).total.value + settle(second).total.value
    size = np.log2(np.abs(to_numpy(value)).astype(float) + 1e-300)
    most = error * gain(settled_log_norm(first) + settled_log_norm(second), size)
    if most > default_tol(value.dtype) ** 0.5:
        product = _carried(first.with_error(), [first, second], _rough_size(first, second))
        check_read(product, what)


def _carried(
    result: Train, factors: Sequence[Train], size: Errors, goal: Truncation = _EXACTLY
) -> Train:
    """A product of norm `2**size`, with its factors' errors."""
    sources = product_sources(factors, size, log_entries(result))
    result.log_norm = size
    return check_result(carry(result, sources, "product"), sources, goal, "multiply")


def _multiply_rounded(first: Train, second: Train, goal: Truncation) -> Train:
    """`multiply_trains`, which is quicker on factors that hold fewer digits.

    No entry of b exceeds its norm, so rounding a by e moves the product by at most e |a| |b|.
    """
    both = first, second
    low = min(train.rank for train in both) < _ROUNDED_RANK
    waits = first.device.type != "cpu"  # each of the sweeps below would wait for the device
    if low or not goal.tol or waits or any(train.batch or train.tracked for train in both):
        return multiply_trains(first, second, goal)
    scale = float(log_norm(first) + log_norm(second))

    def share(product: Train) -> float:
        """The product's norm over that of the factors. It is NaN if one of them is zero."""
        return float(2.0 ** (float(log_norm(product)) - scale))

    rough = [round_train(train, _ROUGH) for train in both]
    tol = _SHARE * goal.tol * share(multiply_trains(rough[0], rough[1], _ROUGH))
    if tol > 10 * sweep_roundoff(first.dtype, len(first)):
        a, b = (round_train(train, Truncation(tol)) for train in both)
        result = multiply_trains(a, b, goal)
        moved, size = worst(a.error.total()) + worst(b.error.total()), share(result)
        if moved < 3 * _SHARE * goal.tol * size:  # or else the rough product was too large
            return result.with_error(result.error.with_truncation(moved / size))
    return multiply_trains(first, second, goal)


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
    factors, out = [train_of(a), train_of(b)], restrict(layout, kept)
    result = _contract(layout, (train_of(a), a.layout), (train_of(b), b.layout), out, goal)
    if not out.axes:
        check_overlap(result.detached().cores[0].reshape(()), train_of(a), train_of(b), what)
    if not (out.axes and has_free_norm(result) and is_measurable(*factors)):
        return result, new_like(a, keep(result.with_error(), *factors), out)
    shared = math.prod(a.shape) * math.prod(b.shape) // math.prod(layout.shape)
    even = product_sources(factors, accurate_log_norm(result), math.log2(shared) / 2)
    sources = [Source(s.known.mixed(), max(s.gain, cancellation(result))) for s in even]
    return result, new_like(a, carry(result.with_error(), sources, "product"), out)


def _contract(layout: Layout, a: Operand, b: Operand, out: Layout, goal: Truncation) -> Train:
    """Two trains' product, summed to `out`. Each axis of `layout` is in two or all of the three."""
    tracked = bool(out.axes) and not goal.exact and (a[0].tracked or b[0].tracked)
    if not is_recording(a[0], b[0], force=tracked):
        return _contract_values(layout, a, b, out, goal)
    a, b = (lift(a[0]), a[1]), (lift(b[0]), b[1])

    def edge(own: Operand, other: Operand) -> Edge:
        def pull(given: Train, within: Truncation) -> Train:
            found = _contract(layout, (given, out), (conj(other[0]), other[1]), own[1], within)
            return zero_padding(found, own[1]).with_error(found.error)

        return Edge(own[0], pull, lambda t, g: _contract(layout, (t, own[1]), other, out, g))

    value = _contract_values(layout, (a[0].detached(), a[1]), (b[0].detached(), b[1]), out, goal)
    return record(value, goal, edge(a, b), edge(b, a))


def _contract_values(
    layout: Layout, a: Operand, b: Operand, out: Layout, goal: Truncation
) -> Train:
    (small, own), (large, other) = sorted((a, b), key=lambda factor: sum(factor[0].ranks))
    factor = mask_axes(small.plain(), own, named_axes(layout).keys() - named_axes(out).keys())
    if not out.axes:
        return Train([inner(Train([core.conj() for core in factor]), large).reshape(1, 1, 1)])
    legs = [_legs(layout, named_axes(part)) for part in (own, other, out)]
    dims = [[math.prod(map(digit_bases(layout).__getitem__, s)) for s in leg] for leg in legs]

    def compute(train: Train, part: Truncation) -> Train:
        unit = gauge(Train(factor).to(train.dtype))
        each = zip(fit_sites(unit.cores, dims[0]), layout.sites, zip(*legs))
        operator = [_operator_core(core, site, digits, layout) for core, site, digits in each]
        found = apply_operator(operator, train.on_sites(dims[1]), part)
        return Train(absorb_sites(found, out, unit.exponent), found.error)

    return with_precision_guard(compute, large, goal)


def cancellation(result: Train) -> float:
    """How much a sweep's terms cancel, which magnifies errors as much as it does roundoff."""
    usual = sweep_roundoff(result.dtype, len(result)) * math.sqrt(len(result))
    return max(worst(result.error.roundoff) / usual, 1.0)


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
