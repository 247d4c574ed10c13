"""`exp(-t S) v` for a stencil S on one axis, made of its resolvents."""

import functools
import math

import numpy as np
import scipy.fft
from numpy.polynomial import chebyshev

from ..backend.arrays import EPS, Array
from ..common.progress import progress
from ..stencils.definite import is_positive
from ..stencils.rational import exact
from .stencil import AxisStencil
from .vectors import Space, TTMatrix, Vector

_RATE = -math.log(math.sqrt(2) - 1)  # e-folds for each degree, at the best pole (Andersson, 1981)
_NODES = 96  # for Chebyshev coefficients, which reach rounding error by degree 50
_POLES = 7  # of a Padé step. It is odd so that an unresolved mode changes sign at every step.
_MOST_STEPS = 2048  # minutes of work
_SECTOR = 20  # radians that a mode may turn for each e-fold of decay, and still count as damped


def stencil_expm(space: Space, stencil: AxisStencil, v: Vector, t: float, error: float) -> Vector:
    """Within an absolute `error`, for t > 0 and a stencil whose Hermitian part is not negative."""
    if stencil.is_hermitian:
        return _chebyshev(space, stencil, v, t, error)
    return _refined_pade(space, stencil, v, t, error)


def _chebyshev(space: Space, stencil: AxisStencil, v: Vector, t: float, error: float) -> Vector:
    """A series in σ / (σ + S), whose spectrum lies in (0, 1] however fine the grid is."""
    share = min(max(error / v.norm, EPS), 0.1)
    # A power of two lets nearby times share the resolvent.
    sigma = 2.0 ** round(math.log2(-math.log(share) / _RATE / math.sqrt(2) / t))
    nodes = chebyshev.chebpts1(_NODES)
    values = np.exp(t * sigma * (nodes - 1) / (nodes + 1))
    series: Array = scipy.fft.dct(values[::-1]) / _NODES
    series[0] /= 2
    tails = np.cumsum((abs(series) * (abs(series) > 4 * EPS))[::-1])[::-1]
    count = max(int((tails > 0.6 * share).sum()), 2)
    twice = stencil.resolvent(sigma, 4 * sigma, -2)
    each = 0.5 * error / math.sqrt(2 * count)
    # Clenshaw's recurrence, in which an error counts as much as a change in one coefficient.
    last: Vector
    last, before, errors = v * series[count - 1], list[Vector](), []
    for k in reversed(range(count - 1)):
        image = space.apply(twice, last, each / (2 * last.norm or 1)) * (1 if k else 0.5)
        terms = [image, v * series[k], *before]
        before = [last * -1]
        last = space.add(terms, each, max(term.norm for term in terms))
        errors += [image.error, last.error]
    return last.with_error(math.hypot(*errors, (tails[count] + 4 * EPS) * v.norm))


@functools.cache
def _pade_roots(degree: int, poles: int) -> tuple[Array, Array]:
    """The zeros and the poles of the Padé approximant to exp(-x), in matching order."""

    def roots(own: int) -> Array:
        terms = [math.comb(own, k) / math.perm(degree + poles, k) for k in range(own + 1)]
        return np.array(sorted(np.roots(terms[::-1]), key=lambda z: (abs(z.imag), z.imag))[::-1])

    return -roots(degree).conj(), roots(poles)


def is_damped(stencil: AxisStencil, tau: float) -> bool:
    """Whether every mode that a step of `tau` cannot resolve decays within that step."""
    turned = [stencil.band.shifted(exact(2 / tau)) * exact(complex(_SECTOR, s)) for s in (1, -1)]
    return stencil.is_hermitian or all(is_positive(band.hermitian_part) for band in turned)


def pade_factors(stencil: AxisStencil, tau: float, count: int) -> list[TTMatrix]:
    """A step of `tau`. It damps the modes that it cannot resolve only if the true flow does."""
    damped = is_damped(stencil, tau)
    zeros, poles = (roots / tau for roots in _pade_roots(count - damped, count))
    factors = [stencil.resolvent(-b, (b - a) * b / a, b / a) for a, b in zip(zeros, poles)]
    return factors + [stencil.resolvent(-poles[-1], -poles[-1])] * damped


def _pade(
    space: Space, stencil: AxisStencil, v: Vector, t: float, steps: int, error: float
) -> Vector:
    factors = pade_factors(stencil, t / steps, _POLES)
    each, errors = error / math.sqrt(steps * _POLES), []
    for _ in progress(range(steps), "expm_multiply"):
        for factor in factors:
            v = space.apply(factor, v, each / (v.norm or 1))
            errors.append(v.error)
        if space.capped:
            return v.with_error(math.inf)
    return v.with_error(math.hypot(*errors))


def _refined_pade(space: Space, stencil: AxisStencil, v: Vector, t: float, error: float) -> Vector:
    """Ever more steps, until two results agree within `error`."""
    steps, found, changes = 1, _pade(space, stencil, v, t, 1, error / 8), [math.inf] * 2
    while True:
        steps = 2 * steps + 1 - steps % 2  # odd and even in turn, so that unresolved modes show
        before, found = found, _pade(space, stencil, v, t, steps, error / 8)
        changes.append(space.distance(before, found))
        # Once the changes fall fast, the last is mostly the coarser run's error.
        falling = changes[-2] < 0.1 * found.norm and changes[-1] < changes[-2] / 30
        estimate = math.hypot(changes[-1] * (0.5 if falling else 1), found.error)
        stalled = changes[-3] / 2 < changes[-1] < 1e-3 * found.norm
        if estimate <= error or stalled or space.capped or 2 * steps > _MOST_STEPS:
            return found.with_error(estimate)
