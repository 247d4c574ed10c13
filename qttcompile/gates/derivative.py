"""Central differences."""

import math
from collections.abc import Mapping
from fractions import Fraction

from ..axes.axis import Axes
from ..axes.layout import Layout
from ..common.arguments import integer, option, real
from ..common.errors import InputError
from ..ir.graph import Support
from ..ir.steps.apply import Apply
from ..ir.steps.base import Lowered
from ..stencils.differences import central_weights
from ..stencils.sums import StencilSum
from .convolve import Circulant, CircularKernel, Convolve
from .gate import Context, Gate
from .values import axis_name

_EXACT_TAPS = 2**12  # the largest common denominator of taps that are made whole
_WIDEST = 128  # order plus accuracy of a derivative


class Derivative(Circulant):
    """The central difference for the `order`-th derivative, with error O(`spacing**accuracy`).

    Beyond its ends the array is taken to repeat for `boundary="periodic"`, to be zero for "zero",
    and to be mirrored for "reflect", as by `np.pad(mode="symmetric")`.

    Args:
        axis: The axis's name.
        order: How many times to differentiate.
        spacing: The distance between neighbouring points.
        accuracy: The even power of `spacing` that the error falls with.
        boundary: "periodic", "zero" or "reflect".

    Raises:
        ValueError: If `accuracy` is odd, `order + accuracy` is above 128, `spacing**order` lies
            outside 1e±200, or `boundary` is unknown.

    Example:
        >>> squares = qtt.State.from_dense(np.arange(8.0) ** 2, qtt.Axis("x", 8))
        >>> round(float(qtt.run(qtt.Derivative("x", order=2), squares)[3]), 9)
        2.0
    """

    axis: str
    order: int
    spacing: float
    accuracy: int
    boundary: str
    _convolution: Convolve

    def __init__(
        self,
        axis: str,
        order: int = 1,
        spacing: float = 1.0,
        accuracy: int = 2,
        boundary: str = "periodic",
    ) -> None:
        self._set(
            axis=axis_name(axis, "Derivative"),
            order=integer(order, "Derivative: order", 0),
            spacing=real(spacing, "Derivative: spacing"),
            accuracy=integer(accuracy, "Derivative: accuracy", 2),
            boundary=option(boundary, "Derivative: boundary", ("periodic", "zero", "reflect")),
        )
        if self.accuracy % 2 or self.order + self.accuracy > _WIDEST:
            raise InputError(
                f"Derivative: accuracy must be even, and order + accuracy at most {_WIDEST}; "
                f"got order={order}, accuracy={accuracy}"
            )
        if not self.spacing or abs(self.order * math.log10(abs(self.spacing))) > 200:
            raise InputError(
                f"Derivative: spacing**order must lie within 1e±200, got spacing={spacing}"
            )
        unit = Fraction(self.spacing) ** -self.order
        taps = [float(w * unit) for w in reversed(central_weights(self.order, self.accuracy))]
        self._set(_convolution=Convolve._with_ends_(self.axis, taps, self.boundary))

    def inverse(self) -> Gate:
        """The exact inverse. A derivative has one only with zero ends.

        Example:
            >>> second = qtt.Derivative("x", order=2, boundary="zero")
            >>> second.inverse()([1, 1, 1]).round(decimals=9).tolist()
            [-1.5, -2.0, -1.5]
        """
        if self.order and self.boundary != "zero":
            self._no_inverse(
                "it is zero on constants. Add a multiple of Circuit(), or use linalg.solve"
            )
        return super().inverse()

    def _stencils_(self, sizes: Mapping[str, int]) -> StencilSum | None:
        weights = central_weights(self.order, self.accuracy)
        unit = Fraction(self.spacing) ** -self.order
        taps = {k: w * unit for k, w in enumerate(weights, -(len(weights) // 2))}
        return StencilSum.of(self.axis, sizes[self.axis], taps, self.boundary)

    def _support_(self, axes: Axes | None = None) -> Support:
        return self._convolution._support_()

    def _kernel_(self) -> CircularKernel | None:
        return self._convolution._kernel_()

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        # Whole numbers are compressed without rounding, so the taps still add up to zero.
        weights = central_weights(self.order, self.accuracy)[::-1]
        common = math.lcm(*[weight.denominator for weight in weights])
        if common > _EXACT_TAPS:
            return self._convolution._lower_(layout, context)
        whole = Convolve._with_ends_(self.axis, [int(w * common) for w in weights], self.boundary)
        (step,), end = whole._lower_(layout, context)
        unit = float(Fraction(self.spacing) ** -self.order / common)
        return [step.times(unit) if isinstance(step, Apply) else step], end

    def _label_(self) -> str:
        return f"Derivative({self.order})"
