"""The inverse of a stencil in closed form: its Green's function.

Away from the ends, a column of the inverse solves the stencil's recurrence. So the inverse is the
response on an endless axis, which depends on i - j alone, plus a term of low rank that meets the
conditions at the ends. Both are found in extended precision, at a cost that grows with log(size).
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..backend.arrays import Array
from ..common.errors import InputError, LimitError
from . import extended
from .band import Band, BandRow
from .extended import MPContext, MPNumber, PrecisionLost, convert, matmul, table
from .modes import Modes
from .rational import Exact

T = TypeVar("T")
MAX_ORDER = 32  # the work in extended precision grows with the cube of the order: seconds from here
_MAX_GAIN = 1000  # log2 of the largest condition or growth that doubles can hold
_GUARD_BITS = 64  # correct bits wanted in the result: a double's 53, and a few to spare
_CUTS = (0.5, 1.0, 1.5, 2.0)  # e-folds over the axis that a root may grow and still count as inner


class SingularError(InputError):
    """A stencil has no inverse in floating point."""


class Green(NamedTuple):
    """A matrix G, in terms of the sequences f of `inner` and g of `outer`.

    G[i, j] is `lower @ f(i - j)` for i >= j and `upper @ g(j - i - 1)` for i < j, plus
    `[f(i), g(N - 1 - i)] @ ends @ [f(N - 1 - j), g(j)]`.
    """

    inner: Modes
    outer: Modes
    lower: Array
    upper: Array
    ends: Array | None


def _with_enough_bits(compute: Callable[[MPContext], tuple[T, float]], bits: int) -> T | None:
    """Raise the precision until it far exceeds the bits that `compute` reports having lost."""
    while True:
        ctx = extended.context(2 * (bits + _GUARD_BITS))
        try:
            result, lost = compute(ctx)
            if lost + _GUARD_BITS <= ctx.prec / 2:
                return result if lost <= _MAX_GAIN else None
        except PrecisionLost:
            pass
        if bits > _MAX_GAIN:
            return None
        bits = ctx.prec


def _check_order(order: int, what: str) -> None:
    if order > MAX_ORDER:
        raise LimitError(
            f"{what} is a recurrence of order {order}: above {MAX_ORDER}, too high to invert. "
            "Write it as a product of narrower factors, and apply those one after another."
        )


def _log_size(ctx: MPContext, array: Array) -> float:
    return float(max([ctx.mag(value) for value in array.flat], default=-math.inf))


def _edge_rows(matrix: Band, rhs: Band | None) -> tuple[int, int]:
    """How many rows at each end are set apart, so that the modes can express all that ends do."""
    size, low, high = matrix.size, min([0, *matrix.taps]), max([0, *matrix.taps])
    head, tail = max(-low, 1), high
    if rhs:
        head, tail = max(head, 1 - min([0, *rhs.taps])), max([tail, *rhs.taps])
    # With a right-hand side, columns near the ends share no pattern with the others.
    free = (-min([low, *rhs.taps]), max([high, *rhs.taps])) if rhs else (0, 0)
    for band in (matrix, rhs or matrix):
        for i in band.edges:
            head, tail = (max(head, i + 1), tail) if 2 * i < size else (head, max(tail, size - i))
            for j in band.corrections(i):
                if 2 * j < size:
                    tail = max(tail, j + 1 + free[1])
                else:
                    head = max(head, size - j + free[0])
    return head, tail


def divide_band(matrix: Band, rhs: Band | None = None) -> Green | Array:
    """`inv(matrix) @ rhs`. For an axis so short that its ends meet, the dense matrix."""
    head, tail = _edge_rows(matrix, rhs)
    short = matrix.size <= 2 * (head + tail)
    _check_order(min(head + tail, matrix.size // 2), "the stencil")
    bits = min(head + tail, 4) * matrix.size.bit_length()  # the condition of a derivative
    found: Green | Array | None = None
    if short:
        found = _with_enough_bits(lambda ctx: _dense(ctx, matrix, rhs), bits)
    elif matrix.taps:
        found = _with_enough_bits(lambda ctx: _green(ctx, matrix, rhs, head, tail), bits)
    if found is None:
        raise SingularError(
            f"the stencil has no inverse on {matrix.size} points: it is singular, or nearly. Add a "
            "multiple of Circuit(), or use linalg.solve, which takes a consistent singular system."
        )
    return found


def _dense(ctx: MPContext, matrix: Band, rhs: Band | None) -> tuple[Array, float]:
    points = range(matrix.size)
    own = table(ctx, [matrix.row(i) for i in points], points)
    inverse = extended.solve(own, extended.identity(ctx, matrix.size))
    lost = _log_size(ctx, own) + _log_size(ctx, inverse)
    if rhs:
        inverse = matmul(ctx, inverse, table(ctx, [rhs.row(i) for i in points], points))
    return inverse.astype(float if matrix.is_real and (rhs or matrix).is_real else complex), lost


def _split_roots(ctx: MPContext, matrix: Band) -> tuple[list[MPNumber], list[MPNumber]]:
    """The roots that decay along the axis, and the reciprocals of those that grow.

    Roots near the unit circle are kept in one group, since their terms would cancel if split.
    """
    offsets = range(min([0, *matrix.taps]), max(matrix.taps) + 1)
    roots = extended.roots(ctx, [matrix.taps.get(k, 0) for k in offsets])
    growth = [float(ctx.log(abs(z)) * matrix.size) for z in roots]
    cut = max(_CUTS, key=lambda cut: min([0.25, *[abs(g - cut) for g in growth]]))
    inner = [z for z, g in zip(roots, growth) if g < cut]
    return inner, [1 / z for z, g in zip(roots, growth) if g >= cut]


def _green(
    ctx: MPContext, matrix: Band, rhs: Band | None, head: int, tail: int
) -> tuple[Green, float]:
    size, real = matrix.size, matrix.is_real and (rhs or matrix).is_real
    decaying, growing = _split_roots(ctx, matrix)
    decaying += [ctx.zero] * (head + min([0, *matrix.taps]))
    growing += [ctx.zero] * (head + tail - len(decaying) - len(growing))
    inner, outer = Modes(ctx, decaying, size, real), Modes(ctx, growing, size, real)
    source = rhs or Band.of(size, {0: 1})

    def sides(points: Sequence[int]) -> Array:
        """The terms of the endless response at these values of i - j, a row for each."""
        found = np.full((len(points), head + tail), ctx.zero)
        for row, n in zip(found, points):
            if n >= 0:
                row[: inner.count] = inner.at([n])[:, 0]
            else:
                row[inner.count :] = outer.at([-n - 1])[:, 0]
        return found

    def applied(rows: Sequence[BandRow], values: Callable[[Sequence[int]], Array]) -> Array:
        columns = sorted({0, *[j for row in rows for j in row]})
        return matmul(ctx, table(ctx, rows, columns), values(columns))

    near = range(-tail, head)  # all other rows hold for any combination of the modes
    response = extended.solve(
        applied([matrix.interior_row(i) for i in near], sides),
        table(ctx, [source.interior_row(i) for i in near], [0]),
    )
    rows = [*range(head), *range(size - tail, size)]

    def defect(modes: Modes, at_head: bool) -> Array:
        """What one end's columns leave unmet in the special rows, in terms of `modes`."""
        if not modes.count:
            return np.empty((len(rows), 0), object)
        points = [n if at_head else size - 1 - n for n in range(modes.count)]
        own, given = (
            [
                {j: v for j, v in band.corrections(i).items() if (2 * j < size) == at_head}
                for i in rows
            ]
            for band in (matrix, source)
        )
        columns = sorted({j for row in own for j in row})
        values = matmul(ctx, sides([k - j for k in columns for j in points]), response)
        made = matmul(ctx, table(ctx, own, columns), values.reshape(len(columns), len(points)))
        return modes.coefficients(table(ctx, given, points) - made)

    conditions = applied(
        [matrix.row(i) for i in rows],
        lambda points: np.vstack([inner.at(points), outer.at([size - 1 - j for j in points])]).T,
    )
    inverse = extended.solve(conditions, extended.identity(ctx, len(rows)))
    ends = matmul(ctx, inverse, np.hstack([defect(inner, False), defect(outer, True)]))
    lost = _log_size(ctx, inverse) + ctx.mag(convert(ctx, matrix.norm_bound))
    return Green(inner, outer, response[: inner.count, 0], response[inner.count :, 0], ends), lost


