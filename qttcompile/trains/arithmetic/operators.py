"""A state's arithmetic operators."""

import math
import numbers
import operator
from collections.abc import Callable
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...autodiff import algebra
from ...backend.arrays import is_tracked
from ...backend.inputs import as_number, as_tensor, is_number
from ...backend.precision import full_precision
from ...common.errors import InputError, InputTypeError, warn_accuracy
from ...tt.magnification import LOG_MINUS_ONE, carry_multiple, carry_real
from ...tt.propagation import Source, carry, keep, settle
from ...tt.train import Train
from ..base import StateBase, batch_shape, is_state, join_members, members
from ..creation import inputs
from ..shaping.align import broadcast, promote
from ..wrapper import train_of, values_of
from . import scalars
from .elementwise import map_states
from .powers import power
from .products import exact_product

# A sum of this many terms with a rank above this is a loop that forgot to round, and has become
# many times slower than it need be.
_MANY_TERMS, _HIGH_RANK = 16, 128


class Arithmetic(StateBase):
    """Sums, products and whole powers are exact. The other operators use `elementwise`."""

    _terms = 1  # how many states were added up to make it, since any was truncated

    def _like(self, train: Train) -> Self:
        """A state on the same layout that was computed exactly from this one."""
        result = self._new(train, self._layout)
        result._terms = self._terms
        return result

    def _times(self, number: Any, divide: bool = False) -> Self:
        return self._like(scalars.scale(self._train, number, divide))

    def conj(self) -> Self:
        """The complex conjugate.

        Returns:
            A state with the same ranks.

        Example:
            >>> complex(qtt.State.full(qtt.Axis("x", 4), 2 + 3j).conj()[0])
            (2-3j)
        """
        return self._like(keep(algebra.conj(self._train), self._train))

    @property
    def real(self) -> Self:
        """The real part, exactly. That of a complex state has up to twice the ranks.

        Example:
            >>> float(qtt.State.full(qtt.Axis("x", 4), 2 + 3j).real[0])
            2.0
        """
        if not self.dtype.is_complex:
            return +self
        return self._like(carry_real(algebra.real(self._train), self._train))

    @property
    def imag(self) -> Self:
        """The imaginary part, exactly. That of a real state is zero.

        Example:
            >>> float(qtt.State.full(qtt.Axis("x", 4), 2 + 3j).imag[0])
            3.0
        """
        return (self * -1j).real if self.dtype.is_complex else self * 0

    def _each_member(self, apply: Callable[[Any, Any], Any], other: Any, what: str) -> Self:
        """For a batch and an array that has one number for each member."""
        values, batch = as_tensor(other, what), batch_shape(self)
        # NumPy would pair a 1-D array with the last axis, so only a tensor may leave that open.
        plain = isinstance(other, Tensor) or batch != self.shape[-1:] or self.ndim == 1
        if not batch or values.shape not in [(*batch, *[1] * (self.ndim - 1)), *[batch] * plain]:
            raise InputTypeError(
                f"{what}: expected a State, a number or, for a batch, a tensor of one number for "
                f"each member; got {type(other).__name__} of shape {tuple(values.shape)}. "
                "Convert an array with State.from_dense(array, state.layout)."
            )
        results: list[Self] = list(map(apply, members(self), values.flatten()))
        return join_members(results)

    def _map(self, f: Callable[[Any, Any], Any], other: Any, what: str) -> Self:
        """`f(self, other)` at every point."""
        if is_state(other):
            return map_states(f, [self, other], what)
        if not is_number(other):
            return self._each_member(lambda a, b: a._map(f, b, what), other, what)
        number = as_number(other, f"{what}: the number")
        if is_tracked([number]):
            return map_states(f, [self, number], what)
        return map_states(lambda a: f(a, number), [self], what)

    def _is_grown(self) -> bool:
        return self._terms >= _MANY_TERMS and max(self.ranks, default=1) > _HIGH_RANK

    @full_precision
    def _plus(self, other: Any, sign: int, what: str) -> Self:
        if is_number(other):
            train, number = scalars.with_number(train_of(self), other, what)
            constant = self._new(Train(inputs.full(self._layout, number)), self._layout)
            first, second, other = self._like(train), constant, constant
        elif is_state(other):
            first, second = promote(broadcast([self, other], what, masked=True))
        else:
            return self._each_member(lambda a, b: a._plus(b, sign, what), other, what)
        result = self._new(scalars.add(train_of(first), train_of(second), sign), first.layout)
        result._terms = min(self._terms + other._terms, _MANY_TERMS)
        if result._is_grown() and not (self._is_grown() or other._is_grown()):
            warn_accuracy(
                f"{what} is exact, so ranks add up, and this sum's have passed {_HIGH_RANK}. "
                "Lower them with round, as in u = (u + v).round().",
                UserWarning,
            )
        return result

    def __add__(self, other: Any) -> Self:
        return self._plus(other, 1, "+")

    def __sub__(self, other: Any) -> Self:
        return self._plus(other, -1, "-")

    def __rsub__(self, other: Any) -> Self:
        return (-self)._plus(other, 1, "-")

    def __pos__(self) -> Self:
        return self._like(self._train.held_as(list))

    def __neg__(self) -> Self:
        values_of(self)  # plain cores are shared, so that `s + -s` is exactly 0
        negated = algebra.negate(self._train)
        return self._like(carry_multiple(negated, self._train, LOG_MINUS_ONE))

    def __mul__(self, other: Any) -> Self:
        if is_number(other):
            return self._times(other)
        if not is_state(other):
            return self._each_member(operator.mul, other, "*")
        first, second = promote(broadcast([self, other], "*"))
        result = self._new(exact_product(train_of(first), train_of(second)), first.layout)
        result._terms = max(self._terms, other._terms)
        return result

    __radd__ = __add__
    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Self:
        if is_number(other):
            return self._times(other, divide=True)
        if is_state(other):
            return self._map(operator.truediv, other, "/")
        return self._each_member(operator.truediv, other, "/")

    def __rtruediv__(self, other: Any) -> Self:
        return self._map(lambda a, b: b / a, other, "/")

    @full_precision
    def __pow__(self, other: Any) -> Self:
        count = _whole_number(other)
        if count is None:
            return self._map(operator.pow, other, "**")
        if count:
            source = Source.surely(settle(self._train), min(count, 2**64))
            return self._like(carry(power(self._train, count), [source], "map"))
        ones = inputs.full(self._layout, values_of(self)[0].new_ones(()))
        return self._new(
            Train([c.expand(*batch_shape(self), -1, -1, -1) for c in ones]), self._layout
        )

    def __rpow__(self, other: Any) -> Self:
        return self._map(lambda a, b: b**a, other, "**")

    def __abs__(self) -> Self:
        return map_states(torch.abs, [self], "abs")

    def __floordiv__(self, other: Any) -> Self:
        return self._map(operator.floordiv, other, "//")

    def __rfloordiv__(self, other: Any) -> Self:
        return self._map(lambda a, b: b // a, other, "//")

    def __mod__(self, other: Any) -> Self:
        return self._map(operator.mod, other, "%")

    def __rmod__(self, other: Any) -> Self:
        return self._map(lambda a, b: b % a, other, "%")


def _whole_number(value: Any) -> int | None:
    """`value` as an int, if it is a constant among 0, 1, 2 and so on."""
    if not is_number(value) or (isinstance(value, Tensor) and is_tracked([value])):
        return None
    number = value.item() if isinstance(value, Tensor | np.ndarray | np.generic) else value
    if not isinstance(number, numbers.Real):
        return None
    if isinstance(number, float) and not math.isfinite(number):
        raise InputError(f"**: the power must be finite, got {number}")
    return int(math.floor(number)) if number == abs(math.floor(number)) else None
