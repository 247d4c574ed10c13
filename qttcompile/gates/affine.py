"""Gates that read the input at an affine function of the output's index."""

import math
import numbers
from collections.abc import Iterable, Mapping
from contextlib import suppress
from fractions import Fraction
from typing import Any

import numpy as np

from ..axes.axis import Axes, Axis, digit_weights
from ..axes.layout import Layout, named_axes
from ..axes.placement import place
from ..backend.arrays import Array
from ..common.arguments import integer, option
from ..common.errors import InputError, InputTypeError
from ..factorizer.predicate import Expression, Predicate, all_of, index, linear
from ..ir.graph import Link, Support, chain_links
from ..ir.relation import old_and_new, on_axis, plain, primed, relation, tap_name
from ..ir.steps.base import Lowered
from ..ir.weights import weigh_by_array
from ..stencils.extended import PrecisionLost, solve
from ..stencils.sums import StencilSum
from .convolve import Circulant, CircularKernel
from .gate import Circuit, Context, Gate, Merged
from .primitive import OnAxes, Primitive
from .resample import OneAxis
from .values import axis_name, axis_names

AffineMap = tuple[tuple[str, ...], Array, Array]  # names, matrix and offset, in Python's numbers
_SMALL_ENTRY = 8  # ranks grow with the entries, so merging stops at larger ones


