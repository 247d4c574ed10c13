"""Digits for an axis whose size a gate changes.

New digits copy the old ones and pad; they never come from factoring the new size, which would
make the operator between the two exponential in rank.
"""

from collections.abc import Sequence

from .axis import Axis, small_factors

_LARGEST_TOP = 7  # a top digit up to this base is cheaper than padding
_LARGEST_FACTOR = 4096  # trial division up to this is quick, and a larger digit is of no use


def _axis_with_low_digits(name: str, size: int, bases: Sequence[int]) -> Axis:
    """An axis of `size` points whose low digits are those of `bases`."""
    spare = [base for base in bases if base > 1]
    low: list[int] = []
    capacity = 1
    while capacity < size:
        base = spare.pop() if spare else 2
        rest, uneven = divmod(size, capacity)
        if not uneven and rest % base and rest <= max(_LARGEST_TOP, base):
            base = rest
        low.append(base)
        capacity *= base
    return Axis(name, size, low[::-1])


def resize_axis(axis: Axis, size: int, step: int = 1) -> Axis:
    """The axis of `size` points that lie `step` apart on `axis`."""
    if size == axis.size and abs(step) == 1:
        return axis
    bases = list(axis.bases)
    while bases and step % bases[-1] == 0:
        step //= bases.pop()
    return _axis_with_low_digits(axis.name, size, bases)


def refine_axis(axis: Axis, factor: int) -> Axis:
    """The axis with `factor` points for each point of `axis`."""
    if factor == 1:
        return axis
    low, rest = small_factors(factor, _LARGEST_FACTOR)
    return _axis_with_low_digits(
        axis.name, axis.size * factor, axis.bases + (low if rest == 1 else ())
    )
