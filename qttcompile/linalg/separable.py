"""The inverse of a sum of stencils on different axes, which never differences the grid."""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ..backend.arrays import EPS, Array
from ..common.progress import progress
from .stencil import AxisStencil
from .stencil_exponential import stencil_expm
from .vectors import FINEST, Space, Vector, norm_bound, until_relative

_MOST_CYCLES = 40  # of ADI on a nonsymmetric sum; more would mean that it is hardly damped
_MOST_HALVINGS = 4  # of the quadrature's step, each of which doubles the work
_GROUP = 4  # terms that join a running sum at once


class Separable:
    """`low` plus a sum of stencils whose Hermitian parts are not negative.

    With `low = 0`, it is inverted only on vectors that it magnifies by at least `gap`.
    """

    def __init__(
        self, space: Space, parts: Sequence[AxisStencil], low: float, gap: float = 0
    ) -> None:
        self.space, self.parts, self.low, self.least = space, parts, low, low or gap
        self.hermitian = all(part.is_hermitian for part in parts)
        self.largest = low + float(sum(part.band.norm_bound for part in parts))

    def solve(self, f: Vector, tol: float) -> Vector:
        """The solution, within a relative error."""
        if not f.norm:
            return f
        if len(self.parts) == 1:
            return self.space.apply(self.parts[0].resolvent(self.low), f, tol)
        method = self._adi if len(self.parts) == 2 else self._exponential_sum
        size = 0.5 * f.norm / self.least  # most right-hand sides are largely the smoothest mode
        return until_relative(lambda error: method(f, max(error, FINEST * size)), size, tol)

    def _spectrum(self, first: float) -> Array:
        """Eight points to an e-fold, as far as an eigenvalue can matter."""
        last = min(2 * self.largest, first / EPS)
        return np.geomspace(first, last, 8 + int(8 * math.log(last / first)))

    def _adi(self, f: Vector, error: float) -> Vector:
        """Factored ADI (Benner, Li and Truhar, 2009), from the largest shift to the least."""
        space, half, least = self.space, self.low / 2, self.least
        # A mode that is null along one axis is damped only by the other's factors.
        spectrum, power = (self._spectrum(half), 2) if half else (self._spectrum(least), 1)
        shifts, bound = _adi_shifts(spectrum, 0.7 * error / f.norm, power)
        each = 0.5 * error / math.sqrt(4.25 * len(shifts))
        rest, sums, errors, changes = f, list[Vector](), [EPS * f.norm / least], [math.inf]
        for _ in range(_MOST_CYCLES):
            terms: list[Vector] = []
            for p in progress(shifts, "solve"):
                term = rest * (2 * p)
                for k, part in enumerate(self.parts):
                    gain = (p + half) ** (k - 2)
                    term = space.apply(
                        part.resolvent(p + half), term, each / (gain * term.norm or 1)
                    )
                    errors.append(term.error * gain * (p + half))
                    cayley = part.resolvent(p + half, -2 * p, 1)
                    rest = space.apply(cayley, rest, each * least / (rest.norm or 1))
                    errors.append(rest.error / least)
                terms.append(term)
                if len(terms) > _GROUP or p == shifts[-1]:
                    terms = [space.add(terms, each, norm_bound(terms))]
                    errors.append(terms[0].error)
            sums += terms
            changes.append(terms[0].norm)
            left, ratio = rest.norm / least, changes[-1] / (changes[-2] or 1)
            if self.hermitian:
                left = min(left, bound * f.norm)
            elif len(sums) > 1 and ratio < 1:
                left = min(left, changes[-1] / (1 - ratio))
            if self.hermitian or left <= 0.7 * error or ratio > 0.98 or space.capped:
                break
        found = space.add(sums, each, norm_bound(sums)) if len(sums) > 1 else sums[0]
        return found.with_error(math.hypot(left, found.error, *errors))

    def _exponential_sum(self, f: Vector, error: float) -> Vector:
        """The integral of exp(-t S) f over t, whose terms are products of one-axis flows."""
        found = self._quadrature(f, error, 1.0)
        for k in range(0 if self.hermitian else _MOST_HALVINGS):
            before, found = found, self._quadrature(f, error, 2.0 ** (k + 1))
            change = self.space.distance(before, found)
            # Doubling the nodes squares the relative error, in the limit.
            change *= min(1, max(10 * change / (found.norm or 1), 0.1))
            found = found.with_error(math.hypot(found.error, change))
            if change <= error or self.space.capped:
                break
        return found

    def _quadrature(self, f: Vector, error: float, density: float) -> Vector:
        space, spectrum = self.space, self._spectrum(self.least) / self.least
        times, weights, bound = _nodes(spectrum, 0.6 * error * self.least / f.norm, density)
        each = 0.6 * error / math.sqrt(len(times) * (len(self.parts) + 1))
        terms, errors = list[Vector](), [(bound + EPS) * f.norm / self.least]
        for t, weight in progress(list(zip(times / self.least, weights / self.least)), "solve"):
            term = f * (weight * math.exp(-t * self.low))
            for part in self.parts:
                if term.norm > each:
                    term = stencil_expm(space, part, term, t, each)
                    errors.append(term.error)
                else:
                    errors.append(term.norm)
                    break
            else:
                terms.append(term)
            if len(terms) > _GROUP:
                terms = [space.add(terms, each, norm_bound(terms))]
                errors.append(terms[0].error)
        found = space.add(terms, each, norm_bound(terms)) if terms else f * 0
        return found.with_error(math.hypot(found.error, *errors))


def _adi_shifts(spectrum: Array, error: float, power: int) -> tuple[list[float], float]:
    """Shifts that leave at most `error` of 1 / (x + y), and what they do leave.

    Each goes where the error is greatest. The error is absolute, so high modes need few shifts.
    """
    left, shifts = 1 / (power * spectrum), list[float]()
    while not shifts or left.max() > error:
        shifts.append(float(spectrum[left.argmax()]) * 1.03)  # off the grid, which hides nothing
        left = left * abs((spectrum - shifts[-1]) / (spectrum + shifts[-1])) ** power
    return sorted(shifts, reverse=True), float(left.max())


def _nodes(spectrum: Array, error: float, density: float) -> tuple[Array, Array, float]:
    """Times and weights with `sum(w * exp(-t * x))` within `error` of 1 / x, for x from 1 up.

    It is the midpoint rule in a variable that spaces log(t) more widely where less accuracy counts.
    """
    error = min(max(error, 8 * EPS), 1e-2)
    for spare in range(12):
        depth, stretch = spare - math.log(error), math.pi**2 / density / (1 + spare / 30)
        roots = np.sqrt(2 * stretch * (np.arange((depth + 4) ** 2 // (2 * stretch) + 1) + 0.5))
        times = np.exp(roots - depth)
        weights = times * stretch / roots
        kept = weights * np.exp(-times) > error / 20
        times, weights = times[kept], weights[kept]
        missed = float(abs(np.exp(-np.outer(spectrum, times)) @ weights - 1 / spectrum).max())
        if missed <= error:
            break
    return times, weights, missed


def split_floor(parts: Sequence[AxisStencil]) -> tuple[list[AxisStencil], Fraction]:
    """The stencils shifted so that their spectra start at about zero, and the sum of the shifts."""
    floors = [part.floor for part in parts]
    return [part.plus(-floor) for part, floor in zip(parts, floors)], Fraction(sum(floors))
