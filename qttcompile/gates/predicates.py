"""Gates that the user defines by a predicate."""

import math
from collections.abc import Iterable, Sequence

from ..axes.axis import Axes, Axis, Digit, by_name, find_axis, find_digit
from ..axes.layout import Layout, digit_places, site_dims
from ..axes.placement import Placement, Spot
from ..common.arguments import sequence
from ..common.errors import LayoutError
from ..factorizer.factorizer import in_range
from ..factorizer.formula import Bound
from ..factorizer.ordering import best_order
from ..factorizer.predicate import Predicate, as_predicate, axes_read, leaves_of
from ..ir.graph import Support, Wire
from ..ir.relation import plain, relation, replace_axes
from ..ir.route import route
from ..ir.steps.base import Lowered
from ..ir.steps.branches import Branches
from ..ir.steps.oversized import overflow
from ..trains.creation.factorize import best_layout
from .gate import Circuit, Composite, Context, Gate, as_gate
from .primitive import Primitive
from .values import axis_names

_GOOD_RANK = 8  # no need to try the outputs' digits in the opposite order


def _check(predicate: Predicate, axes: Axes, what: str) -> None:
    for leaf in leaves_of(predicate):
        if isinstance(leaf, Digit):
            find_digit(axes, leaf, what)
        else:
            find_axis(axes, leaf, what)


def _may_overlap(first: Wire, second: Wire) -> bool:
    if isinstance(first, str) or isinstance(second, str):
        return Support([first]).names == Support([second]).names
    # Positions counted from opposite ends may or may not be the same digit.
    opposite = (first.position < 0) != (second.position < 0)
    return first == second or (first.axis == second.axis and opposite)


class Mask(Primitive):
    """`np.where(predicate, a, 0)`, for a predicate on the axes' names.

    Args:
        predicate: Where the values are kept.

    Raises:
        QTTError: If that is no predicate; or, on compiling, if it names a missing axis.

    Example:
        >>> qtt.Mask(qtt.indices("x") % 2 == 1)([1, 2, 3, 4]).tolist()
        [0.0, 2.0, 0.0, 4.0]
    """

    predicate: Predicate

    def __init__(self, predicate: Predicate) -> None:
        self._set(predicate=as_predicate(predicate, "Mask: predicate"))

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support((), list(leaves_of(self.predicate)))

    def _out_axes_(self, axes: Axes) -> Axes:
        _check(self.predicate, axes, "Mask")
        return axes

    def _layouts_(self, layout: Layout, limit: int) -> Iterable[Layout]:
        yield from super()._layouts_(layout, limit)
        yield best_layout(self.predicate, layout.axes, limit)

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        return plain(relation(layout, context.rank_limit, self.predicate, (), ()))


class Controlled(Composite):
    """`np.where(when, gate(a), a)`, for a gate that keeps the array's axes.

    Args:
        gate: What to apply.
        when: A predicate on the axes' names, which says where.

    Raises:
        QTTError: On compiling, if `gate` changes the axes or `when` names one that is missing.

    Example:
        >>> qtt.Controlled(qtt.Flip("x"), qtt.indices("x") >= 2)([1, 2, 3, 4]).round().tolist()
        [1.0, 2.0, 2.0, 1.0]
    """

    when: Predicate

    def __init__(self, gate: Gate, when: Predicate) -> None:
        self._set(when=as_predicate(when, "Controlled: when"))
        self._hold([as_gate(gate, "Controlled: gate"), Mask(self.when)])

    @property
    def gate(self) -> Gate:
        """What is applied where `when` holds.

        Example:
            >>> qtt.Controlled(qtt.Flip("x"), qtt.indices("y") == 0).gate
            Flip('x')
        """
        return self._parts[0]

    def inverse(self) -> Gate:
        """The controlled inverse, if `when` reads nothing that the gate changes.

        Raises:
            QTTError: If it does, or if the gate has no inverse.

        Example:
            >>> qtt.Controlled(qtt.Shift("x", 1), qtt.indices("y") == 0).inverse().gate
            Shift('x', -1)
        """
        targets = self.gate._support_().targets
        for read in leaves_of(self.when):
            if targets is None or any(_may_overlap(read, changed) for changed in targets):
                self._no_inverse("its condition reads what its gate may change")
        return Controlled(self.gate.inverse(), self.when)

    def _flatten_(self, axes: Axes, depth: int = 0) -> tuple[list[Gate], Axes]:
        _check(self.when, axes, "Controlled")
        gates, after = self.gate._flatten_(axes, depth)
        shapes = [[(axis.name, axis.size) for axis in found.values()] for found in (axes, after)]
        if shapes[0] != shapes[1]:
            raise LayoutError(
                f"Controlled: its gate must keep the axes {dict(shapes[0])}, "
                f"but gives {dict(shapes[1])}"
            )
        return [Controlled(Circuit(*gates), self.when)], axes

    def _branches_(self) -> Sequence[Gate]:
        return Circuit(*self._parts), Mask(~self.when)

    def _layouts_(self, layout: Layout, limit: int) -> Iterable[Layout]:
        return self._parts[1]._layouts_(layout, limit)

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        yes, no = (Mask(when)._lower_(layout, context)[0] for when in (self.when, ~self.when))
        steps, end = context.lower(self.gate, layout)
        if overflow(steps, context.rank_limit):
            return steps, layout
        taken = [*steps, *route(end, layout, context.rank_limit), *yes]
        return [Branches([taken, no], site_dims(layout), site_dims(layout))], layout

    def __repr__(self) -> str:
        return f"Controlled({self.gate!r}, {self.when!r})"


