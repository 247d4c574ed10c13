"""Guards exp(t A) v against modes that are truncated from a Krylov basis but grow fastest."""

import math
from collections.abc import Callable

import numpy as np

from ..backend.arrays import EPS, from_numpy
from ..tt.algebra import real_part
from ..tt.apply.product import round_train
from ..tt.budget import Truncation
from .krylov import Arnoldi
from .operator import LinearOperator
from .starts import highest_point, rough_start
from .vectors import FINEST, Vector, inner

_GROWTH_MARGIN = 10  # the basis is cut at tol / 100, so this much more growth is harmless
_STEPS = 12  # enough to estimate the growth within a few percent of the operator's norm
_MAX_PEAK = 30  # e-folds; a higher peak is a singularity, far above what any mode gains
MAX_EXPONENT = 700  # exp of anything much larger overflows a double


def refine_for_growth(
    run: Callable[[float], Vector], v: Vector, growth: float, tol: float
) -> Vector:
    """`run(tol)`, or a finer run if a part of `v` that gains `growth` e-folds could show."""
    found, largest = run(tol), v.norm * math.exp(min(growth, MAX_EXPONENT))
    if not 0 < _GROWTH_MARGIN * found.norm < largest:
        return found
    finer = run(max(tol * found.norm / largest, FINEST))
    # Rounding grows too. But unless the operator is normal, `growth` may never be reached.
    return finer.with_error(
        math.hypot(finer.error, min(EPS * largest, abs(finer.norm - found.norm)))
    )


def potential_growth(system: LinearOperator, t: complex) -> float:
    """The most e-folds that the potential adds, if they matter and are no singularity's."""
    if not system.potential:
        return 0.0
    peak = highest_point(system, real_part((system.potential * t).cores))[1]
    return peak if math.log(_GROWTH_MARGIN) < peak < _MAX_PEAK else 0.0


def fastest_growth(system: LinearOperator, t: complex) -> float:
    """About the most e-folds that a vector gains, whether it is spread out or near one point."""
    space, whole = system.space, system.whole
    x, rate, capped = rough_start(system, 0), -math.inf, space.capped
    for _ in range(_STEPS):
        image = whole(x, 0.01) * t
        rate = max(rate, inner(x, image).real)
        ahead = space.exact_sum([x * (1.1 * abs(t) * whole.norm or 1), image])
        x = Vector.of(round_train(ahead, Truncation(0.01, 4))).unit()
    if whole.mpo:
        diagonal = [from_numpy(np.einsum("aiib->aib", core).copy()) for core in whole.mpo]
        point = highest_point(system, real_part((Vector.of(diagonal) * t).cores))[0]
        arnoldi = Arnoldi(space, whole, point)
        while not arnoldi.ended and len(arnoldi.basis) <= _STEPS:
            arnoldi.extend(1e-3)
        rate = max(rate, float(np.linalg.eigvals(t * arnoldi.matrix[:-1]).real.max()))
    space.capped = capped
    return rate