def impulse_response(b: Sequence[Exact], a: Sequence[Exact], size: int) -> Green:
    """The matrix of the filter `b / a`, which starts from rest."""
    count, real = max(len(b), len(a) - 1), not any(value.imag for value in (*a, *b))
    _check_order(len(a) - 1, "Filter: a")

    def compute(ctx: MPContext) -> tuple[Green, float]:
        poles = extended.roots(ctx, a[::-1])
        if (growth := max([0, *[ctx.log(abs(z), 2) * size for z in poles]])) > _MAX_GAIN:
            raise InputError(
                f"Filter: it is unstable, and over {size} points grows by 2**{float(growth):.4g}, "
                "which overflows. The roots of a must lie in or on the unit circle."
            )
        modes = Modes(ctx, poles + [ctx.zero] * (count - len(poles)), size, real)
        feedback, values = [convert(ctx, value) for value in a], list[MPNumber]()
        for value in [*b, *[0] * count][:count]:
            earlier = ctx.fdot(zip(feedback[1:], reversed(values)))
            values.append((convert(ctx, value) - earlier) / feedback[0])
        lower = modes.coefficients(np.array([values], object))[0]
        return Green(modes, Modes(ctx, [], size, real), lower, lower[:0], None), 0

    found = _with_enough_bits(compute, min(count, 8) * size.bit_length())
    if found is None:
        raise InputError(
            "Filter: the roots of a could not be found. Split it into several filters."
        )
    return found
