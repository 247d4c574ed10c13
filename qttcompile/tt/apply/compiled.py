"""The compiled engine's product: two calls for each member, with the policy between them.

Each function gives None if torch must do the work.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ...backend import native
from ...backend.arrays import epsilon
from ...backend.engine import NUMPY_DTYPES, host_arrays, is_native, note_missing
from ..cores import OperatorCores
from ..error import CANCELLED, Error, cancellation_error
from ..members import each_member
from ..train import Packed, Train
from .policy import NO_CAP, SLOW_DECAY, SPARE_PROBES, Policy


def compiled_apply(
    operator: OperatorCores,
    train: Train,
    policy: Policy,
    entry_error: float = 0.0,
    exponent: int = 0,
) -> Train | None:
    """`2**exponent * operator @ train`."""
    if not is_native():
        note_missing(train.device)
        return None
    kept, key = getattr(operator, "compiled", {}), (train.dtype, entry_error, exponent)
    if (compiled := kept.get(key)) is None:
        arrays = host_arrays(operator)
        if arrays is None or getattr(arrays[0], "ndim", 4) > 4:  # one operator for each member
            return None
        dtype, blur = NUMPY_DTYPES[train.dtype], entry_error / epsilon(train.dtype)
        compiled = kept[key] = native.sweeps.Operator.from_arrays(arrays, dtype, exponent, blur)
    return _collect(partial(_product, policy, compiled), train)


def compiled_multiply(first: Train, second: Train, policy: Policy) -> Train | None:
    """The elementwise product."""

    def multiply(
        a: native.sweeps.Train, b: native.sweeps.Train, limit: float
    ) -> tuple[native.sweeps.Train, Error]:
        small, large = (a, b) if sum(a.ranks) <= sum(b.ranks) else (b, a)
        return _product(policy, native.sweeps.Operator.diagonal(small), large, limit)

    return _collect(multiply, first, second)


def _product(
    policy: Policy, operator: native.sweeps.Operator, train: native.sweeps.Train, limit: float
) -> tuple[native.sweeps.Train, Error]:
    sweep, dtype = native.sweeps.Sweep(train, limit), policy.dtype
    width, rank = policy.width(max(operator.widest, train.widest)), train.largest_rank
    missed, starved, independent, coherent = sweep.multiply(
        operator,
        policy.allowed,
        policy.most_probes,
        SPARE_PROBES,
        width,
        CANCELLED,
        policy.is_local(not math.isnan(train.log_norm)),
        min(rank, policy.first_probes(rank)),  # a later round of probes costs it little
    )
    roundoff = float(cancellation_error(independent, coherent, dtype)) if policy.goal.tol else 0.0
    tol = policy.final_tol(roundoff)
    # A Gram matrix has half the digits, and sorts well enough where the error is far above those.
    coarse = max(math.sqrt(missed), tol) > 100 * math.sqrt(epsilon(dtype))
    result, dropped, forced = sweep.truncate(tol, policy.goal.cap(NO_CAP), SLOW_DECAY, coarse)
    return result, policy.error(missed + dropped, forced, roundoff, starved)


def _collect(
    function: Callable[..., tuple[native.sweeps.Train, Error]], *trains: Train
) -> Train | None:
    if (found := each_member(function, trains)) is None:
        return None
    (results, batch), dtype = found, trains[0].dtype
    if not batch:
        member, error = results[0]
        return Train(Packed([member], (), dtype), error, log_norm=member.log_norm)
    members, errors = zip(*results)
    cuts, roundoffs, caps, *_ = zip(*errors)
    error = Error(np.array(cuts), np.array(roundoffs), any(caps))
    sizes = np.array([member.log_norm for member in members])
    return Train(Packed(list(members), batch, dtype), error, log_norm=sizes)
