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
from torch import Tensor

from ..axes.axis import Axes, Axis, is_padded, padded_size
from ..axes.layout import Layout, digit_places, make_layout, named_axes, relabel, site_dims
from ..axes.placement import sort_digits
from ..backend.arrays import Array, from_numpy
from ..common.arguments import option
from ..common.errors import LimitError
from ..common.settings import check_limit
from ..ir.graph import Support
from ..ir.relation import primed_digit
from ..ir.route import moves
from ..ir.steps.apply import Apply
from ..ir.steps.base import Lowered, Step
from ..ir.weights import both_sides, matrix_structure, weigh_by_train
from ..tt.compress.exact import independent, sweep_both_ways
from ..tt.operators import identity
from .gate import Circuit, Context, Gate, Merged
from .primitive import Primitive
from .values import axis_names

_NODES = 16  # the centred phase turns by at most π, which this many resolve to 1e-15
_LARGEST_PADDED = 4096
_POWERS = {"backward": 0.0, "ortho": -0.5, "forward": -1.0}


class Fourier(Primitive):
    """`np.fft.fftn` over `axes`, with NumPy's `norm`. A padded axis may have up to 4096 points."""

    axes: tuple[str, ...]
    norm: str

    def __init__(self, axes: str | Iterable[str], norm: str = "ortho") -> None:
        self._set(
            axes=axis_names(axes, "Fourier"), norm=option(norm, "Fourier: norm", list(_POWERS))
        )

    def inverse(self) -> Gate:
        """`np.fft.ifftn`, with the same `norm`."""
        return self._with(_inverted=not self._inverted)

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support(self.axes)

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        return (Circuit(), 0.0) if later == self.inverse() else None

    def _out_axes_(self, axes: Axes) -> Axes:
        return {**axes, **{name: _spectral(self._axis(axes, name)) for name in self.axes}}

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        power = -1 - _POWERS[self.norm] if self._inverted else _POWERS[self.norm]
        steps: list[Step] = []
        for name in self.axes:
            axis = named_axes(layout)[name]
            if is_padded(axis):
                found, layout = _by_matrix(layout, axis, self._inverted, power)
            else:
                found, layout = _by_interpolation(
                    layout, axis, self._inverted, power, context.rank_limit
                )
            steps += found
        return steps, layout

    def _label_(self) -> str:
        return "Fourier⁻¹" if self._inverted else "Fourier"


def _spectral(axis: Axis) -> Axis:
    if not is_padded(axis):
        return Axis(axis.name, bases=axis.bases[::-1])
    if axis.size > _LARGEST_PADDED:
        below, above = _smooth_neighbours(axis.size)
        cure = (
            f"Reorder it to Axis({axis.name!r}, {axis.size}), which is not."
            if below == above
            else f"The nearest sizes that work are {below} and {above}: "
            "Slice or Pad to one, then Reorder to a new Axis of that size."
        )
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
    layout: Layout, axis: Axis, inverted: bool, power: float, limit: int
) -> Lowered:
    inner = [1, *[_NODES] * (len(axis.bases) - 1), 1]
    largest = max(a * base**2 * b for a, base, b in zip(inner, axis.bases, inner[1:]))
    cure = "Reorder the axis to smaller bases"
    check_limit("dense_limit", 16 * largest, "building it needs {} entries", cure)
    ordered, new = sort_digits(layout, [axis.name]), _spectral(axis)
    axes = [new if other == axis else other for other in layout.axes]
    result = relabel(ordered, axes, dict(zip(axis, reversed(tuple(new)))))
    cores = [
        (c.conj().resolve_conj() if inverted else c) * b**power
        for c, b in zip(_cores(axis.bases), axis.bases)
    ]
    legs = [(primed_digit(digit), digit) for digit in axis]
    step = weigh_by_train(
        matrix_structure(ordered, set(axis), result, limit), cores, legs, both_sides(ordered)
    )
    return [*moves(layout, ordered), step], result


@functools.lru_cache(maxsize=16)
def _cores(bases: tuple[int, ...]) -> list[Tensor]:
    """Cores `(left, frequency digit * input digit, right)`.

    With u the frequency digits so far as a fraction in [0, 1), an input digit j adds the phase
    j * u, and the later digits add u * y for some y in [0, 1). The bond carries u: exactly while it
    has few values, then by interpolation at Chebyshev nodes.
    """
    chebyshev = (1 - np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)) / 2
    nodes, cores = np.zeros(1), []
    for k, base in enumerate(bases, 1):
        u = (nodes[:, None] + np.arange(base)) / base  # (left, frequency digit)
        whole = np.outer(np.arange(base), np.arange(base)) % base
        phase = np.exp(-2j * np.pi * (nodes[:, None, None] * np.arange(base) + whole) / base)
        if k == len(bases):
            onward = np.ones((*u.shape, 1), complex)
        elif u.size <= _NODES:
            nodes, onward = u.ravel(), np.eye(u.size, dtype=complex).reshape(*u.shape, -1)
        else:
            nodes = chebyshev
            onward = _lagrange(nodes, u) * np.exp(1j * np.pi * (nodes - u[..., None]))
        cores.append((phase[..., None] * onward[:, :, None]).reshape(len(u), base * base, -1))
    with torch.inference_mode(False):
        return [from_numpy(core) for core in sweep_both_ways(cores, independent, 1e-15)]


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
