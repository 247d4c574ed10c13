"""Gates that move digits or axes about and compute nothing."""

from typing import Any

from ..axes.axis import Axes, Axis, Digit, as_digit, digit_weights, find_digit
from ..axes.layout import Layout, as_layout, make_layout, named_axes, relabel
from ..common.errors import LayoutError
from ..ir.graph import Support
from ..ir.route import check_same_array, route
from ..ir.steps.base import Lowered
from .gate import Circuit, Context, Gate, Merged
from .primitive import Primitive
from .values import axis_names


def free_digit(axes: Axes, digit: Digit, what: str) -> Digit:
    """`digit`, checked to take all its values at every point, as it may not on a padded axis."""
    found = find_digit(axes, digit, what)
    axis = axes[found.axis]
    if axis.size % (block := digit_weights(axis)[found.position] * axis.bases[found.position]):
        raise LayoutError(
            f"{what}: changing digit {found} would leave axis {axis.name!r}, whose size "
            f"{axis.size} is not a multiple of {block}. Pad the axis first."
        )
    return found


class Swap(Primitive):
    """Exchange the values of two digits of equal base, on any axes. It only relabels the train.

    Args:
        first: A digit, such as `x[0]` or `("x", 0)`.
        second: The other digit.

    Raises:
        QTTError: On compiling, if their bases differ, or one is missing or reaches into padding.

    Example:
        >>> qtt.Swap(("x", 0), ("x", 1))([0, 1, 2, 3]).tolist()
        [0.0, 2.0, 1.0, 3.0]
    """

    first: Digit
    second: Digit

    def __init__(self, first: Any, second: Any) -> None:
        self._set(first=as_digit(first, "Swap"), second=as_digit(second, "Swap"))

    def inverse(self) -> Gate:
        """A swap undoes itself.

        Example:
            >>> swap = qtt.Swap(("x", 0), ("x", 1))
            >>> swap.inverse() == swap
            True
        """
        return self

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support((self.first, self.second))

    def _find_digits(self, axes: Axes) -> list[Digit]:
        return list({find_digit(axes, digit, "Swap"): 0 for digit in (self.first, self.second)})

    def _is_identity_(self, axes: Axes) -> bool:
        return len(self._find_digits(axes)) == 1

    def _out_axes_(self, axes: Axes) -> Axes:
        if not self._is_identity_(axes):
            a, b = (free_digit(axes, digit, "Swap") for digit in self._find_digits(axes))
            bases = [axes[digit.axis].bases[digit.position] for digit in (a, b)]
            if bases[0] != bases[1]:
                raise LayoutError(
                    f"Swap: expected digits of equal base, "
                    f"got {bases[0]} for {a} and {bases[1]} for {b}"
                )
        return axes

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        same = isinstance(later, Swap) and set(later._find_digits(axes)) == set(
            self._find_digits(axes)
        )
        return (Circuit(), 0.0) if same else None

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        digits = self._find_digits(named_axes(layout))
        return [], relabel(layout, layout.axes, dict(zip(digits, reversed(digits))))

    def _label_(self) -> str:
        return f"Swap({self.first}, {self.second})"


class Transpose(Primitive):
    """Put the array's axes in another order, as `np.transpose`. The names move with the axes.

    Args:
        *names: Every axis's name, in the new order. With none, the order is reversed.

    Raises:
        QTTError: On compiling, if the names are not those of the input's axes.

    Example:
        >>> qtt.Transpose("y", "x")([[1, 2], [3, 4]]).tolist()
        [[1.0, 3.0], [2.0, 4.0]]
    """

    names: tuple[str, ...]

    def __init__(self, *names: Any) -> None:
        given = names[0] if len(names) == 1 else names
        self._set(names=axis_names(given, "Transpose", empty=True))

    def inverse(self) -> Gate:
        """Only the reversal has one, since a gate does not know the order that came before it.

        Raises:
            QTTError: If names were given.

        Example:
            >>> qtt.Transpose().inverse()
            Transpose()
        """
        if len(self.names) > 1:
            self._no_inverse("it does not know the earlier order. Transpose back to that by name")
        return self

    def _out_axes_(self, axes: Axes) -> Axes:
        if self.names and set(self.names) != set(axes):
            raise LayoutError(f"Transpose: expected each of {list(axes)}, got {list(self.names)}")
        return {name: axes[name] for name in self.names or list(axes)[::-1]}

    def _is_identity_(self, axes: Axes) -> bool:
        return list(self._out_axes_(axes)) == list(axes)

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        if not isinstance(later, Transpose):
            return None
        return Transpose(*later._out_axes_(self._out_axes_(axes))), 0.0

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        return [], make_layout(self._out_axes_(named_axes(layout)).values(), layout.sites)


class Reorder(Primitive):
    """The same array in `layout`, with its bases. Axes are matched by name.

    Args:
        layout: The new layout, or a lone axis.

    Raises:
        LayoutError: On compiling, if its axes differ from the input's in name or size.

    Example:
        >>> x, y = qtt.Axis("x", 4), qtt.Axis("y", 4)
        >>> serial = qtt.Layout.serial(x, y)
        >>> qtt.Reorder(serial)(qtt.State.full(qtt.Layout.fused(x, y), 1)).layout == serial
        True
    """

    layout: Layout

    def __init__(self, layout: Layout | Axis) -> None:
        self._set(layout=as_layout(layout, "Reorder"))

    def inverse(self) -> Gate:
        """The identity, since the array has not changed. The earlier layout is not restored.

        Example:
            >>> qtt.Reorder(qtt.Axis("x", 4)).inverse()
            Circuit()
        """
        return Circuit()

    def _out_axes_(self, axes: Axes) -> Axes:
        check_same_array(Layout.serial(*axes.values()), self.layout, "Reorder")
        return named_axes(self.layout)

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        return (later, 0.0) if isinstance(later, Reorder) else None

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support(rebases=True)

    def _layouts_(self, layout: Layout, limit: int) -> list[Layout]:
        return [self.layout] if self.layout.axes == layout.axes else []

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        return route(layout, self.layout, context.rank_limit), self.layout
