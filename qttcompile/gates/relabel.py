"""Gates that move digits or axes about and compute nothing."""

from collections.abc import Sequence
from typing import Any

from ..axes.axis import Axes, Axis, Digit, as_digit, digit_weights, find_digit
from ..axes.layout import Layout, as_layout, make_layout, named_axes, relabel
from ..common.errors import LayoutError
from ..ir.route import check_same_array, route
from ..ir.steps import Lowered, from_route
from .gate import Circuit, Gate, Lower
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
    """Exchange the values of two digits of equal base, on any axes. It only relabels the train."""

    first: Digit
    second: Digit
    _by_digits = True

    def __init__(self, first: Any, second: Any) -> None:
        self._set(first=as_digit(first, "Swap"), second=as_digit(second, "Swap"))

    def inverse(self) -> Gate:
        """A swap undoes itself."""
        return self

    def _names(self) -> Sequence[str]:
        return tuple({self.first.axis: 0, self.second.axis: 0})

    def _named_digits(self) -> Sequence[Digit]:
        return self.first, self.second

    def _trivial(self, axes: Axes) -> bool:
        return len(self._wires(axes)) == 1

    def _out(self, axes: Axes) -> Axes:
        if not self._trivial(axes):
            a, b = (free_digit(axes, digit, "Swap") for digit in self._wires(axes))
            bases = [axes[digit.axis].bases[digit.position] for digit in (a, b)]
            if bases[0] != bases[1]:
                raise LayoutError(
                    f"Swap: expected digits of equal base, "
                    f"got {bases[0]} for {a} and {bases[1]} for {b}"
                )
        return axes

    def _merge(self, later: Gate, axes: Axes) -> Gate | None:
        same = isinstance(later, Swap) and set(later._wires(axes)) == set(self._wires(axes))
        return Circuit() if same else None

    def _lower(self, layout: Layout, lower: Lower) -> Lowered:
        digits = self._wires(named_axes(layout))
        return [], relabel(layout, layout.axes, dict(zip(digits, reversed(digits))))

    def _label(self) -> str:
        return f"Swap({self.first}, {self.second})"


class Transpose(Primitive):
    """Put the array's axes in the order of `names`, as `np.transpose`; with none, reverse them."""

    names: tuple[str, ...]

    def __init__(self, *names: Any) -> None:
        given = names[0] if len(names) == 1 else names
        self._set(names=axis_names(given, "Transpose", empty=True))

    def inverse(self) -> Gate:
        """Only the reversal has one, since a gate does not know the order that came before it."""
        if len(self.names) > 1:
            self._no_inverse("it does not know the earlier order. Transpose back to that by name")
        return self

    def _out(self, axes: Axes) -> Axes:
        if self.names and set(self.names) != set(axes):
            raise LayoutError(f"Transpose: expected each of {list(axes)}, got {list(self.names)}")
        return {name: axes[name] for name in self.names or list(axes)[::-1]}

    def _trivial(self, axes: Axes) -> bool:
        return list(self._out(axes)) == list(axes)

    def _merge(self, later: Gate, axes: Axes) -> Gate | None:
        return Transpose(*later._out(self._out(axes))) if isinstance(later, Transpose) else None

    def _lower(self, layout: Layout, lower: Lower) -> Lowered:
        return [], make_layout(self._out(named_axes(layout)).values(), layout.sites)


class Reorder(Primitive):
    """The same array in `layout`, with its bases. Axes are matched by name."""

    layout: Layout
    _rebases = True

    def __init__(self, layout: Layout | Axis) -> None:
        self._set(layout=as_layout(layout, "Reorder"))

    def inverse(self) -> Gate:
        """The identity, since the array has not changed. The earlier layout is not restored."""
        return Circuit()

    def _out(self, axes: Axes) -> Axes:
        check_same_array(Layout.serial(*axes.values()), self.layout, "Reorder")
        return named_axes(self.layout)

    def _merge(self, later: Gate, axes: Axes) -> Gate | None:
        return later if isinstance(later, Reorder) else None

    def _layouts(self, layout: Layout) -> list[Layout]:
        return [self.layout] if self.layout.axes == layout.axes else []

    def _lower(self, layout: Layout, lower: Lower) -> Lowered:
        return from_route(route(layout, self.layout)), self.layout
