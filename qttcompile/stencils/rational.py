"""Exact complex rationals, and polynomials with such coefficients (the constant first).

SymPy has both, but importing it takes 0.7 s, and factoring a quartic here takes 0.3 ms.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction
from typing import Any

Exact = Any  # an int, a Fraction or a ComplexRational


@dataclass(frozen=True, slots=True)
class ComplexRational:
    """A number off the real line. Arithmetic that lands on the line gives a `Fraction`."""

    real: Fraction
    imag: Fraction

    def conjugate(self) -> Exact:
        """The complex conjugate."""
        return ComplexRational(self.real, -self.imag)

    def __add__(self, other: Exact) -> Exact:
        return _number(self.real + other.real, self.imag + other.imag)

    def __mul__(self, other: Exact) -> Exact:
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return _number(a * c - b * d, a * d + b * c)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Exact:
        return ComplexRational(-self.real, -self.imag)

    def __sub__(self, other: Exact) -> Exact:
        return self + -other

    def __rsub__(self, other: Exact) -> Exact:
        return -self + other

    def __complex__(self) -> complex:
        return complex(self.real, self.imag)


def _number(real: Fraction, imag: Fraction) -> Exact:
    return ComplexRational(real, imag) if imag else real


def exact(value: Any) -> Exact:
    """The very number that a float or a complex stands for."""
    return _number(Fraction(value.real), Fraction(value.imag))


def nearest(value: Exact) -> complex:
    """The nearest float, or complex if it is not real."""
    return complex(value) if value.imag else float(value)


def magnitude(value: Exact) -> Fraction:
    """An upper bound on the absolute value, within a factor of √2."""
    return Fraction(abs(value.real) + abs(value.imag))


def reciprocal(value: Exact) -> Exact:
    """`1 / value`."""
    return value.conjugate() * (Fraction(1) / (value * value.conjugate()))


def divide(top: Sequence[Exact], bottom: Sequence[Exact]) -> tuple[list[Exact], list[Exact]]:
    """The quotient and the remainder of two polynomials. Zero is the empty list."""
    rest, quotient, scale = list(top), [], reciprocal(bottom[-1])
    while len(rest) >= len(bottom):
        quotient.append(rest.pop() * scale)
        for k, value in enumerate(bottom[:-1], len(rest) - len(bottom) + 1):
            rest[k] -= quotient[-1] * value
    while rest and not rest[-1]:
        rest.pop()
    return quotient[::-1], rest


def common_factor(first: Sequence[Exact], second: Sequence[Exact]) -> list[Exact]:
    """The greatest common divisor of two polynomials, by Euclid's algorithm."""
    while second:
        scale = reciprocal(second[-1])  # monic remainders keep their numbers short
        first, second = [value * scale for value in second], divide(first, second)[1]
    return list(first)


def square_free_factors(polynomial: Sequence[Exact]) -> list[list[Exact]]:
    """Polynomials without repeated roots, whose product is a multiple of this one."""
    factors = []
    while len(polynomial) > 1:
        repeated = common_factor(polynomial, [k * c for k, c in enumerate(polynomial)][1:])
        factors.append(divide(polynomial, repeated)[0])
        polynomial = repeated
    return factors
