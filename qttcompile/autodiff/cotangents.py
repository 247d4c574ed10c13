"""The gradient of a loss in a whole train, which autograd takes for a number."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from ..backend.arrays import is_single, to_device
from ..backend.autograd import Placeholder
from ..tt.algebra import direct_sum, real_part, stack_cores
from ..tt.apply.product import round_train
from ..tt.budget import Truncation, default_tol
from ..tt.measure import log_peaks
from ..tt.propagation import log_entries
from ..tt.scaling import balance
from ..tt.train import Train

Join = Callable[[torch.Tensor], torch.Tensor]  # see `unmapped`
_TERMS = 4  # added up before each rounding, whose cost grows with the cube of their number
_HARMLESS_PEAK = 7  # bits above the root mean square; only in the worst case does it cost as many


class Term(NamedTuple):
    """One part of a cotangent."""

    train: Train
    goal: Truncation  # how accurate it is
    least_tol: float  # and how accurate it was where the backward pass began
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
        if op.overloadpacket in (torch.ops.aten.isnan, torch.ops.aten.ne):  # in `detect_anomaly`
            return torch.zeros((), dtype=torch.bool, device="cpu")
        raise NotImplementedError(f"autograd has applied {op} to a state's gradient")


def tols_for(terms: Sequence[Term], like: Train, tol: float) -> list[float]:
    """How finely each term must be truncated, if the gradient is to be within about `tol`.

    A cotangent counts by its products with changes of `like`. Those of a spike are far smaller than
    its norm suggests: in `u[0] + u.mean()` both parts count alike, but on a vast array the second's
    is lost beside the first's in the 2-norm. So `tol` falls with the height of a term's peak.
    """
    if log_entries(like) <= _HARMLESS_PEAK:
        return [tol] * len(terms)
    bits = [log_peaks(term.train.detached()).max() - _HARMLESS_PEAK for term in terms]
    own = log_peaks(like).min() if max(bits) > 0 else 0.0
    start = max(tol, default_tol(like.dtype))  # a stage's share of tol has a margin already
    return [min(tol, start * 2.0 ** min(float(own - each), 0)) for each in bits]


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
