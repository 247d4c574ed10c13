"""The randomized product as two compiled calls, with the error budget between them."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...backend import native
from ...backend.arrays import epsilon
from ...backend.packed import Packed, host_arrays, is_native, numpy_dtype
from ..budget import CANCELLED, Approximation, Truncation, cancellation_error
from ..compiled import each_member
from ..cores import Cores, Operator, dtype_of
from .probes import UNITS, probe_width
from .qlp import SLOW_DECAY, coarse_error
from .randomized import FINAL_SHARE, SPARE_PROBES, randomized_apply, sketch_allowance, sketch_cap

_NO_CAP = 2**30  # a rank that is never reached, and fits C's int


class FixedOperator(list[Tensor | None]):
    """An operator that will not change, so that its compiled form can be kept."""

    compiled: native.sweeps.Operator | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return FixedOperator, (list(self),)


def compiled_apply(
    operator: Operator, cores: Cores, goal: Truncation, entry_error: float, exponent: int
) -> Approximation | None:
    """`2**exponent * operator @ cores` within `goal`, or None if torch must do it."""
    if not is_native():
        return None
    dtype = dtype_of(cores)
    if (compiled := getattr(operator, "compiled", None)) is None:
        if (arrays := host_arrays(operator)) is None:
            return None
        blur = entry_error / epsilon(dtype)
        compiled = native.sweeps.Operator.from_arrays(arrays, numpy_dtype(dtype), exponent, blur)
        if isinstance(operator, FixedOperator):
            operator.compiled = compiled
    return _collect(partial(_product, goal, sketch_cap(goal), dtype, compiled), [cores], dtype)


def truncated_apply(
    operator: Operator, cores: Cores, goal: Truncation, entry_error: float = 0.0
) -> Approximation:
    """`operator @ cores` as tensors, by whichever sweeps can. Autograd must not be recording."""
    if found := compiled_apply(operator, cores, goal, entry_error, 0):
        return replace(found, cores=list(found.cores))
    return randomized_apply(operator, cores, goal, entry_error)


def compiled_multiply(first: Cores, second: Cores, goal: Truncation) -> Approximation | None:
    """The elementwise product within `goal`, or None if torch must do it."""
    dtype = dtype_of(first)

    def multiply(a: native.sweeps.Train, b: native.sweeps.Train, limit: float) -> _Member:
        small, large = (a, b) if sum(a.ranks) <= sum(b.ranks) else (b, a)
        diagonal = native.sweeps.Operator.diagonal(small)
        return _product(goal, sketch_cap(goal), dtype, diagonal, large, limit)

    return _collect(multiply, [first, second], dtype)


def compiled_round(cores: Cores, goal: Truncation) -> Approximation | None:
    """The state within `goal`, as its product with the identity, or None if torch must do it."""
    if not is_native():
        return None
    dtype = dtype_of(cores)
    identity = native.sweeps.Operator.from_arrays([None] * len(cores), numpy_dtype(dtype))
    # With no cap on the probes, a cap on the rank cuts by the exact singular values.
    return _collect(partial(_product, goal, _NO_CAP, dtype, identity), [cores], dtype)


class _Member(NamedTuple):
    train: native.sweeps.Train
    truncation_error: float
    roundoff_error: float
    capped: bool


def _product(
    goal: Truncation,
    probes: int,
    dtype: torch.dtype,
    operator: native.sweeps.Operator,
    train: native.sweeps.Train,
    limit: float,
) -> _Member:
    sweep, sites = native.sweeps.Sweep(train, limit), train.sites
    allowed = sketch_allowance(goal, sites - 1, dtype) if goal.tol else 0.0
    # The probes that a basis leaves unused test it too, so the least width is steady enough.
    width = probe_width(sites, operator.widest <= UNITS and max(train.dims) <= UNITS)
    missed, capped, independent, coherent = sweep.multiply(
        operator, allowed, min(probes, _NO_CAP), SPARE_PROBES, width, CANCELLED, goal.local
    )
    roundoff = tol = 0.0
    if goal.tol:
        roundoff = float(cancellation_error(independent, coherent, dtype))
        tol = max(goal.leaving(FINAL_SHARE, roundoff).tol, epsilon(dtype) * math.sqrt(sites))
    coarse = max(math.sqrt(missed), tol) > coarse_error(dtype)
    result, dropped, forced = sweep.truncate(tol, goal.cap(_NO_CAP), SLOW_DECAY, coarse)
    capped = bool(goal.tol) and (capped or forced > tol**2 / 2)
    return _Member(result, math.sqrt(missed + dropped + forced), roundoff, capped)


def _collect(
    function: Callable[..., _Member], trains: Sequence[Cores], dtype: torch.dtype
) -> Approximation | None:
    if (found := each_member(function, trains, dtype)) is None:
        return None
    members, batch = found
    if not batch:
        train, cut, roundoff, capped = members[0]
        return Approximation(Packed([train], (), dtype), cut, roundoff, train.log_norm, capped)
    results, cuts, roundoffs, caps = zip(*members)
    sizes = np.array([train.log_norm for train in results])
    cores = Packed(list(results), batch, dtype)
    return Approximation(cores, np.array(cuts), np.array(roundoffs), sizes, any(caps))
