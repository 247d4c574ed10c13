"""Gates that lengthen, refine or sum an axis."""

from collections.abc import Iterable
from fractions import Fraction

from ..axes.axis import Axes
from ..axes.layout import Layout, named_axes
from ..axes.resize import refine_axis, resize_axis
from ..common.arguments import integer, option
from ..factorizer.predicate import ALWAYS, Expression, Predicate
from ..ir.graph import Support
from ..ir.relation import old_and_new, on_axis, plain, relation
from ..ir.steps.base import Lowered
from .convolve import Convolve
from .gate import Context, Gate
from .primitive import OnAxes, Primitive
from .values import axis_name, axis_names


class OneAxis(Primitive):
    """A gate that is a predicate between one axis's old and new index."""

    axis: str
    _graded = False

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support((self.axis,))

    def _rule(self, i: Expression, j: Expression, size: int) -> Predicate:
        raise NotImplementedError

    def _scale(self) -> Fraction:
        return Fraction(1)

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        rule = self._rule(*old_and_new(self.axis), named_axes(layout)[self.axis].size)
        axis = self._out_axes_(named_axes(layout))[self.axis]
        return plain(
            on_axis(layout, context.rank_limit, self.axis, rule, axis, self._scale()), self._graded
        )


class Pad(OneAxis):
    """`np.pad` along one axis.

    Args:
        axis: The axis's name.
        before: How many points to add at the start.
        after: How many to add at the end.
        mode: NumPy's "constant" (zeros), "wrap", "edge", "reflect" or "symmetric".

    Raises:
        QTTError: If a width is negative, or `mode` is unknown.

    Example:
        >>> qtt.Pad("x", 1, 2, mode="edge")([1, 2, 3]).tolist()
        [1.0, 1.0, 2.0, 3.0, 3.0, 3.0]
    """

    before: int
    after: int
    mode: str

    def __init__(self, axis: str, before: int, after: int, mode: str = "constant") -> None:
        self._set(
            axis=axis_name(axis, "Pad"),
            before=integer(before, "Pad: before", 0),
            after=integer(after, "Pad: after", 0),
            mode=option(mode, "Pad: mode", ("constant", "wrap", "edge", "reflect", "symmetric")),
        )

    def _out_axes_(self, axes: Axes) -> Axes:
        axis = self._axis(axes, self.axis)
        return {**axes, self.axis: resize_axis(axis, self.before + axis.size + self.after)}

    def _is_identity_(self, axes: Axes) -> bool:
        return not self.before + self.after

    def _rule(self, i: Expression, j: Expression, size: int) -> Predicate:
        k = j - self.before
        if self.mode == "constant":
            return k == i
        if self.mode == "edge":
            return (k == i) | ((k < 0) & (i == 0)) | ((k >= size) & (i == size - 1))
        if self.mode == "wrap" or size == 1:
            return (k - i) % size == 0
        mirror = int(self.mode == "symmetric")
        period = 2 * (size - 1 + mirror)
        return ((k - i) % period == 0) | ((k + i + mirror) % period == 0)

    def _label_(self) -> str:
        return f"Pad({self.before}, {self.after})"


class Refine(OneAxis):
    """A gate that puts `factor` points in the place of each."""

    factor: int

    def __init__(self, axis: str, factor: int) -> None:
        name = type(self).__name__
        self._set(axis=axis_name(axis, name), factor=integer(factor, f"{name}: factor", 1))

    def _out_axes_(self, axes: Axes) -> Axes:
        return {**axes, self.axis: refine_axis(self._axis(axes, self.axis), self.factor)}

    def _is_identity_(self, axes: Axes) -> bool:
        return self.factor == 1

    def _scale(self) -> Fraction:
        return Fraction(1, self.factor)

    def _label_(self) -> str:
        return f"{type(self).__name__}({self.factor})"


class Repeat(Refine):
    """`np.repeat(a, factor)` along one axis.

    Args:
        axis: The axis's name.
        factor: How many times each point appears.

    Raises:
        QTTError: If `factor` is not a positive integer.

    Example:
        >>> qtt.Repeat("x", 2)([1, 2]).tolist()
        [1.0, 1.0, 2.0, 2.0]
    """

    def _rule(self, i: Expression, j: Expression, size: int) -> Predicate:
        return (j >= self.factor * i) & (j < self.factor * (i + 1))


class Upsample(Refine):
    """`b[::factor] = a` along one axis, with zeros between.

    Args:
        axis: The axis's name.
        factor: How many times longer the axis becomes.

    Raises:
        QTTError: If `factor` is not a positive integer.

    Example:
        >>> qtt.Upsample("x", 2)([1, 2]).tolist()
        [1.0, 0.0, 2.0, 0.0]
    """

    def _rule(self, i: Expression, j: Expression, size: int) -> Predicate:
        return j == self.factor * i


class Cumsum(OneAxis):
    """`np.cumsum` along one axis.

    Args:
        axis: The axis's name.

    Example:
        >>> qtt.Cumsum("x")([1, 2, 3, 4]).tolist()
        [1.0, 3.0, 6.0, 10.0]
    """

    _graded = True  # its first rows are far smaller than its last, above all in its powers

    def __init__(self, axis: str) -> None:
        self._set(axis=axis_name(axis, "Cumsum"))

    def inverse(self) -> Gate:
        """The difference from the point before.

        Example:
            >>> qtt.Cumsum("x").inverse()([1, 3, 6, 10]).round().tolist()
            [1.0, 2.0, 3.0, 4.0]
        """
        return Convolve(self.axis, [1, -1], "same")

    def _rule(self, i: Expression, j: Expression, size: int) -> Predicate:
        return i <= j


class Sum(OnAxes):
    """`np.sum` over some axes, which it drops.

    Args:
        axes: The name of an axis, or several names.

    Example:
        >>> qtt.Sum("y")([[1, 2], [3, 4]]).tolist()
        [3.0, 7.0]
    """

    def __init__(self, axes: str | Iterable[str]) -> None:
        self._set(axes=axis_names(axes, "Sum"))

    def _out_axes_(self, axes: Axes) -> Axes:
        return {
            name: axis for name, axis in super()._out_axes_(axes).items() if name not in self.axes
        }

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        return plain(relation(layout, context.rank_limit, ALWAYS, self.axes, ()))
