"""Recursive filters."""

from typing import Any

import numpy as np

from ..axes.axis import Axes
from ..axes.layout import Layout, named_axes
from ..backend.arrays import Array
from ..common.errors import InputError
from ..ir.graph import Support
from ..ir.steps.base import Lowered
from ..stencils.green import impulse_response
from ..stencils.lower import lower_green
from ..stencils.rational import exact
from .convolve import Convolve
from .gate import Circuit, Context, Gate, Merged
from .primitive import Primitive
from .values import axis_name, hold_array

_SHORT = 8  # a longer `b` is cheaper as a convolution of its own, unless `a` is as long


class Filter(Primitive):
    """`scipy.signal.lfilter(b, a, x)` along one axis: a recursive filter that starts from rest.

    The output y solves `a[0] y[n] + a[1] y[n-1] + ... = b[0] x[n] + b[1] x[n-1] + ...`. The
    operator is built in closed form, so its cost grows with the digits and not with the points.

    Args:
        axis: The axis's name.
        b: The coefficients of the input, real or complex.
        a: The coefficients of the output, at most 33 of them. `a[0]` must not be zero.

    Raises:
        ValueError: If the coefficients are not constant 1-D arrays, or `a[0]` is zero. On
            compiling, if the filter is so unstable that its output would overflow.

    Example:
        >>> impulse = qtt.State.delta(qtt.Axis("t", 2**40), 0)
        >>> echo = qtt.run(qtt.Filter("t", [1], [1, -0.5]), impulse)
        >>> round(float(echo[3]), 9)
        0.125
    """

    axis: str
    b: Array
    a: Array

    def __init__(self, axis: str, b: Any, a: Any) -> None:
        self._set(axis=axis_name(axis, "Filter"), b=_coefficients(b, "b"), a=_coefficients(a, "a"))
        if not self.a[0]:
            raise InputError("Filter: a[0] must not be zero. Drop the leading zeros of a.")

    def inverse(self) -> Gate:
        """The filter with `a` and `b` exchanged.

        Raises:
            QTTError: If `b[0]` is 0.

        Example:
            >>> qtt.Filter("x", [1], [1, -1]).inverse()([1, 3, 6, 10]).round().tolist()
            [1.0, 2.0, 3.0, 4.0]
        """
        if not self.b[0]:
            self._no_inverse("b[0] is zero, so the last value is dropped")
        return Filter(self.axis, self.a, self.b)

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support((self.axis,), family="causal")

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        return (Circuit(), 0.0) if self.b[0] and later == self.inverse() else None

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        size = named_axes(layout)[self.axis].size
        b, a = (np.trim_zeros(taps[:size], "b") for taps in (self.b, self.a))
        if len(a) == 1 or not len(b):
            taps = Convolve(self.axis, self.b[:size] / a[0], "same", origin=0)
            return taps._lower_(layout, context)
        if len(b) > max(_SHORT, len(a)):
            parts = Convolve(self.axis, b, "same", origin=0), Filter(self.axis, 1, a)
            return context.lower(Circuit(*parts), layout)
        response = impulse_response([*map(exact, b)], [*map(exact, a)], size)
        return lower_green(response, self.axis, layout)


def _coefficients(value: Any, name: str) -> Array:
    held = hold_array(value, f"Filter: {name}")
    if not isinstance(held, np.ndarray):
        raise InputError(
            f"Filter: {name} must be constant. Pass {name}.detach(), or train a Convolve."
        )
    if held.ndim > 1:
        raise InputError(f"Filter: {name} must have one dimension, got shape {held.shape}")
    return held.reshape(-1)
