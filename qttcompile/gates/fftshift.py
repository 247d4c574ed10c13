"""The gate that moves a spectrum's zero frequency to the middle."""

from collections.abc import Iterable, Mapping

from ..axes.axis import Axes, Axis
from .affine import Shift
from .gate import Circuit, Gate
from .primitive import OnAxes
from .values import axis_names


class FFTShift(OnAxes):
    """`np.fft.fftshift` over `axes`.

    Args:
        axes: One axis name or several.

    Raises:
        QTTError: If a name is repeated.

    Example:
        >>> qtt.FFTShift("x")([0, 1, 2, -2, -1]).round().int().tolist()
        [-2, -1, 0, 1, 2]
    """

    def __init__(self, axes: str | Iterable[str]) -> None:
        self._set(axes=axis_names(axes, "FFTShift"))

    def inverse(self) -> Gate:
        """`np.fft.ifftshift`, which differs on an axis of odd size.

        Example:
            >>> qtt.FFTShift("x").inverse()([1, 2, 3]).tolist()
            [2.0, 3.0, 1.0]
        """
        return self._with(_inverted=not self._inverted)

    def decompose(self, axes: Mapping[str, Axis]) -> Gate:
        """A periodic shift by half of each axis.

        Example:
            >>> qtt.FFTShift("x").decompose({"x": qtt.Axis("x", 4)})([1, 2, 3, 4]).tolist()
            [3.0, 4.0, 1.0, 2.0]
        """
        sign = -1 if self._inverted else 1
        return Circuit(*[Shift(n, sign * (self._axis(axes, n).size // 2)) for n in self.axes])

    def _flatten_(self, axes: Axes, depth: int = 0) -> tuple[list[Gate], Axes]:
        return self.decompose(axes)._flatten_(axes, depth)

    def _label_(self) -> str:
        return "FFTShift^-1" if self._inverted else "FFTShift"
