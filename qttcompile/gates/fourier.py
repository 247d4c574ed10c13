"""The discrete Fourier transform, built by interpolating its phase.

After Chen and Lindsey, "Direct interpolative construction of the discrete Fourier transform as a
matrix product operator", with mixed radices. The output's digits come in the opposite order.
"""

import functools
import math
from collections.abc import Iterable
from itertools import product

import numpy as np
import torch

from ..axes.axis import Axes, Axis, is_padded, padded_size
from ..axes.layout import Layout, digit_places, make_layout, named_axes, relabel, site_dims
from ..axes.placement import sort_digits
from ..backend.arrays import EPS, Array, from_numpy
from ..common.arguments import option
from ..common.errors import LimitError
from ..common.repeats import map_distinct
from ..common.settings import check_limit
from ..ir.local import chain_operator
from ..ir.route import moves, refactored, route
from ..ir.steps.apply import Apply
from ..ir.steps.base import Lowered, Step
from ..tt.operators import identity
from .gate import Circuit, Context, Gate, Merged
from .primitive import OnAxes
from .values import axis_names

_NODES = 16  # the centred phase turns by at most π, which this many resolve to 1e-15
_LEAST_RANK = 6  # a narrower operator saves little, and is off by more than 1e-3
_LARGEST_PADDED = 4096  # its dense matrix takes a quarter of a gigabyte
_POWERS = {"backward": 0.0, "ortho": -0.5, "forward": -1.0}


class Fourier(OnAxes):
    """`np.fft.fftn` over `axes`. The output's layout has their digits reversed.

    The operator is an interpolation of the phases, so it is accurate but not exact.

    Args:
        axes: The name of an axis, or several names.
        norm: NumPy's "ortho", "backward" or "forward". Unlike NumPy's, the default is "ortho".

    Raises:
        QTTError: If `norm` is unknown.
        LimitError: On compiling, if a padded axis has more than 4096 points.

    Example:
        >>> qtt.Fourier("x", norm="backward")([1, 0, 1, 0]).abs().round().tolist()
        [2.0, 0.0, 2.0, 0.0]
    """

    norm: str

    def __init__(self, axes: str | Iterable[str], norm: str = "ortho") -> None:
        self._set(
            axes=axis_names(axes, "Fourier"), norm=option(norm, "Fourier: norm", list(_POWERS))
        )

    def inverse(self) -> Gate:
        """`np.fft.ifftn`, with the same `norm`.

        Example:
            >>> qtt.Fourier("x").inverse()([2, 0, 0, 0]).real.round().tolist()
            [1.0, 1.0, 1.0, 1.0]
        """
        return self._with(_inverted=not self._inverted)

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        return (Circuit(), 0.0) if later == self.inverse() else None

    def _out_axes_(self, axes: Axes) -> Axes:
        return {**axes, **{name: _spectral(self._axis(axes, name)) for name in self.axes}}

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        steps: list[Step] = []
        for name in self.axes:
            axis = named_axes(layout)[name]
            if is_padded(axis) and axis.size > _LARGEST_PADDED:
                axis, old = Axis(name, axis.size), layout
                layout = refactored(old, axis)
                steps += route(old, layout, context.rank_limit)
            if is_padded(axis):
                found, layout = _by_matrix(layout, axis, self._inverted, self._power_())
            else:
                ordered = sort_digits(layout, [name])
                step, after = self._operator_(ordered, axis)
                found, layout = [*moves(layout, ordered), step], after
            steps += found
        return steps, layout

    def _power_(self) -> float:
        """The power of the size by which it scales."""
        return -1 - _POWERS[self.norm] if self._inverted else _POWERS[self.norm]

    def _operator_(self, ordered: Layout, axis: Axis) -> tuple[Apply, Layout]:
        """The transform of an axis without padding whose digits are in order."""
        return _by_interpolation(ordered, axis, self._inverted, self._power_())

    def _label_(self) -> str:
        return "Fourier^-1" if self._inverted else "Fourier"


def _spectral(axis: Axis) -> Axis:
    if not is_padded(axis):
        return Axis(axis.name, bases=axis.bases[::-1])
    if axis.size > _LARGEST_PADDED:
        if not is_padded(split := Axis(axis.name, axis.size)):
            return _spectral(split)
        below, above = _smooth_neighbours(axis.size)
        cure = f"The nearest sizes that work are {below} and {above}: Slice or Pad to one."
        raise LimitError(
            f"Fourier: axis {axis.name!r} of size {axis.size} is padded, which works only up to "
            f"{_LARGEST_PADDED} points. {cure}"
        )
    return axis


