"""Sums, multiples, parts and batches of trains, with their rules for gradients."""

import itertools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..backend.arrays import common_dtype, is_tracked, to_device, with_complex
from ..backend.transforms import is_readable
from ..tt import algebra, measure
from ..tt.budget import Truncation
from ..tt.cores import Cores
from ..tt.error import worst
from ..tt.scaling import balance, extract_exponent, gauge
from ..tt.train import Gauged, Train
from .first_order import warn_first_order
from .linear import linear, unchanged
from .nodes import GRADIENT_SLACK, Edge, warn_gradient
from .tape import is_recording, lift, record

Slope = Callable[[Truncation], Train]  # makes a derivative within a goal
_ROUGHEST = 0.1  # the largest error of a train that its cotangent is judged by


def add(
    trains: Sequence[Train],
    compute: Callable[[Sequence[Train]], Train] = algebra.direct_sum,
    signs: Sequence[int] = (),
) -> Train:
    """`compute(trains)`, which is their sum; by default with no minus signs."""
    if not is_recording(*trains):
        return compute(trains)
    rules = [
        unchanged if sign > 0 else lambda t, _: negate(t) for sign in signs or [1] * len(trains)
    ]
    value = compute([train.detached() for train in trains])
    return record(value, None, *[Edge(train, rule, rule) for train, rule in zip(trains, rules)])


def negate(train: Train) -> Train:
    """Minus the train."""
    return linear(algebra.negate, algebra.negate, train)


def shifted(train: Train, exponent: int) -> Train:
    """The train times `2**exponent`."""

    def shift(given: Train) -> Train:
        return Train(balance(given.plain(), exponent))

    return linear(shift, shift, train)


def scale(train: Train, factor: Tensor) -> Train:
    """A multiple, by a number or by one for each member of a batch."""
    train = lift(train)
    if not is_recording(train, force=is_tracked([factor])):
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
    if (
        error := worst(term.error.plus(term.inherited).settled().roundoff)
    ) > GRADIENT_SLACK * goal.tol:
        cause = "a trained term takes differences on a fine grid"
        warn_gradient(error, f"{cause}. Start its weight at a value other than zero")
    return inner(term, given)


def with_slopes(
    train: Train, slopes: Sequence[tuple[Tensor, Slope]], goal: Truncation, where: str
) -> Train:
    """`train`, given its first derivatives in some numbers. Each is made only if it is needed."""
    if not slopes:
        return train
    if not is_recording(train, force=True):
        terms = [_scaled(make(goal), number - number.detach()) for number, make in slopes]
        dtype = common_dtype(term.dtype for term in (train, *terms))
        both = algebra.direct_sum([term.to(dtype) for term in (train, *terms)])
        return train.with_form(both.form)

    def pull(given: Train, own: Truncation) -> Train:
        if torch.is_grad_enabled():
            warn_first_order(where)
        return given

    def edge(number: Tensor, make: Slope) -> Edge:
        return Edge(
            number,
            lambda given, own: _slope(make(own), pull(given, own), own),
            lambda by, own: _scaled(make(own), by),
        )

    edges = Edge(train, pull, unchanged), *itertools.starmap(edge, slopes)
    return record(train.detached(), goal, *edges)


def _scaled(train: Train, factor: Tensor) -> Train:
    train = train.to(with_complex(train.dtype, factor.is_complex()))
    if not factor.ndim and is_readable(factor) and not is_tracked([factor]):
        number = factor.item()
        return train if number == 1 else algebra.times(train, number)
    unit = gauge(train)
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
    """The finest tol worth using for a cotangent that is a multiple of these trains.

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
        return scale(scale(train, 1 / size.masked_fill(size == 0, torch.inf)), given)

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


def gather(train: Train, indices: Sequence[Tensor | None]) -> Train:
    """The train whose site k has the values `indices[k]` of this one's, or all for None."""
    dims = train.dims
    chosen = {k: index.to(train.device) for k, index in enumerate(indices) if index is not None}

    def forward(given: Train) -> Train:
        cores = list(given.plain())
        for k, index in chosen.items():
            cores[k] = cores[k].index_select(-2, index)
        return Train(cores)

    def adjoint(given: Train) -> Train:
        cores = list(given.plain())
        for k, index in chosen.items():
            empty = cores[k].new_zeros(*cores[k].shape[:-2], dims[k], cores[k].shape[-1])
            cores[k] = empty.index_add(-2, index, cores[k])
        return Train(cores)

    return linear(forward, adjoint, train)


def select(train: Train, member: int | list[int]) -> Train:
    """One of a batch, or a batch of some."""
    if not is_recording(train):
        return Train([core[member] for core in train.cores])
    if isinstance(member, list):
        return stack([select(train, k) for k in member])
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
