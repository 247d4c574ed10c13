"""Gradients through truncation, by projection onto the tangent space of the result."""

import torch
from torch import Tensor

from ..backend.decompose import steered
from .cores import Cores, Operator, mirror
from .environments import orthogonalised, sites_of
from .scaling import max_abs, spread_scale


def attached(
    result: Cores, operator: Operator, cores: Cores, exponent: Tensor | int = 0
) -> list[Tensor]:
    """`result`, a truncation of `2**exponent * operator @ cores`, made differentiable in both.

    The search for the result runs outside autograd. Only these two sweeps of matrix products are
    recorded, so no decomposition is ever differentiated.
    """
    with torch.no_grad():
        lefts = orthogonalised(result)[0]
        rights = mirror(orthogonalised(mirror(lefts))[0])
    sites = sites_of(operator, cores)
    start = cores[0].new_ones(*cores[0].shape[:-3], 1, 1)
    beyond = [start]  # what lies right of each bond, in the result's own basis there
    for site, basis in zip(sites[:0:-1], reversed(rights)):
        block = site.pulled(basis.flatten(-3, -2).conj() @ beyond[-1])
        beyond.append(block / max_abs(block))
    carried, found, scales = start, [], []
    for site, left, right in zip(sites, lefts, reversed(beyond)):
        half = site.through_state(carried)
        scales.append(max_abs(half))
        block = site.through_operator(half / scales[-1])
        if right is start:
            found.append(block.reshape(left.shape))
        else:
            basis = left.flatten(-3, -2)
            carried = basis.mH @ block
            found.append(steered(basis, block @ right.mT, carried @ right.mT).reshape(left.shape))
    return spread_scale(found, scales, exponent)
