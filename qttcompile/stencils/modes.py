"""The sequences that solve a linear recurrence, in a basis fit for double precision.

They are sums of powers z^n of the recurrence's roots. Those cancel when roots are close, and miss
the terms n z^n when roots coincide. An orthonormal basis of the same space has neither fault.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..axes.axis import Axis, digit_weights
from ..backend.arrays import Array
from . import extended
from .extended import MPContext, MPNumber, matmul, matrix_power


class Modes:
    """The vector of sequences `step**n @ start`, roughly orthogonal on `0 <= n < size`.

    A root of zero stands for one more value at the start that is free.
    """

    def __init__(self, ctx: MPContext, roots: Sequence[MPNumber], size: int, real: bool) -> None:
        self.ctx, self.count, self.real = ctx, len(roots), real
        self.step = _newton_step(ctx, roots, real)
        self.start = extended.identity(ctx, self.count + 1)[:-1, :1]
        if self.count > 1:
            factor = extended.cholesky(ctx, self._gramian(size))
            both = extended.solve(factor, np.hstack([matmul(ctx, self.step, factor), self.start]))
            self.step, self.start = both[:, :-1], both[:, -1:]
        self._values = {0: self.start}

    def _gramian(self, size: int) -> Array:
        """The sequences' inner products, over a length that doubles until it is about `size`."""
        ctx, power, length = self.ctx, self.step, 1
        total = matmul(ctx, self.start, self.start.T)
        while length < self.count or (2 * length <= size and not _negligible(ctx, power)):
            total = total + matmul(ctx, matmul(ctx, power, total), power.conj().T)
            power, length = matmul(ctx, power, power), 2 * length
        return total

    def at(self, points: Sequence[int]) -> Array:
        """The sequences' values, as a column for each of `points`."""
        if not self.count:
            return np.empty((0, len(points)), object)
        known = self._values
        for n in sorted(set(points) - set(known)):
            below = max(m for m in known if m < n)
            known[n] = matmul(self.ctx, matrix_power(self.ctx, self.step, n - below), known[below])
        return np.hstack([known[n] for n in points])

    @cached_property
    def _fit(self) -> Array:
        return extended.solve(self.at(range(self.count)), extended.identity(self.ctx, self.count))

    def coefficients(self, values: Array) -> Array:
        """The combinations that start with these rows of `count` values."""
        return matmul(self.ctx, values, self._fit)

    def rounded(self, array: Array) -> Array:
        """`array` in double precision."""
        return array.astype(np.float64 if self.real else np.complex128)

    def digit_powers(self, axis: Axis) -> list[Array]:
        """For each digit, `step` to the first `2 * base - 1` multiples of the digit's weight.

        Powers past the axis's size are never used, and could overflow, so they are zero.
        """
        found, power, unit = [], self.step, np.eye(self.count)
        for base, weight in zip(axis.bases[::-1], digit_weights(axis)[::-1]):
            one = self.rounded(power if weight < axis.size else unit)
            table = np.zeros((2 * base - 1, *one.shape), one.dtype)
            table[0] = unit
            for k in range(1, min(len(table), -(-axis.size // weight))):
                table[k] = table[k - 1] @ one
            found.append(table)
            if one.any():
                power = matrix_power(self.ctx, power, base)
        return found[::-1]


def _negligible(ctx: MPContext, matrix: Array) -> bool:
    return all(ctx.mag(value) < -ctx.prec for value in matrix.flat)


def _newton_step(ctx: MPContext, roots: Sequence[MPNumber], real: bool) -> Array:
    """A matrix with these eigenvalues, whose powers hold the divided differences of z^n.

    It is triangular, with the fastest decay first, so rounding mixes no slow sequence into a fast
    one. For a real recurrence each conjugate pair is a real block of two.
    """
    step, k = np.full((len(roots), len(roots)), ctx.zero), 0
    flat = ctx.ldexp(1, -ctx.prec // 2)
    listed = [z.real if real and abs(z.imag) <= flat * abs(z) else z for z in roots]
    if real and sum(ctx.sign(z.imag) for z in listed):
        raise extended.PrecisionLost
    for z in sorted(listed, key=abs):
        if not (real and z.imag):
            step[k, k], k = z, k + 1
        elif z.imag > 0:
            step[k, k] = step[k + 1, k + 1] = z.real
            step[k, k + 1], k = -(z.imag**2), k + 2
    step[range(1, k), range(k - 1)] = ctx.one
    return step
