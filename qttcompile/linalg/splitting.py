"""`exp(-(S + W)) v` for a sum of stencils S and a potential W, by Strang splitting.

Runs with ever more steps are extrapolated to a step of zero. That gives a high order and an
error estimate, and takes no step backwards, which diffusion would not survive.
"""

import math
from collections.abc import Sequence

import numpy as np

from ..common.progress import progress
from .stencil import AxisStencil
from .stencil_exponential import pade_factors
from .vectors import FINEST, Space, Vector, norm_bound

_MOST_STEPS = 6000  # minutes of work
_LEVELS = 5  # runs in one extrapolation; more would magnify their truncation errors too much
_POLES = 3  # of the stencils' step, whose error is then far below the splitting's
_TURN = 64  # radians or e-folds of the potential in one step, past which its factor has high rank
_GROWTH = 1.45  # in steps from run to run


def largest_value(space: Space, v: Vector) -> float:
    """About the largest absolute value, from the norms of powers."""
    power, size = v.unit(), v.norm
    for k in range(1, 5):
        power = space.multiply(power, power, 1e-10)
        power, size = power.unit(), size * power.norm ** (0.5**k)
    return size


def exponentiate(space: Space, v: Vector, ones: Vector, largest: float) -> Vector:
    """`np.exp(v)` by scaling and squaring, given about its largest absolute value."""
    halvings = max(math.ceil(math.log2(largest or 1)), 0)
    small, terms = v * 2.0**-halvings, [ones]
    while terms[-1].norm > FINEST * ones.norm / 10:
        tol = FINEST * ones.norm / terms[-1].norm
        terms.append(space.multiply(terms[-1], small, tol) * (1 / len(terms)))
    found = space.add(terms, FINEST * ones.norm)
    for _ in range(halvings):
        found = space.multiply(found, found, FINEST)
    return found


def strang_splitting(
    space: Space,
    parts: Sequence[AxisStencil],
    potential: Vector,
    ones: Vector,
    v: Vector,
    tol: float,
) -> Vector:
    """Within a relative error, for stencils whose Hermitian parts are not negative."""
    largest = largest_value(space, potential)

    def run(steps: int) -> Vector:
        half = exponentiate(space, potential * (-0.5 / steps), ones, largest / 2 / steps)
        factors = [factor for part in parts for factor in pade_factors(part, 1 / steps, _POLES)]
        each = 0.03 * tol / math.sqrt(steps * (len(factors) + 1))
        whole = space.multiply(half, half, FINEST)
        x = space.multiply(half, v, each)
        for k in progress(range(steps), "expm_multiply"):
            for factor in factors:
                x = space.apply(factor, x, each)
            x = space.multiply(whole if k + 1 < steps else half, x, each)
            if space.capped:
                break
        return x

    counts = [max(3, min(math.ceil(largest / _TURN), _MOST_STEPS))]
    runs, changes = list[Vector](), [1.0]
    best = previous = (v * 0).with_error(math.inf)
    while True:
        runs.append(run(counts[-1]))
        found = _extrapolate(space, runs[-_LEVELS:], counts[-_LEVELS:], tol)
        changes.append(space.distance(found, previous) / (found.norm or 1))
        # The changes still to come add up as a geometric series.
        rate = min(changes[-1] / (changes[-2] or 1), 0.8)
        error = max(changes[-1] * max(0.5, rate / (1 - rate)), changes[-2] / 1000)
        previous = found.with_error(error * found.norm)
        best = previous if previous.relative_error <= best.relative_error else best
        steps = round(_GROWTH * counts[-1])
        steps += (steps - counts[-1] + 1) % 2  # odd and even in turn, so that unresolved modes show
        if best.relative_error <= tol or space.capped or _cannot_converge(changes, steps, tol):
            return best
        counts.append(steps)


def _cannot_converge(changes: list[float], steps: int, tol: float) -> bool:
    """Whether twice the present rate of convergence would still miss `tol` at the most steps."""
    if not _MOST_STEPS / 20 <= steps <= _MOST_STEPS or len(changes) < 5 or changes[-1] > 0.1:
        return steps > _MOST_STEPS
    rate = min(changes[-1] / (changes[-4] or 1), 1) ** (2 / 3)
    return bool(changes[-1] * rate ** math.log(_MOST_STEPS / steps, _GROWTH) > tol)


def _extrapolate(space: Space, runs: Sequence[Vector], counts: Sequence[int], tol: float) -> Vector:
    """The value at zero of the polynomial in the squared step through these runs."""
    squares = np.array(counts, float) ** 2
    weights = [
        math.prod(own / (own - other) for other in squares if other != own) for own in squares
    ]
    terms = [run * weight for run, weight in zip(runs, weights)]
    return space.add(terms, 0.03 * tol * runs[-1].norm, norm_bound(terms))