def _smooth_neighbours(size: int) -> tuple[int, int]:
    """The nearest sizes with no prime factor above 7."""
    below, above = 1, 2 * size
    for a, b, c in product(range(40), range(28), range(23)):
        if (odd := 3**a * 5**b * 7**c) < above:
            shift = max((size // odd).bit_length() - 1, 0)
            near = odd << shift
            below = max(below, near) if near <= size else below
            above = min(above, near if near >= size else 2 * near)
    return below, above


def _by_interpolation(
    ordered: Layout, axis: Axis, inverted: bool, power: float
) -> tuple[Apply, Layout]:
    inner = [1, *[_NODES] * (len(axis.bases) - 1), 1]
    largest = max(a * base**2 * b for a, base, b in zip(inner, axis.bases, inner[1:]))
    cure = "Reorder the axis to smaller bases"
    check_limit("dense_limit", 16 * largest, "building it needs {} entries", cure)
    new = _spectral(axis)
    axes = [new if other == axis else other for other in ordered.axes]
    result = relabel(ordered, axes, dict(zip(axis, reversed(tuple(new)))))
    widest = (_NODES * max(site_dims(ordered))) ** 2 * (max(site_dims(ordered)) > max(axis.bases))
    check_limit(
        "dense_limit", widest // _NODES, "building it needs {} entries", "Use smaller sites"
    )
    cores = map_distinct(
        lambda core: (core.conj() if inverted else core) * core.shape[1] ** power,
        _cores(axis.bases),
    )
    step = chain_operator(ordered, [([digit], core) for digit, core in zip(axis, cores)])
    bonds = sum(len(core) == _NODES for core in cores)
    if step.rank == _NODES:
        step = step.changed(truncation_errors=tuple((bonds * _basis()[2]).tolist()))
    return step, result


@functools.cache
def _basis() -> tuple[Array, Array, Array]:
    """Chebyshev nodes; the phase's singular vectors on them; the errors of dropping the last ones.

    On these nodes the vectors are nearly cosines, so that no product of two is much above 2.
    """
    nodes = (1 - np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)) / 2
    vectors, values, _ = np.linalg.svd(np.exp(-2j * np.pi * np.outer(nodes, nodes)) / _NODES)
    return nodes, vectors, 2.5 * np.cumsum(values[::-1] + EPS)[: _NODES - _LEAST_RANK]


@functools.lru_cache(maxsize=16)
def _cores(bases: tuple[int, ...]) -> list[Array]:
    """Cores `(left, frequency digit, input digit, right)`.

    With u the frequency digits so far as a fraction in [0, 1), an input digit j adds the phase
    j * u, and the later digits add u * y for some y in [0, 1). A bond carries u or y exactly where
    either has few values, and elsewhere u by interpolation.
    """
    chebyshev, vectors, _ = _basis()
    nodes, cores = np.zeros(1), list[Array]()
    ys = [np.zeros(1)]  # from the right, as long as they are few
    for base in reversed(bases[1:]):
        if len(ys[-1]) * base >= min(_NODES, math.prod(bases[: len(bases) - len(ys)]) + 1):
            break
        ys.append(((np.arange(base)[:, None] + ys[-1]) / base).ravel())
    joint, known = len(bases) - len(ys), dict[int, Array]()
    for k, base in enumerate(bases):
        digits = np.arange(base)
        whole = np.exp(-2j * np.pi * (np.outer(digits, digits) % base) / base)
        if k > joint:
            y = ys[len(bases) - 1 - k]
            phase = whole[:, :, None] * np.exp(-2j * np.pi * np.outer(digits, y) / base)[:, None]
            cores.append(np.eye(base * len(y)).reshape(-1, 1, base, len(y)) * phase)
            continue
        if (interpolated := nodes is chebyshev) and k < joint and base in known:
            cores.append(known[base])
            continue
        u = (nodes[:, None] + digits) / base  # (left, frequency digit)
        phase = whole * np.exp(-2j * np.pi * np.outer(nodes, digits) / base)[:, None]
        if k == joint:
            onward = np.exp(-2j * np.pi * u[..., None] * ys[-1])
        elif u.size < _NODES:
            nodes, onward = u.ravel(), np.eye(u.size).reshape(*u.shape, -1)
        else:
            nodes = chebyshev
            onward = _lagrange(nodes, u) * np.exp(1j * np.pi * (nodes - u[..., None])) @ vectors
        core = phase[..., None] * onward[:, :, None]
        if interpolated:
            core = known[base] = np.tensordot(vectors.conj(), core, (0, 0))
        cores.append(core)
    return cores


def _lagrange(nodes: Array, points: Array) -> Array:
    """Each node's Lagrange polynomial at `points`."""
    own = np.eye(len(nodes), dtype=bool)
    ratios = (points[..., None, None] - nodes) / np.where(own, 1, nodes[:, None] - nodes)
    values: Array = np.where(own, 1, ratios).prod(-1)
    return values


def _by_matrix(layout: Layout, axis: Axis, inverted: bool, power: float) -> Lowered:
    """On a padded axis the phase has no low rank: gather its digits on one site, and multiply."""
    first, size = min(digit_places(layout)[digit][0] for digit in axis), axis.size
    others = [[d for d in site if d.axis != axis.name] for site in layout.sites]
    gathered = make_layout(layout.axes, [*others[:first], tuple(axis), *others[first:]])
    roots = np.exp((2j if inverted else -2j) * math.pi * np.arange(size) / size) * size**power
    matrix = np.zeros((1, padded_size(axis), padded_size(axis), 1), complex)
    matrix[0, :size, :size, 0] = roots[np.outer(np.arange(size), np.arange(size)) % size]
    cores = [
        from_numpy(matrix) if site == tuple(axis) else identity([d])[0].to(torch.complex128)
        for site, d in zip(gathered.sites, site_dims(gathered))
    ]
    there, back = moves(layout, gathered), moves(gathered, layout)
    return [*there, Apply.of(cores, lossless_only=True), *back], layout
