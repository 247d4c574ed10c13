"""An axis, and the digits that its index is written in."""

import math
import operator
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any, NamedTuple

from ..common.arguments import integer, sequence
from ..common.errors import IndexingError, InputError, InputTypeError, LayoutError
from ..common.settings import check_limit


class Digit(NamedTuple):
    """One digit of an axis's index; position 0 is the most significant."""

    axis: str
    position: int

    def __repr__(self) -> str:
        return f"({self.axis!r}, {self.position})"

    def __str__(self) -> str:
        return f"{self.axis}[{self.position}]"


def small_factors(size: int, largest: int = 7) -> tuple[tuple[int, ...], int]:
    """The prime factors of `size` up to `largest`, in falling order, and what is left."""
    factors = []
    for prime in range(2, largest + 1):
        while size % prime == 0:
            factors.append(prime)
            size //= prime
        if size == 1:
            break
    return tuple(reversed(factors)), size


@dataclass(frozen=True, init=False, repr=False)
class Axis:
    """A named dimension of an array, whose index is split into digits.

    A size with no prime factor above 7 is split exactly, with the factors of 2 least significant.
    Any other size gets binary digits and hidden zero padding. `axis[p]` is the digit at position p.

    Args:
        name: The name by which gates and other states refer to the axis.
        size: The number of points, from 1; by default the product of `bases`.
        bases: The base of each digit, most significant first, if you want to choose them.

    Raises:
        QTTError: If the size is not a positive integer, or `bases` cannot hold it.
        LimitError: If the digits pass `settings.digit_limit` or a base `settings.site_limit`.

    Example:
        >>> qtt.Axis("x", 12).bases, qtt.Axis("x", 11).bases
        ((3, 2, 2), (2, 2, 2, 2))
    """

    name: str
    size: int
    bases: tuple[int, ...]

    def __init__(
        self, name: str, size: int | None = None, bases: Iterable[int] | None = None
    ) -> None:
        if not isinstance(name, str) or not name:
            raise InputTypeError(f"an axis name must be a non-empty string, got {name!r}")
        what = f"axis {name!r}"
        if size is not None:
            size = integer(size, f"the size of {what}", 1)
        if bases is not None:
            given = sequence(bases, f"the bases of {what}")
            chosen = tuple([integer(b, f"a base of {what}", 1) for b in given]) or (1,)
        elif size is None:
            raise InputError(f"{what} needs a size or bases")
        else:
            # No digit holds three bits, so this refuses a vast size before it is factored.
            check_limit("digit_limit", size.bit_length() // 3, what + " has over {} digits")
            chosen, rest = small_factors(size)
            if rest > 1 or not chosen:
                chosen = (2,) * (size - 1).bit_length() or (1,)
        check_limit("digit_limit", len(chosen), what + " has {} digits")
        check_limit("site_limit", max(chosen), what + " has a base of {}", "Use smaller bases")
        capacity = math.prod(chosen)
        if size is not None and size > capacity:
            raise LayoutError(
                f"{what} has size {size}, but the bases {chosen} hold only {capacity} points"
            )
        object.__setattr__(self, "name", str(name))
        object.__setattr__(self, "size", size or capacity)
        object.__setattr__(self, "bases", chosen)

    @cached_property
    def _weights(self) -> tuple[int, ...]:
        return tuple(accumulate(self.bases[:0:-1], operator.mul, initial=1))[::-1]

    @cached_property
    def _digits(self) -> tuple[Digit, ...]:
        return tuple([Digit(self.name, p) for p in range(len(self.bases))])

    def __getitem__(self, position: int) -> Digit:
        position = integer(position, f"a digit position of axis {self.name!r}")
        if not -len(self.bases) <= position < len(self.bases):
            raise IndexingError(
                f"axis {self.name!r} has {len(self.bases)} digits, so there is no digit {position}"
            )
        return self._digits[position]

    def __iter__(self) -> Iterator[Digit]:
        return iter(self._digits)

    def __repr__(self) -> str:
        size, bits = self.size, self.size.bit_length() - 1
        text = f"2**{bits}" if size == 1 << bits and bits > 12 else str(size)
        usual = Axis(self.name, size).bases == self.bases
        return f"Axis({self.name!r}, {text}{'' if usual else f', bases={self.bases}'})"


Axes = Mapping[str, Axis]  # by name, in the dense array's order


def digit_weights(axis: Axis) -> tuple[int, ...]:
    """What one unit of each digit adds to the index."""
    return axis._weights


def padded_size(axis: Axis) -> int:
    """The number of points that the digits can hold."""
    return axis._weights[0] * axis.bases[0]


def is_padded(axis: Axis) -> bool:
    """Whether some values of the digits lie beyond the array."""
    return axis.size < padded_size(axis)


def rename_axis(axis: Axis, name: str) -> Axis:
    """The same digits under another name."""
    return Axis(name, axis.size, axis.bases)


def as_digit(value: Any, what: str) -> Digit:
    """A digit from `x[0]` or `("x", 0)`; its position may still be negative."""
    if isinstance(value, tuple | list) and len(value) == 2 and isinstance(value[0], str | Axis):
        name = value[0] if isinstance(value[0], str) else value[0].name
        return Digit(name, integer(value[1], f"{what}: a digit's position"))
    raise InputTypeError(f"{what}: expected a digit such as x[0] or ('x', 0), got {value!r}")


def find_axis(axes: Axes, name: str, what: str) -> Axis:
    """The axis called `name`, or an error that lists the ones there are."""
    if name not in axes:
        raise LayoutError(f"{what}: there is no axis {name!r}; the axes are {list(axes)}")
    return axes[name]


def find_digit(axes: Axes, digit: Digit, what: str) -> Digit:
    """`digit` with its position checked and counted from the front."""
    axis = find_axis(axes, digit.axis, what)
    if not -len(axis.bases) <= digit.position < len(axis.bases):
        raise LayoutError(
            f"{what}: axis {axis.name!r} has {len(axis.bases)} digits, "
            f"so there is no digit {digit.position}"
        )
    return axis[digit.position]


def by_name(axes: Iterable[Axis], what: str) -> dict[str, Axis]:
    """Axes by name, which must all differ."""
    named: dict[str, Axis] = {}
    for axis in axes:
        if not isinstance(axis, Axis):
            raise InputTypeError(f"{what}: expected an Axis, got {axis!r}")
        if axis.name in named:
            raise LayoutError(f"{what}: two axes are called {axis.name!r}; rename one")
        named[axis.name] = axis
    return named
