"""Sums, multiples, parts and batches of trains, with their rules for gradients."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from ..backend.arrays import common_dtype, is_tracked, to_device, with_complex
from ..backend.transforms import is_readable
from ..tt import algebra, measure
from ..tt.budget import Truncation
from ..tt.cores import Cores
from ..tt.error import worst
from ..tt.scaling import extract_exponent, gauge
from ..tt.train import Gauged, Train
from .linear import linear, unchanged
from .nodes import SLACK, Edge, warn_gradient
from .tape import is_recording, lift, record

_ROUGHEST = 0.1  # the largest error of a train that its cotangent is judged by


def add(
    trains: Sequence[Train],
    compute: Callable[[Sequence[Train]], Train] = algebra.direct_sum,
    signs: Sequence[int] = (),
) -> Train:
    """`compute(trains)`, which is their sum; by default with no minus signs."""
    if not is_recording(*trains):
        return compute(trains)
    rules = [unchanged if sign > 0 else _negated for sign in signs or [1] * len(trains)]
    value = compute([train.detached() for train in trains])
    return record(value, None, *[Edge(train, rule, rule) for train, rule in zip(trains, rules)])


def _negated(train: Train, goal: Truncation) -> Train:
    times = partial(algebra.times, factor=-1)
    return linear(times, times, lift(train))


def scale(train: Train, factor: Tensor) -> Train:
    """A multiple, by a number or by one for each member of a batch."""
    train = lift(train)
    if not is_recording(train, also=is_tracked([factor])):
        return _scaled(train, factor)
    return record_multiple(_scaled(train.detached(), factor.detach()), train, factor)


def record_multiple(value: Train, train: Train, factor: Tensor) -> Train:
    """`value`, as `factor * train`."""
    kept = factor.clone()  # an optimiser changes a parameter in place

    def pull_factor(given: Train, goal: Truncation) -> Tensor:
        return inner(train, given) if kept.any() else _slope(train, given, goal)

    return record(
        value,
        None,
        Edge(train, lambda given, _: scale(given, kept.conj()), lambda t, _: _scaled(t, kept)),
        Edge(factor, pull_factor, lambda by, _: _scaled(train, by)),
    )


def _slope(term: Train, given: Train, goal: Truncation) -> Tensor:
    """The gradient of a factor of zero, which has hidden its term's error from the result's."""
    if (error := worst(term.error.roundoff)) > SLACK * goal.tol:
        warn_gradient(error, "a trained term differences a fine grid. Start its weight off zero")
    return inner(term, given)


def with_slopes(
    train: Train, slopes: Sequence[tuple[Tensor, Callable[[Truncation], Train]]], goal: Truncation
) -> Train:
    """`train`, given its derivatives in some numbers. Each is made only if it is needed."""
    if not is_recording(train, also=bool(slopes)):
        terms = [_scaled(make(goal), number - number.detach()) for number, make in slopes]
        dtype = common_dtype(term.dtype for term in (train, *terms))
        both = algebra.direct_sum([term.to(dtype) for term in (train, *terms)]) if terms else None
        return train.with_form(both.form) if both else train

    def edge(number: Tensor, make: Callable[[Truncation], Train]) -> Edge:
        return Edge(
            number,
            lambda given, own: _slope(make(own), given, own),
            lambda by, own: _scaled(make(own), by),
        )

    edges = Edge(train, unchanged, unchanged), *itertools.starmap(edge, slopes)
    return record(train.detached(), goal, *edges)


def _scaled(train: Train, factor: Tensor) -> Train:
    if not factor.ndim and is_readable(factor) and not is_tracked([factor]):
        number = factor.item()
        return train if number == 1 else algebra.times(train, number)
    unit = gauge(train := train.to(with_complex(train.dtype, factor.is_complex())))
    factor, shift = extract_exponent(factor[..., None, None, None], 3)
    first = unit.cores[0] * to_device(factor, train.dtype, train.device)
    cores = [first, *[core.expand(*first.shape[:-3], -1, -1, -1) for core in unit.cores[1:]]]
    return Train(Gauged(cores, unit.exponent + shift.to(unit.exponent)))


def inner(first: Train, second: Train) -> Tensor:
    """The inner product, conjugating `first`."""
    dtype = torch.promote_types(first.dtype, second.dtype)
    first, second = first.to(dtype), second.to(dtype)
    if not is_recording(first, second):
        return measure.inner(first, second)
    first, second = lift(first), lift(second)
    value = measure.inner(first.detached(), second.detached())
    if first.token is second.token:
        edges = [Edge(first, lambda given, _: scale(first, 2 * given.real))]
    else:
        edges = [
            Edge(first, lambda given, _: scale(second, given.conj())),
            Edge(second, lambda given, _: scale(first, given)),
        ]
    return record(value, None, *edges, least_tol=_least_tol(first, second))


def _least_tol(*trains: Train) -> float:
    """For cotangents that are multiples of these trains.

    At a perfect fit the misfit is all noise, which would take high ranks to follow. The square of
    its error stays far below the error itself, which may be overestimated.
    """
    return min(_ROUGHEST, *[train.uncertainty.total.value for train in trains]) ** 2


def norm(train: Train) -> Tensor:
    """The 2-norm. At zero its gradient is zero, as in torch."""
    if not is_recording(train):
        return measure.norm(train)
    value = measure.norm(train.detached())
    kept = value.clone()

    def pull(given: Tensor, goal: Truncation) -> Train:
        size = norm(train) if torch.is_grad_enabled() else kept
        return scale(train, given / size.masked_fill(size == 0, torch.inf))

    return record(value, None, Edge(train, pull), least_tol=_least_tol(train))


def total(train: Train) -> Tensor:
    """The sum of all entries."""
    return inner(measure.ones_like(train), train)


def conj(train: Train) -> Train:
    """The complex conjugate."""
    return linear(_conj, _conj, train) if train.dtype.is_complex else train


def _conj(train: Train) -> Train:
    return Train([core.conj().resolve_conj() for core in train.plain()])


def real(train: Train) -> Train:
    """The real part."""
    return linear(lambda t: Train(algebra.real_part(t.plain())), lambda t: t, train)


def masked(train: Train, mask: Cores) -> Train:
    """The product with a real train that is a constant."""

    def multiply(given: Train) -> Train:
        return Train(algebra.apply_mask(mask, given.plain()))

    return linear(multiply, multiply, train)


def gather(train: Train, indices: Sequence[Tensor]) -> Train:
    """The train whose site k has the values `indices[k]` of this one's."""
    dims, indices = train.dims, [index.to(train.device) for index in indices]

    def forward(given: Train) -> Train:
        return Train([core.index_select(-2, index) for core, index in zip(given.plain(), indices)])

    def adjoint(given: Train) -> Train:
        return Train(
            [
                core.new_zeros(*core.shape[:-2], d, core.shape[-1]).index_add(-2, index, core)
                for core, d, index in zip(given.plain(), dims, indices)
            ]
        )

    return linear(forward, adjoint, train)


def select(train: Train, member: int) -> Train:
    """One of a batch."""
    if not is_recording(train):
        return Train([core[member] for core in train.cores])
    edge = Edge(train, unchanged, lambda t, _: select(t, member), member)
    return record(select(train.detached(), member), None, edge)


def stack(trains: Sequence[Train]) -> Train:
    """A batch of trains that have one dtype, padded with zeros to common ranks."""
    if not is_recording(*trains):
        return Train(algebra.stack_cores([train.cores for train in trains]))
    place = torch.eye(len(trains), dtype=torch.float32, device="cpu")

    def edge(k: int) -> Edge:
        return Edge(trains[k], lambda given, _: select(given, k), lambda t, _: _scaled(t, place[k]))

    value = stack([train.detached() for train in trains])
    return record(value, None, *map(edge, range(len(trains))))
