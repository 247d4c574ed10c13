"""The gradient of a loss in a whole train, which autograd takes for a number."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from ..backend.arrays import is_single, to_device
from ..backend.autograd import Placeholder
from ..tt.algebra import direct_sum, real_part, stack_cores
from ..tt.apply.product import round_train
from ..tt.budget import Truncation
from ..tt.error import worst
from ..tt.measure import rough_log_norm
from ..tt.propagation import log_entries
from ..tt.scaling import balance
from ..tt.train import Train

Join = Callable[[torch.Tensor], torch.Tensor]  # see `unmapped`
_TERMS = 4  # added up before each rounding, whose cost grows with the cube of their number
_APART = 10  # bits by which rounding a sum may be too coarse for its smallest term


class Term(NamedTuple):
    """One part of a cotangent."""

    train: Train
    goal: Truncation  # how accurate it is
    least_tol: float  # and how accurate it was at its origin
    origin: object  # stands for the value that was read, from which it has come back
    member: int | None = None  # if it is zero on all of a batch but this member


class Cotangent(Placeholder):
    """A tensor with no data, for which autograd's sums collect terms."""

    def __init__(self, rows: list[list[Term]], join: Join | None = None) -> None:
        self.rows, self.join = rows, join  # one row, unless the backward pass is vectorized

    @classmethod
    def __torch_dispatch__(cls, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        if op.overloadpacket is torch.ops.aten.add:
            first, second = sorted(args, key=lambda each: each.join is None)
            pairs = zip(first.rows, itertools.cycle(second.rows))
            return Cotangent([one + other for one, other in pairs], first.join)
        # Such as the search for NaN that `torch.autograd.detect_anomaly` makes.
        zero = torch.zeros((), dtype=torch.float64, device="cpu")
        return op(*[zero if isinstance(arg, cls) else arg for arg in args], **kwargs or {})


def group_terms(terms: Sequence[Term], like: Train) -> list[list[Term]]:
    """The terms in groups, each of which may be rounded as one sum.

    In `u[0] + u.mean()` both count alike, yet on a vast array the second's cotangent is lost beside
    the first's in the 2-norm. So the terms of readings of very different norms stay apart.
    """
    by_origin: dict[object, list[Term]] = {}
    for term in terms:
        by_origin.setdefault(term.origin, []).append(term)
    if len(by_origin) == 1 or log_entries(like) <= _APART:
        return [list(terms)]
    sizes = [
        (max(worst(rough_log_norm(term.train)) for term in own), own) for own in by_origin.values()
    ]
    groups: list[list[Term]] = []
    top = math.inf
    for size, own in sorted(sizes, key=lambda pair: -pair[0]):
        if not groups or -math.inf < size < top - _APART:
            groups.append([])
            top = size
        groups[-1] += own
    return groups


def add_terms(terms: Sequence[Term], like: Train, goal: Truncation) -> Train:
    """The value of their sum, as a cotangent of `like`."""
    whole = [fit(term.train.detached(), like, goal) for term in terms if term.member is None]
    if len(whole) < len(terms):
        one = Train([core[0] for core in like.plain()])
        members = [[Train([0 * core[:1, :, :1] for core in one.cores])] for _ in range(*like.batch)]
        for term in terms:
            if term.member is not None:
                members[term.member].append(fit(term.train.detached(), one, goal))
        sums = [rounded_sum(parts[1:] or parts, goal).plain() for parts in members]
        whole.append(Train(stack_cores(sums)))
    return rounded_sum(whole, goal)


def rounded_sum(trains: Sequence[Train], goal: Truncation) -> Train:
    """The sum of trains on the same sites. One alone is left as it is."""
    total = trains[0]
    for k in range(1, len(trains), _TERMS - 1):
        rounded = round_train(direct_sum([total, *trains[k : k + _TERMS - 1]]), goal)
        total = rounded.with_error(rounded.error.plus(total.error)) if k > 1 else rounded
    return total


def fit(train: Train, like: Train, goal: Truncation) -> Train:
    """A cotangent or a tangent with the sites, batch, dtype and device of `like`.

    This undoes a promotion: it takes the real part, and adds up what was broadcast over a batch.
    """
    if train.dtype.is_complex and not like.dtype.is_complex:
        train = round_train(Train(real_part(train.plain())), goal)
    if train.device != like.device or is_single(like.dtype) > is_single(train.dtype):
        cores = balance(train.plain(), narrowest=like.dtype)
        train = Train([to_device(core, like.dtype, like.device) for core in cores])
    train = train.to(like.dtype).on_sites(like.dims)
    if train.batch and train.batch != like.batch:
        train = rounded_sum([Train(cores) for cores in zip(*train.plain())], goal)
    if train.batch != like.batch:
        train = Train([core.expand(*like.batch, -1, -1, -1) for core in train.plain()])
    return train


def is_fitted(train: Train, like: Train) -> bool:
    """Whether `fit` would change nothing."""
    own, wanted = ((t.dtype, t.batch, t.dims, t.device) for t in (train, like))
    return own == wanted
