"""Exact reduction of angles, however many turns they hold."""

from fractions import Fraction

import numpy as np
from mpmath.libmp import pi_fixed

from ...backend.arrays import Array

_GUARD = 128  # bits of pi beyond those that the whole turns use up


def reduce_angle(angle: Fraction, multiples: Array) -> Array:
    """`angle` times each of the integers `multiples`, brought into [-pi, pi], then rounded."""
    whole = int(abs(angle) * int(multiples.max())).bit_length()
    bits = (whole // _GUARD + 2) * _GUARD
    turn = int(pi_fixed(bits + 1)) * angle.denominator  # in units of 2**-bits
    centred = (multiples.astype(object) * (angle.numerator << bits) + turn // 2) % turn - turn // 2
    return np.asarray(centred / (angle.denominator << bits), np.float64)
