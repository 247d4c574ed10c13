"""Small matrices and roots of polynomials in extended precision.

Numbers are mpmath's, in NumPy arrays of objects. The contexts are our own, so the precision that a
user has set for mpmath is neither read nor changed.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import mpmath
import numpy as np

from ..backend.arrays import Array
from .rational import Exact, square_free_factors

MPContext = Any
MPNumber = Any


class PrecisionLost(ArithmeticError):
    """A pivot vanished or an iteration stalled: more bits may help."""


def context(bits: int) -> MPContext:
    """Arithmetic with at least this many bits."""
    return _context(-(-bits // 64))


@functools.lru_cache(maxsize=32)
def _context(words: int) -> MPContext:
    made = mpmath.MPContext()
    made.prec = 64 * words
    return made


def convert(ctx: MPContext, value: Exact) -> MPNumber:
    """An exact number, rounded to the context's precision."""
    real, imag = (ctx.mpf(part.numerator) / part.denominator for part in (value.real, value.imag))
    return ctx.mpc(real, imag) if imag else real


def table(ctx: MPContext, rows: Sequence[Mapping[int, Exact]], columns: Sequence[int]) -> Array:
    """Some columns of sparse rows, as a matrix."""
    entries = [convert(ctx, row[j]) if j in row else ctx.zero for row in rows for j in columns]
    return np.array(entries, object).reshape(len(rows), len(columns))


def matmul(ctx: MPContext, first: Array, second: Array) -> Array:
    """The product of two matrices. One rounding for each entry makes it faster than `@`."""
    if len(second) == 1:
        return first * second
    columns = second.T.tolist()
    entries = [ctx.fdot(row, column) for row in first.tolist() for column in columns]
    return np.array(entries, object).reshape(len(first), len(columns))


def matrix_power(ctx: MPContext, matrix: Array, count: int) -> Array:
    """`matrix` to a power of at least 1. From size 4 it is 1.6 to 2 times as fast as NumPy's."""
    if count == 1 or len(matrix) == 1:
        return matrix if count == 1 else np.array([[matrix[0, 0] ** count]])
    half = matrix_power(ctx, matmul(ctx, matrix, matrix), count // 2)
    return matmul(ctx, half, matrix) if count % 2 else half


def identity(ctx: MPContext, size: int) -> Array:
    """The identity matrix."""
    return np.where(np.eye(size, dtype=bool), np.array(ctx.one), np.array(ctx.zero))


def solve(matrix: Array, rhs: Array) -> Array:
    """`np.linalg.solve` for a matrix of right-hand sides, by Gauss-Jordan elimination.

    It takes fractions too, and is 1.4 to 1.8 times as fast as mpmath's `inverse`.
    """
    size, rows = len(matrix), np.hstack([matrix, rhs])
    for k in range(size):
        pivot = max(range(k, size), key=lambda i: abs(rows[i, k].real) + abs(rows[i, k].imag))
        if not rows[pivot, k]:
            raise PrecisionLost
        rows[[k, pivot]] = rows[[pivot, k]]
        rows[k, k + 1 :] = rows[k, k + 1 :] / rows[k, k]
        for i in range(size):
            if i != k and rows[i, k]:
                rows[i, k + 1 :] -= rows[k, k + 1 :] * rows[i, k]
    return rows[:, size:]


def cholesky(ctx: MPContext, matrix: Array) -> Array:
    """The lower triangular factor of a positive definite matrix."""
    try:
        return np.array(ctx.cholesky(ctx.matrix(matrix + matrix.conj().T) / 2, tol=0).tolist())
    except (ValueError, ZeroDivisionError):
        raise PrecisionLost from None


def roots(ctx: MPContext, polynomial: Sequence[Exact]) -> list[MPNumber]:
    """All roots, repeated ones as often as they count, given the constant coefficient first."""
    zeros = next(k for k, value in enumerate(polynomial) if value)
    found, rest = [ctx.zero] * zeros, polynomial[zeros:]
    if len(rest) == 3:  # an exact discriminant separates two roots however near they are
        c, b, a = (convert(ctx, value) for value in rest)
        root = ctx.sqrt(convert(ctx, rest[1] * rest[1] - 4 * rest[0] * rest[2]))
        larger = max(-b - root, root - b, key=abs) / 2
        return [*found, larger / a, c / larger]
    for factor in square_free_factors(rest):
        found += _simple_roots(ctx, [convert(ctx, value) for value in reversed(factor)])
    return found


def _simple_roots(ctx: MPContext, falling: list[MPNumber]) -> list[MPNumber]:
    """Aberth's iteration, from the roots that double precision finds.

    On clustered roots mpmath's `polyroots` needs twice the bits, and 1.2 to 1.4 times as long.
    """
    if len(falling) == 2:
        return [-falling[1] / falling[0]]
    largest = max(map(abs, falling))
    guesses = list(np.roots([complex(value / largest) or 1e-200 for value in falling]))
    # Perturb the guesses: equal ones would stay equal, and real ones would stay real.
    found = [
        ctx.mpc(z or 1e-200) * (1 + 1e-9 * (0.6 + 0.9j) ** k) for k, z in enumerate(guesses, 1)
    ]
    sizes, moving = [abs(value) for value in falling], set(range(len(found)))
    for _ in range(ctx.prec):  # a cluster of width 2**-n takes about n steps
        for k in sorted(moving):
            z, value, slope, noise = found[k], ctx.zero, ctx.zero, ctx.zero
            radius = abs(z)
            for coefficient, size in zip(falling, sizes):
                value, slope = value * z + coefficient, slope * z + value
                noise = noise * radius + size
            if abs(value) <= 8 * len(falling) * ctx.eps * noise:
                moving.remove(k)
            else:
                found[k] -= 1 / (slope / value - ctx.fsum(1 / (z - w) for w in found if w != z))
        if not moving:
            return found
    raise PrecisionLost
