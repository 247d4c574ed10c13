"""Products of narrow operators: those that keep few directions, as long smoothings do.

A sweep's error is small beside the Frobenius norm. Only for a narrow operator is it small beside
the operator's own norm too, and only there can a sweep replace forming and compressing a product.
"""

import math

import torch

from ..tt import operators
from ..tt.budget import Truncation
from ..tt.error import worst
from ..tt.train import Train
from .steps.apply import Apply, active_sites

SWEEP_TOL = 6e-15  # three times a sweep's rounding error, which would otherwise be kept as rank
WIDEST = 5  # log2 of the Frobenius norm over the operator norm: a thousand directions
_LEAST_RANK = 256  # a product of lower rank is formed and compressed about as quickly
_LARGEST_SITE = 8  # a site of the sweep has the square of this


def width(step: Apply) -> float:
    """log2 of the Frobenius norm over the operator norm, on the sites that `step` acts on."""
    inputs = sum(math.log2(step.sites[0][k]) for k in active_sites([step]))
    return step.typical_gain + inputs / 2 - step.gain


def suits_a_sweep(first: Apply, second: Apply) -> bool:
    """Whether `second @ first` is better found by `sweep_product`."""
    return (
        first.rank * second.rank > _LEAST_RANK
        and not (first.lossless_only or second.lossless_only)
        and max(*first.sites[0], *first.sites[1], *second.sites[1]) <= _LARGEST_SITE
        and first.passive == second.passive
        and max(width(first), width(second)) <= WIDEST
    )


def sweep_product(first: Apply, second: Apply) -> Apply:
    """`second @ first`, as `second` applied to all the columns of `first` at once."""
    dtype = torch.promote_types(first.cores[0].dtype, second.cores[0].dtype)
    wide = [
        torch.kron(core.to(dtype).contiguous(), torch.eye(d, dtype=dtype)[None, :, :, None])
        for core, d in zip(second.cores, first.sites[0])
    ]
    columns = [core.to(dtype) for core in operators.as_state(first.cores)]
    # Truncate near the factors' own errors: resolving that noise would only raise the rank.
    noise = (
        (first.operator_error + second.operator_error) / 8 * 2 ** -min(map(width, (first, second)))
    )
    found = Apply(wide).multiply(Train(columns), Truncation(max(SWEEP_TOL, noise)))
    cores = [core.unflatten(1, (-1, d)) for core, d in zip(found.cores, first.sites[0])]
    both = Apply.of(cores, first.exponent + second.exponent)
    return both.changed(operator_error=worst(found.error.total()) * 2 ** width(both), normwise=True)