class Periodic(Primitive):
    """A gate that may be an integer affine map of indices modulo the sizes; such maps compose."""

    def _affine_(self) -> AffineMap | None:
        raise NotImplementedError

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        first, second = self._affine_(), later._affine_() if isinstance(later, Periodic) else None
        if not first or not second:
            return None
        names = max(first[0], second[0], key=len)
        sizes = {axes[name].size for name in names}
        if len(sizes) > 1 or not {*first[0], *second[0]} <= set(names):
            return None
        (a, p), (b, q), size = _widen(first, names), _widen(second, names), sizes.pop()
        matrix = (a @ b + size // 2) % size - size // 2
        if abs(matrix).max() > max(abs(a).max(), abs(b).max(), _SMALL_ENTRY):
            return None
        offset = (a @ q + p) % size
        if (matrix % size == np.eye(len(names), dtype=object) % size).all():
            if not offset.any():
                return Circuit(), 0.0
            if len(names) == 1:
                return Shift(names[0], -offset[0]), 0.0
        return Affine(names, matrix.tolist(), offset.tolist()), 0.0


def _widen(given: AffineMap, names: tuple[str, ...]) -> tuple[Array, Array]:
    matrix, offset = np.eye(len(names), dtype=object), np.zeros(len(names), dtype=object)
    at = [names.index(name) for name in given[0]]
    matrix[np.ix_(at, at)], offset[at] = given[1], given[2]
    return matrix, offset


class Shift(Periodic, Circulant):
    """`np.roll(a, by)` along one axis.

    Args:
        axis: The axis's name.
        by: How many points to move towards higher indices; any integer.
        boundary: What wraps round is kept for "periodic", dropped for "zero" and negated for
            "antiperiodic".

    Raises:
        QTTError: If `by` is no integer, or `boundary` is unknown.

    Example:
        >>> qtt.Shift("x", 1)([1, 2, 3, 4]).tolist()
        [4.0, 1.0, 2.0, 3.0]
    """

    axis: str
    by: int
    boundary: str

    def __init__(self, axis: str, by: int, boundary: str = "periodic") -> None:
        self._set(
            axis=axis_name(axis, "Shift"),
            by=integer(by, "Shift: by"),
            boundary=option(boundary, "Shift: boundary", ("periodic", "zero", "antiperiodic")),
        )

    def inverse(self) -> Gate:
        """The shift back.

        Raises:
            QTTError: If the boundary is "zero", which loses points.

        Example:
            >>> qtt.Shift("x", 3).inverse()
            Shift('x', -3)
        """
        if self.boundary == "zero" and self.by:
            self._no_inverse("the zero boundary drops values")
        return Shift(self.axis, -self.by, self.boundary)

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support((self.axis,), family="circulant" * (self.boundary == "periodic"))

    def _affine_(self) -> AffineMap | None:
        if self.boundary != "periodic":
            return None
        return (self.axis,), np.array([[1]], dtype=object), np.array([-self.by], dtype=object)

    def _kernel_(self) -> CircularKernel | None:
        periodic = self.boundary == "periodic"
        return CircularKernel((self.axis,), np.ones(1), (-self.by,)) if periodic else None

    def _stencils_(self, sizes: Mapping[str, int]) -> StencilSum | None:
        return StencilSum.of(self.axis, sizes[self.axis], {-self.by: Fraction(1)}, self.boundary)

    def _is_identity_(self, axes: Axes) -> bool:
        period = axes[self.axis].size * (2 if self.boundary == "antiperiodic" else 1)
        return not (self.by if self.boundary == "zero" else self.by % period)

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        if isinstance(later, Shift) and (later.axis, later.boundary) == (self.axis, self.boundary):
            lossy = self.boundary == "zero" and self.by * later.by < 0
            return None if lossy else (Shift(self.axis, self.by + later.by, self.boundary), 0.0)
        found = Periodic._merge_(self, later, axes)
        return Circulant._merge_(self, later, axes) if found is None else found

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        axis, (i, j) = named_axes(layout)[self.axis], old_and_new(self.axis)
        size = axis.size
        if self.boundary == "zero":
            return plain(on_axis(layout, context.rank_limit, self.axis, j - i == self.by, axis))
        turns, by = divmod(self.by, size)
        if self.boundary == "periodic":
            rule = (j - i == by) | (j - i == by - size)
            return plain(on_axis(layout, context.rank_limit, self.axis, rule, axis))
        wrap = Axis(tap_name(self.axis), 2)
        taps = (place(layout, self.axis, wrap, digit_weights(axis)[0]),)
        t = index(wrap.name)
        rule = ((j - i == by) & (t == 0)) | ((j - i == by - size) & (t == 1))
        structure = on_axis(layout, context.rank_limit, self.axis, rule, axis, 1, taps)
        signs = np.array([1.0, -1.0]) * (-1 if turns % 2 else 1)
        return [weigh_by_array(structure, [wrap], signs)], structure.layout

    def _label_(self) -> str:
        return f"Shift({self.by})" if abs(self.by) < 10**12 else "Shift"


class Flip(Periodic, OneAxis):
    """`np.flip` along one axis.

    Args:
        axis: The axis's name.

    Example:
        >>> qtt.Flip("x")([1, 2, 3]).tolist()
        [3.0, 2.0, 1.0]
    """

    def __init__(self, axis: str) -> None:
        self._set(axis=axis_name(axis, "Flip"))

    def inverse(self) -> Gate:
        """A flip undoes itself.

        Example:
            >>> qtt.Flip("x").inverse()
            Flip('x')
        """
        return self

    def _affine_(self) -> AffineMap | None:
        return (self.axis,), np.array([[-1]], dtype=object), np.array([-1], dtype=object)

    def _rule(self, i: Expression, j: Expression, size: int) -> Predicate:
        return i + j == size - 1


class Affine(Periodic, OnAxes):
    """`b[i] = a[matrix @ i + offset]`: a shear, a stretch or another linear map of the indices.

    An index that is no integer gives 0.

    Args:
        axes: The name of an axis, or several names.
        matrix: Ints or `Fraction`s, with a row and a column for each axis; for one, a number.
        offset: One int or `Fraction`, or one for each axis.
        boundary: "periodic" wraps indices round, and "zero" gives 0 out of range.

    Raises:
        QTTError: If an entry is not rational, or the shapes do not match `axes`.

    Example:
        >>> qtt.Affine("x", 3, offset=1)([0, 10, 20, 30]).tolist()
        [10.0, 0.0, 30.0, 20.0]
    """

    matrix: tuple[tuple[int | Fraction, ...], ...]
    offset: tuple[int | Fraction, ...]
    boundary: str

    def __init__(
        self, axes: str | Iterable[str], matrix: Any, offset: Any = 0, boundary: str = "periodic"
    ) -> None:
        names = axis_names(axes, "Affine")
        n = len(names)
        rows, shifts = _rational(matrix, "matrix"), _rational(offset, "offset")
        if rows.shape != (n, n) and not rows.size == n == 1:
            raise InputError(
                f"Affine: expected a {n} × {n} matrix for {names}, got shape {rows.shape}"
            )
        if shifts.shape not in ((), (n,)):
            raise InputError(
                f"Affine: expected 1 or {n} offsets for {names}, got shape {shifts.shape}"
            )
        self._set(
            axes=names,
            matrix=tuple(map(tuple, rows.reshape(n, n).tolist())),
            offset=tuple(np.broadcast_to(shifts, n).tolist()),
            boundary=option(boundary, "Affine: boundary", ("periodic", "zero")),
        )

    def inverse(self) -> Gate:
        """The inverse of a periodic integer map of determinant ±1, whose mixed axes are equal.

        Raises:
            QTTError: For any other map.

        Example:
            >>> qtt.Affine("x", 1, offset=1).inverse()([0, 1, 2, 3]).tolist()
            [3.0, 0.0, 1.0, 2.0]
        """
        found, matrix = self._affine_(), None
        if found:
            with suppress(PrecisionLost):  # in fractions, only if the matrix is singular
                matrix = solve(found[1] * Fraction(1), np.eye(len(self.axes), dtype=object))
        if found is None or matrix is None or any(v.denominator > 1 for v in matrix.flat):
            self._no_inverse("that needs the periodic boundary, integers and a determinant of ±1")
        undo = Affine(self.axes, matrix.tolist(), (-matrix @ found[2]).tolist())
        return self._with(_inverted=not self._inverted, _undo=undo)

    _undo: "Affine"

    @property
    def _acting(self) -> "Affine":
        return self._undo if self._inverted else self

    def _affine_(self) -> AffineMap | None:
        matrix, offset = (
            np.array(v, dtype=object) for v in (self._acting.matrix, self._acting.offset)
        )
        whole = all(v.denominator == 1 for v in (*matrix.flat, *offset))
        return (self.axes, matrix, offset) if whole and self.boundary == "periodic" else None

    def _out_axes_(self, axes: Axes) -> Axes:
        sizes = [self._axis(axes, name).size for name in self.axes]
        if self._inverted and not self._invertible_on(sizes):
            raise InputError(
                f"{self!r}: the map cannot be undone on axes of sizes {sizes}, which wrap unequally"
            )
        return axes

    def _invertible_on(self, sizes: list[int]) -> bool:
        """Whether the map respects every axis's period, so that wrapping commutes with it."""
        pairs = [(r, c) for r in range(len(sizes)) for c in range(len(sizes))]
        return not any(self.matrix[r][c] * sizes[c] % sizes[r] for r, c in pairs)

    def _links_(self, layout: Layout, limit: int) -> Iterable[Link]:
        """Each sum carries along its axis, and ties together the digits of like weight in it."""
        axes = [named_axes(layout)[name] for name in self.axes]
        for target, row, offset in zip(axes, self.matrix, self.offset):
            terms = [(axis, max(f, -f)) for axis, f in zip(axes, row) if f]
            if offset or len(terms) > 1 or any(factor != 1 for _, factor in terms):
                yield from chain_links(target)
            for axis, factor in terms:
                for digit, weight in zip(axis, digit_weights(axis)):
                    below = [w <= weight * factor for w in digit_weights(target)]
                    if axis is not target and 1 <= weight * factor < target.size:
                        yield Link([digit, target[below.index(True)]])

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        matrix, offset, rules = self._acting.matrix, self._acting.offset, []
        for name, row, shift in zip(self.axes, matrix, offset):
            q = math.lcm(*[v.denominator for v in (*row, shift)])
            source = linear({primed(n): int(v * q) for n, v in zip(self.axes, row)}, int(shift * q))
            gap = source - q * index(name)
            period = q * named_axes(layout)[name].size
            rules.append((gap % period if self.boundary == "periodic" else gap) == 0)
        outputs = []
        for c, name in enumerate(self.axes):
            # An output that feeds one input alone sits where that input's digits are.
            fed = [(other, row[c]) for other, row in zip(self.axes, matrix) if row[c]]
            beside, scale = fed[0] if len(fed) == 1 else (name, 1)
            outputs.append(place(layout, beside, named_axes(layout)[name], scale))
        return plain(relation(layout, context.rank_limit, all_of(rules), self.axes, tuple(outputs)))


def _rational(value: Any, what: str) -> Array:
    def exact(entry: Any) -> int | Fraction:
        if isinstance(entry, numbers.Rational):
            number = Fraction(int(entry.numerator), int(entry.denominator))
        elif isinstance(entry, float) and abs(entry) <= 2**53 and (entry * 1024).is_integer():
            number = Fraction(entry)
        else:
            raise InputTypeError(f"Affine: {what} must hold ints or Fractions, got {entry!r}")
        return number.numerator if number.denominator == 1 else number

    array = np.array(value.tolist() if hasattr(value, "tolist") else value, dtype=object)
    return np.array([exact(entry) for entry in array.flat], dtype=object).reshape(array.shape)
