"""`Gate`, and the algebra that makes gates of gates."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..autodiff.weights import Weight
from ..axes.axis import Axes, Axis
from ..axes.layout import Layout, axis_sizes, site_dims
from ..common.arguments import integer
from ..common.errors import InputError, InputTypeError, LayoutError
from ..common.settings import check_limit
from ..ir.fusion import product_error
from ..ir.graph import Link, Support, join_supports
from ..ir.steps.apply import scaling
from ..ir.steps.base import Lowered
from ..ir.steps.factor import Factor
from ..stencils.rational import nearest
from ..stencils.sums import StencilSum, add, cancel_terms, power, product
from ..trains.adapters.calls import run_operator
from .composites import distributes, lower_power, lower_sum, safe_to_multiply
from .diagram import diagram, sum_label
from .hooks import Hooks, Lowering, region_links
from .values import ByValue, Frozen, hold_factor, is_cacheable, key_of, text_of

Context = Lowering["Gate"]
Merged = tuple["Gate", float] | None  # a gate for two, and its error


class Gate(ByValue, Hooks["Gate"]):
    """An operation on an array that names axes and knows no sizes.

    To add a gate, subclass this and write `decompose`, and `inverse` if there is one. Equality and
    `repr` come from the instance's attributes. `g @ f` applies `f` first; `f + g`, `f - g`,
    `2.5 * f` and `f ** n` are as for matrices. A factor may be trained, as a tensor with no
    dimensions or a function that gives one.

    Example:
        >>> (qtt.Shift("x", 1) + 10 * qtt.Flip("x"))([1, 2, 3, 4]).round().tolist()
        [44.0, 31.0, 22.0, 13.0]
    """

    __array_ufunc__ = None
    _size = _depth = 1  # gates within it, and how deeply they nest

    def decompose(self, axes: Mapping[str, Axis]) -> Gate:
        """This gate in terms of others, for an array with these axes.

        Args:
            axes: The input's axes, by name.

        Returns:
            A gate or circuit that does the same.

        Example:
            >>> class Halfway(qtt.Gate):
            ...     def decompose(self, axes):
            ...         return qtt.Shift("x", axes["x"].size // 2)
            >>> Halfway()([1, 2, 3, 4]).tolist()
            [3.0, 4.0, 1.0, 2.0]
        """
        raise InputTypeError(
            f"{type(self).__name__} must define decompose(self, axes), returning a gate or circuit"
        )

    def inverse(self) -> Gate:
        """The gate that undoes this one.

        Raises:
            QTTError: If there is none. The message names the gate that lacks one.

        Example:
            >>> (2 * qtt.Shift("x", 1)).inverse()([2, 4, 6, 8]).tolist()
            [2.0, 3.0, 4.0, 1.0]
        """
        self._no_inverse()

    def _no_inverse(self, reason: str = "") -> NoReturn:
        raise InputError(f"{self._label_()} has no inverse{': ' + reason if reason else ''}")

    def _flatten_(self, axes: Axes, depth: int = 0) -> tuple[list[Gate], Axes]:
        name = type(self).__name__
        check_limit("nesting_limit", depth, name + " is decomposed {} deep")
        return as_gate(self.decompose(dict(axes)), f"{name}.decompose's result")._flatten_(
            axes, depth + 1
        )

    def __call__(self, state: Any, tol: float | None = None, max_rank: int | None = None) -> Any:
        """`qtt.run(self, state, tol, max_rank)`."""
        return run_operator(self, state, tol, max_rank)

    def __matmul__(self, other: Gate) -> Gate:
        return Circuit(as_gate(other, "the right side of @"), self)

    def __add__(self, other: Gate) -> Gate:
        return Combination([(1, self), (1, as_gate(other, "the right side of +"))])

    def __radd__(self, other: Any) -> Gate:
        if isinstance(other, int) and other == 0:  # the start of sum()
            return self
        return as_gate(other, "the left side of +") + self

    def __sub__(self, other: Gate) -> Gate:
        return Combination([(1, self), (-1, as_gate(other, "the right side of -"))])

    def __mul__(self, factor: Any) -> Gate:
        if isinstance(number := hold_factor(factor), Weight):
            return Circuit(self, Weighted(number))
        return Combination([(number, self)])

    __rmul__ = __mul__

    def __truediv__(self, divisor: Any) -> Gate:
        if isinstance(number := hold_factor(divisor), Weight):
            return Circuit(self, Weighted(number, divides=True))
        if not number:
            raise InputError("/: division by zero")
        return self * (1 / number)

    def __neg__(self) -> Gate:
        return self * -1

    def __pow__(self, count: int) -> Gate:
        count = integer(count, "a gate's power")
        return Power(self, count) if count >= 0 else Power(self.inverse(), -count)


def as_gate(value: Any, what: str) -> Gate:
    """`value`, if it is a gate."""
    if not isinstance(value, Gate):
        raise InputTypeError(
            f"{what} must be a gate or circuit, got {value!r:.80}. The identity is Circuit(), "
            "and circuit(state) or qtt.run(circuit, state) applies a circuit."
        )
    return value


def _check_length(count: int) -> None:
    check_limit("gate_limit", count, "the circuit has {} gates", "Use ** for repeats")


class Builtin(Frozen, Gate):
    """An immutable gate that the compiler knows how to treat."""

    def _flatten_(self, axes: Axes, depth: int = 0) -> tuple[list[Gate], Axes]:
        return [self], self._out_axes_(axes)

    def decompose(self, axes: Mapping[str, Axis]) -> Gate:
        """A built-in gate is its own decomposition.

        Example:
            >>> qtt.Flip("x").decompose({"x": qtt.Axis("x", 8)})
            Flip('x')
        """
        return self


class Composite(Builtin):
    """A gate made of `_parts`."""

    _parts: tuple[Gate, ...]

    def _hold(self, parts: Sequence[Gate]) -> None:
        size, depth = sum([p._size for p in parts]), 1 + max([p._depth for p in parts], default=0)
        _check_length(size)
        check_limit("nesting_limit", depth, "the circuit is nested {} deep")
        self._set(_parts=tuple(parts), _size=max(size, 1), _depth=depth)

    def _support_(self, axes: Axes | None = None) -> Support:
        return join_supports([part._support_() for part in self._parts])

    def _links_(self, layout: Layout, limit: int) -> Iterable[Link]:
        return region_links(self._parts, layout, limit)

    def _invert_(self, whole: Gate) -> Gate | None:
        return next((g for part in self._parts if (g := part._invert_(whole)) is not None), None)

    def _key_(self) -> Hashable:
        return self._parts, key_of([v for n, v in vars(self).items() if not n.startswith("_")])

    def _inverses(self, repeated: bool = False) -> list[Gate]:
        named = repeated and bool(self._support_().named_digits)
        for support in (part._support_() for part in self._parts):
            if named and support.rebases:
                self._no_inverse(
                    "a Reorder forgets the bases that an earlier gate's digits refer to"
                )
            named = named or bool(support.named_digits)
        return [part.inverse() for part in reversed(self._parts)]

    def __str__(self) -> str:
        if not isinstance(self, Circuit):
            return repr(self)
        return diagram([(gate._label_(), gate._support_().names) for gate in self._parts])


class Circuit(Composite):
    """Gates applied from left to right. With none it is the identity; `print` draws it.

    Args:
        *gates: The gates, in the order in which they act.

    Raises:
        QTTError: If an argument is not a gate.

    Example:
        >>> qtt.Circuit(qtt.Shift("x", 1), qtt.Flip("x"))([1, 2, 3, 4]).tolist()
        [3.0, 2.0, 1.0, 4.0]
    """

    def __init__(self, *gates: Gate) -> None:
        listed: Iterable[Any] = gates
        if len(gates) == 1 and isinstance(gates[0], list | tuple | Iterator):
            listed = gates[0]
        parts: list[Gate] = []
        size = depth = 0
        for gate in (as_gate(item, "each item of a Circuit") for item in listed):
            parts += gate._parts if isinstance(gate, Circuit) else (gate,)
            size, depth = size + gate._size, max(depth, gate._depth)
            _check_length(size)
        self._set(_parts=tuple(parts), _size=size, _depth=depth)

    def inverse(self) -> Gate:
        """The inverses, in the opposite order.

        Raises:
            QTTError: If one of the gates has no inverse.

        Example:
            >>> [type(g).__name__ for g in qtt.Circuit(qtt.Shift("x", 1), qtt.Flip("x")).inverse()]
            ['Flip', 'Shift']
        """
        return Circuit(*self._inverses())

    def _flatten_(self, axes: Axes, depth: int = 0) -> tuple[list[Gate], Axes]:
        gates: list[Gate] = []
        for part in self._parts:
            found, axes = part._flatten_(axes, depth)
            gates += found
            _check_length(len(gates))
        return gates, axes

    def _stencils_(self, sizes: Mapping[str, int]) -> StencilSum | None:
        return product(part._stencils_(sizes) for part in self._parts)

    def __iter__(self) -> Iterator[Gate]:
        return iter(self._parts)

    def __len__(self) -> int:
        return len(self._parts)

    def __repr__(self) -> str:
        return f"Circuit({', '.join(map(repr, self._parts))})"


class Scale(Builtin):
    """Multiplication by a number."""

    factor: complex

    def __init__(self, factor: complex) -> None:
        self._set(factor=factor)

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support(scalar=True)

    def _out_axes_(self, axes: Axes) -> Axes:
        return axes

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        return scaling(site_dims(layout), self.factor), layout

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        if isinstance(later, Scale) and safe_to_multiply(self.factor, later.factor):
            both = np.array([self.factor * later.factor])
            return Scale(both.item()), product_error(
                [np.array([self.factor, later.factor])], both, abs(both)
            )
        return None

    def _stencils_(self, sizes: Mapping[str, int]) -> StencilSum | None:
        return add([self.factor], [StencilSum(1)])

    def _is_identity_(self, axes: Axes) -> bool:
        return self.factor == 1

    def _label_(self) -> str:
        return f"*{self.factor:.4g}"

    def __repr__(self) -> str:
        return f"({self.factor!r} * Circuit())"


class Weighted(Builtin):
    """Multiplication or division by a number that is being trained."""

    weight: Weight
    divides: bool

    def __init__(self, weight: Weight, divides: bool = False) -> None:
        self._set(weight=weight, divides=divides)

    def inverse(self) -> Gate:
        """Division for multiplication, and the reverse."""
        return Weighted(self.weight, not self.divides)

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support(scalar=True)

    def _out_axes_(self, axes: Axes) -> Axes:
        return axes

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        return [Factor(self.weight, self.divides, site_dims(layout))], layout

    def _label_(self) -> str:
        return "/weight" if self.divides else "*weight"

    def __repr__(self) -> str:
        return f"(Circuit() {'/' if self.divides else '*'} {text_of(self.weight)})"


class Combination(Composite):
    """A sum of multiples of gates."""

    factors: tuple[complex, ...]

    def __init__(self, terms: Iterable[tuple[complex, Gate]]) -> None:
        flat: list[tuple[complex, Gate]] = []
        for c, gate in terms:
            if isinstance(gate, Combination) and distributes(c, gate.factors, gate._depth):
                flat += [(c * d, part) for d, part in zip(gate.factors, gate._parts)]
            else:
                flat.append((c, gate))
        self._set(factors=tuple([c for c, _ in flat]))
        self._hold([gate for _, gate in flat])

    def inverse(self) -> Gate:
        """For a multiple of one gate, or for a sum of stencils on one axis."""
        if len(self._parts) == 1 and self.factors[0]:
            return Circuit(Circuit() / self.factors[0], *self._inverses())
        if self._support_().names == () and (number := self._stencils_({})) and number.constant:
            return Circuit() / nearest(number.constant)
        if not any(self.factors) or (found := self._invert_(self)) is None:
            self._no_inverse("it is zero, or not a sum of stencils on one axis. Use linalg.solve")
        return found

    def _stencils_(self, sizes: Mapping[str, int]) -> StencilSum | None:
        return add(self.factors, (part._stencils_(sizes) for part in self._parts))

    def _flatten_(self, axes: Axes, depth: int = 0) -> tuple[list[Gate], Axes]:
        found = [part._flatten_(axes, depth) for part in self._parts]
        shapes = [[(axis.name, axis.size) for axis in out.values()] for _, out in found]
        if other := [shape for shape in shapes if shape != shapes[0]]:
            raise LayoutError(
                "a sum of gates needs the same output axes, in the same order, from every term: "
                f"expected {dict(shapes[0])}, got {dict(other[0])}"
            )
        gates, after = found[0]
        if len(found) == 1:
            return [*gates, Scale(self.factors[0])], after
        return [Combination(zip(self.factors, [Circuit(*term) for term, _ in found]))], after

    def _branches_(self) -> Sequence[Gate]:
        return self._parts

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        kept = cancel_terms(self.factors, (p._stencils_(axis_sizes(layout)) for p in self._parts))
        terms = [context.lower(self._parts[k], layout) for k in kept]
        return lower_sum(terms, list(kept.values()), layout, context.rank_limit)

    def _label_(self) -> str:
        return sum_label(
            self.factors, [[gate._label_() for gate in Circuit(p)] for p in self._parts]
        )

    def __repr__(self) -> str:
        terms = [f"{c!r} * {gate!r}" for c, gate in zip(self.factors, self._parts)]
        return f"({' + '.join(terms)})"


class Power(Composite):
    """A gate applied many times."""

    count: int

    def __init__(self, gate: Gate, count: int) -> None:
        self._set(count=count)
        self._hold([gate])

    def inverse(self) -> Gate:
        """The same power of the inverse."""
        return Power(self._inverses(self.count > 1)[0], self.count) if self.count else Circuit()

    def _flatten_(self, axes: Axes, depth: int = 0) -> tuple[list[Gate], Axes]:
        gates: list[Gate] = []
        for done in range(self.count):
            found, after = self._parts[0]._flatten_(axes, depth)
            if list(after.values()) == list(axes.values()) and self.count - done > 1:
                return [*gates, Power(Circuit(*found), self.count - done)], axes
            gates, axes = gates + found, after
            check_limit("gate_limit", len(gates), "a power that changes the axes has {} gates")
        return gates, axes

    def _stencils_(self, sizes: Mapping[str, int]) -> StencilSum | None:
        return power(self._parts[0]._stencils_(sizes), self.count)

    @property
    def body(self) -> list[Gate]:
        """The gates that it repeats."""
        return list(Circuit(*self._parts))

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        return lower_power(partial(context.lower, self._parts[0]), self.count, layout)

    def _label_(self) -> str:
        inner = self.body
        return f"({inner[0]._label_() if len(inner) == 1 else f'{len(inner)} gates'})^{self.count}"

    def __repr__(self) -> str:
        return f"({self._parts[0]!r} ** {self.count})"


def is_repeatable(gate: Gate) -> bool:
    """Whether an equal gate is sure to compile to the same program later."""
    if isinstance(gate, Composite):
        return all(map(is_repeatable, gate._parts))
    arguments = gate._arguments_().values()
    return all(is_repeatable(a) if isinstance(a, Gate) else is_cacheable(a) for a in arguments)


def most_repeats(gate: Gate) -> int:
    """How many times one run applies the part of `gate` that it repeats most."""
    inner = max(map(most_repeats, gate._parts), default=1) if isinstance(gate, Composite) else 1
    return inner * gate.count if isinstance(gate, Power) else inner
