"""Exact reduction of angles, however many turns they hold."""

import functools
from fractions import Fraction

import numpy as np

from ...backend.arrays import Array

_GUARD = 128  # bits of pi beyond those that the whole turns use up


@functools.lru_cache(maxsize=64)
def _turn(bits: int) -> int:
    """2 pi in units of `2**-bits`, by Machin's formula."""

    def arccot(x: int) -> int:
        total, power, k = 0, (1 << bits + 32) // x, 0
        while power:
            total += (-1) ** k * (power // (2 * k + 1))
            power, k = power // (x * x), k + 1
        return total

    return (32 * arccot(5) - 8 * arccot(239)) >> 32


def reduce_angle(angle: Fraction, multiples: Array) -> Array:
    """`angle` times each of the integers `multiples`, brought into [-pi, pi], then rounded."""
    whole = int(abs(angle) * int(multiples.max())).bit_length()
    bits = (whole // _GUARD + 2) * _GUARD
    turn = _turn(bits) * angle.denominator
    centred = (multiples.astype(object) * (angle.numerator << bits) + turn // 2) % turn - turn // 2
    return np.asarray(centred / (angle.denominator << bits), np.float64)
