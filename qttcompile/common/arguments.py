"""Checks of plain arguments, shared by every layer."""

import math
import operator
from collections.abc import Iterable, Sequence
from typing import Any

from .errors import InputError, InputTypeError


def integer(value: Any, what: str, minimum: int | None = None) -> int:
    """A Python int from any integer type, or from a float that holds one exactly."""
    try:
        number = operator.index(value)
    except TypeError:
        # Past 2^53 a float may already have been rounded, so it is not trusted.
        if not (isinstance(value, float) and value.is_integer() and abs(value) <= 2**53):
            raise InputTypeError(f"{what} must be an integer, got {value!r}") from None
        number = int(value)
    if minimum is not None and number < minimum:
        raise InputError(f"{what} must be at least {minimum}, got {number}")
    return number


def real(value: Any, what: str) -> float:
    """A finite Python float."""
    try:
        number = math.nan if isinstance(value, str | bytes) else float(value)
    except (TypeError, ValueError, OverflowError, RuntimeError):
        number = math.nan
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite real number, got {value!r}")
    return number


def option(value: Any, what: str, valid: Sequence[str]) -> str:
    """One of `valid`, given in any letter case."""
    if isinstance(value, str) and value.lower() in valid:
        return value.lower()
    raise InputError(f"{what} must be one of {', '.join(map(repr, valid))}; got {value!r}")


def sequence(value: Any, what: str) -> tuple[Any, ...]:
    """The items of a list, tuple or other iterable that is not text."""
    if isinstance(value, str) or not isinstance(value, Iterable):
        raise InputTypeError(f"{what} must be a list or tuple, got {value!r}")
    return tuple(value)


def count(number: int) -> str:
    """A size for a message: exact when short, else as a power of two."""
    if number < 10**15:
        return f"{number:,}"
    if number & (number - 1) == 0:
        return f"2^{number.bit_length() - 1}"
    return f"about 2^{math.log2(number):.1f}"