class Relation(Primitive):
    """`b[j] = sum(a[i] for all i where predicate holds)`.

    Args:
        predicate: A condition on the old and the new indices. Any other axis in it is kept.
        inputs: The names of the axes that are summed over.
        outputs: The new `Axis` objects that take their place.

    Raises:
        QTTError: On compiling, if an input is missing or an output's name is taken.

    Example:
        >>> x, j = qtt.indices("x j")
        >>> qtt.Relation(x % 2 == j, "x", qtt.Axis("j", 2))([1, 2, 30, 40]).tolist()
        [31.0, 42.0]
    """

    predicate: Predicate
    inputs: tuple[str, ...]
    outputs: tuple[Axis, ...]

    def __init__(
        self, predicate: Predicate, inputs: str | Iterable[str], outputs: Axis | Iterable[Axis]
    ) -> None:
        listed = (outputs,) if isinstance(outputs, Axis) else sequence(outputs, "Relation: outputs")
        predicate = as_predicate(predicate, "Relation: predicate")
        self._set(
            predicate=predicate,
            inputs=axis_names(inputs, "Relation", empty=True),
            outputs=tuple(by_name(listed, "Relation: outputs").values()),
        )

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support(None, list(leaves_of(self.predicate)))

    def _out_axes_(self, axes: Axes) -> Axes:
        for name in self.inputs:
            self._axis(axes, name)
        if taken := [axis.name for axis in self.outputs if axis.name in axes]:
            raise LayoutError(
                f"Relation: the output {taken[0]!r} needs a name that none of the axes "
                f"{list(axes)} has, so that the predicate can tell them apart"
            )
        _check(self.predicate, {**axes, **by_name(self.outputs, "Relation")}, "Relation")
        return by_name(replace_axes(list(axes.values()), self.inputs, self.outputs), "Relation")

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        found, limit = [], context.rank_limit
        for direction in (1, -1):
            placed = self._place(layout, direction, limit)
            structure = relation(layout, limit, self.predicate, self.inputs, placed)
            found.append(
                (max([len(site.values) for site in structure.sites], default=math.inf), structure)
            )
            if found[-1][0] <= _GOOD_RANK:
                break
        return plain(min(found, key=lambda item: item[0])[1])

    def _place(self, layout: Layout, direction: int, limit: int) -> tuple[Placement, ...]:
        """The outputs' digits, placed against the input's sites by the greedy ordering."""
        names = {*self.inputs, *axes_read(self.predicate)}
        axes = [*[axis for axis in layout.axes if axis.name in names], *self.outputs]
        groups = [tuple(d for d in site if d.axis in names) for site in layout.sites]
        chains = [[(digit,) for digit in tuple(axis)[::direction]] for axis in self.outputs]
        bounded = self.predicate & in_range(
            a for a in axes if a.name in self.inputs or a in self.outputs
        )
        bound = Bound(bounded, by_name(axes, "Relation"))
        sites = best_order(bound, [[g for g in groups if g], *chains], limit)
        # Where there is none, the attempt on the plain order names the bond.
        sites = [group for chain in chains for group in chain] if sites is None else sites
        spots: dict[Digit, Spot] = {}
        beside, side = 0, -1
        for k, site in enumerate(sites):
            shared = [
                digit_places(layout)[digit][0] for digit in site if digit in digit_places(layout)
            ]
            if shared:
                beside, side = shared[0], 1
            spots.update(dict.fromkeys(site, (beside, 0, 0) if shared else (beside, side, k)))
        return tuple(
            Placement(axis, tuple(spots[digit] for digit in axis)) for axis in self.outputs
        )
