"""The periodic discrete wavelet transform."""

import math
from collections.abc import Iterable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pywt

from ..axes.axis import Axes, Axis, is_padded, rename_axis
from ..axes.layout import Layout, named_axes, relabel, site_dims
from ..axes.placement import place
from ..axes.resize import resize_axis
from ..axes.window import Window
from ..backend.arrays import Array, from_numpy, to_numpy
from ..common.arguments import integer, option
from ..common.errors import InputError, LayoutError
from ..factorizer.predicate import all_of, index
from ..ir.relation import old_and_new, on_axis, tap_name
from ..ir.route import route
from ..ir.steps.apply import Apply
from ..ir.steps.base import Lowered, Step, adjoint
from ..ir.steps.branches import Branches
from ..ir.steps.oversized import overflow
from ..ir.weights import weigh_by_array
from ..trains.shaping.slicing import slicing
from .gate import Circuit, Context, Gate, Merged
from .primitive import OnAxes
from .values import Held, axis_names, hold_array, key_of

_BANK_TOL = 1e-10  # PyWavelets' tables are good to about 1e-11
_MAX_GROWTH_BITS = 8  # if levels differ more in size, lossy compression harms the small ones
_IDLE = 2  # the band of points that a deeper level leaves alone


class Wavelet(OnAxes):
    """`pywt.wavedecn(a, wavelet, mode="periodization", level=levels, axes=axes)`.

    Args:
        axes: The name of an axis, or several names.
        wavelet: A PyWavelets name or object, or low-pass taps `c` whose high-pass is
            `(-1)**m * c[-1 - m]`.
        levels: How many times the approximation is split.
        order: With "interleaved", coefficients stay in place: the approximation is
            `b[::2**levels]` and the level-l detail `b[2**(l - 1)::2**l]`. "blocks" is the order of
            `pywt.coeffs_to_array`.
        align: "center" is PyWavelets' convention. "start" begins row i's taps at column 2i.

    Raises:
        QTTError: If an option is unknown; or, on compiling, if `2**levels` does not divide a size.

    Example:
        >>> qtt.Wavelet("x", "haar", levels=2)([4, 2, 1, 1]).abs().round(decimals=3).tolist()
        [4.0, 1.414, 2.0, 0.0]
    """

    wavelet: Any
    levels: int
    order: str
    align: str
    _bank: Array | None  # (analysis or synthesis, band, tap), for correlation

    def __init__(
        self,
        axes: str | Iterable[str],
        wavelet: Any,
        levels: int = 1,
        order: str = "interleaved",
        align: str = "center",
    ) -> None:
        held, bank = _filters(wavelet)
        self._set(
            axes=axis_names(axes, "Wavelet"),
            wavelet=held,
            levels=integer(levels, "Wavelet: levels", 0),
            order=option(order, "Wavelet: order", ("interleaved", "blocks")),
            align=option(align, "Wavelet: align", ("center", "start")),
            _bank=bank,
        )

    def inverse(self) -> Gate:
        """The reconstruction, as by `pywt.waverecn`.

        Raises:
            QTTError: If taps given as numbers are not orthonormal, or are being trained.

        Example:
            >>> qtt.Wavelet("x", "haar", levels=2).inverse()([2, 0, 0, 0]).round().tolist()
            [1.0, 1.0, 1.0, 1.0]
        """
        if self._bank is None:
            self._no_inverse("its taps are being trained. Use program.adjoint()")
        if isinstance(self.wavelet, np.ndarray) and _reconstruction_error(self._bank) > _BANK_TOL:
            self._no_inverse(f"its taps are not orthonormal to {_BANK_TOL:g}")
        return self._with(_inverted=not self._inverted)

    def _key_(self) -> Any:
        taps = self.wavelet if self._bank is None else self._bank
        return key_of([self.axes, taps, self.levels, self.order, self.align, self._inverted])

    def _is_identity_(self, axes: Axes) -> bool:
        return not self.levels

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        if self._bank is None or later != self._with(_inverted=not self._inverted):
            return None
        if (error := _reconstruction_error(self._bank)) > _BANK_TOL:
            return None
        # Every level and axis makes the same error on the approximation, so errors add linearly.
        return Circuit(), error * self.levels * len(self.axes)

    def _out_axes_(self, axes: Axes) -> Axes:
        for name in self.axes:
            size = self._axis(axes, name).size
            if self.levels >= size.bit_length() or size % 2**self.levels:
                raise LayoutError(
                    f"Wavelet: {self.levels} level(s) need a size divisible by 2**{self.levels}, "
                    f"but axis {name!r} has size {size}. Pad it first, or use fewer levels."
                )
        return axes

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        axes = [named_axes(layout)[name] for name in self.axes]
        blocks = self.order == "blocks" and self.levels > 0
        if blocks and self.levels == 1 and all(a.bases[0] == 2 and not is_padded(a) for a in axes):
            return self._halves(layout, axes, context.rank_limit)
        steps = self._levels(layout, axes, context.rank_limit)
        sorting = [self._sorting(layout, context.rank_limit)] if blocks else []
        return adjoint(sorting) + steps[::-1] if self._inverted else steps + sorting, layout

    def _levels(self, layout: Layout, axes: list[Axis], limit: int) -> list[Step]:
        """Every level along every axis, in place."""
        dyadic = set(axes[0].bases) == {2} and not is_padded(axes[0])
        alike = dyadic and layout.sites == tuple([(digit,) for digit in axes[0]])
        uneven = False
        if self.levels > 1 and self._bank is not None:
            growth = _growth(self._bank[int(self._inverted), 0], self.levels)
            uneven = abs(growth) * len(axes) > _MAX_GROWTH_BITS
        steps: list[Step] = []
        for k in range(self.levels):
            if overflow(steps[-len(axes) :], limit):
                break
            if k > 1 and alike and isinstance(last := steps[-1], Apply):
                steps.append(_deeper(last))
            else:
                steps += [self._level(layout, limit, axis, 2**k, uneven)[0] for axis in axes]
        return steps

    def _halves(self, layout: Layout, axes: list[Axis], limit: int) -> Lowered:
        """One level in blocks: the band digit stays at the low end, but is read as the first."""
        steps = []
        for axis in axes:
            turned = Axis(axis.name, bases=(*axis.bases[1:], 2))
            pairs = list(zip((*tuple(axis)[1:], axis[0]), turned))
            if self._inverted:
                layout = relabel(
                    layout, {**named_axes(layout), axis.name: turned}.values(), dict(pairs)
                )
            step, layout = self._level(layout, limit, axis if self._inverted else turned, 1)
            if not self._inverted:
                named = {**named_axes(layout), axis.name: axis}
                layout = relabel(layout, named.values(), {b: a for a, b in pairs})
            steps.append(step)
        return steps, layout

    def _level(
        self, layout: Layout, limit: int, new: Axis, gap: int, uneven: bool = False
    ) -> tuple[Step, Layout]:
        """One level along one axis, on the points `gap` apart that hold the approximation."""
        name, (source, picks, signs) = new.name, self._table(idle=gap > 1)
        band = Axis(tap_name(name, "band"), bases=[len(picks)])
        tap = rename_axis(
            resize_axis(named_axes(layout)[name], picks.shape[1], gap), tap_name(name)
        )
        point, coefficient = old_and_new(name)[:: -1 if self._inverted else 1]
        b, m = index(band.name), index(tap.name)
        offset = (tap.size - 1) // 2 if self.align == "center" else 0
        others = all_of(index(other) % gap == 0 for other in self.axes if other != name and gap > 1)
        rule = others & (coefficient % (2 * gap) == gap * b)
        rule &= (coefficient + gap * (m - offset - b) - point) % new.size == 0
        if gap > 1:
            rule |= (
                ~(others & (point % gap == 0)) & (point == coefficient) & (b == _IDLE) & (m == 0)
            )
        taps = (place(layout, name, band, gap), place(layout, name, tap, gap))
        structure = on_axis(layout, limit, name, rule, new, 1, taps)
        step = weigh_by_array(structure, [band, tap], source, (picks, signs), lossless_only=uneven)
        return step, structure.layout

    def _table(self, idle: bool) -> tuple[Held, Array, Array]:
        """The taps' source, and for each band and tap the entry taken from it and its sign."""
        if self._bank is None:
            source, m = self.wavelet, np.arange(len(self.wavelet))
            picks, signs = np.stack([m, m[::-1]]), np.stack([m**0, (-1) ** m])
        else:
            source = self._bank[1].conj() if self._inverted else self._bank[0]
            picks, signs = np.arange(source.size).reshape(2, -1), np.ones(source.shape, np.int64)
        if idle:
            picks, signs = np.vstack([picks, -(picks[:1] ** 0)]), np.vstack([signs, picks[:1] == 0])
        return source, picks, signs

    def _sorting(self, layout: Layout, limit: int) -> Step:
        """From interleaved order to blocks, which as one operator has exponential rank."""
        branches = []
        for level in range(1, self.levels + 1):
            for details in product((0, 1), repeat=len(self.axes)):
                if any(details) or level == self.levels:
                    spread, packed = {}, {}
                    for name, detail in zip(self.axes, details):
                        size = named_axes(layout)[name].size >> level
                        spread[name] = Window(
                            detail << level >> 1, 2**level if size > 1 else 1, size
                        )
                        packed[name] = Window(detail * size, 1, size)
                    (take, band), (block, target) = (
                        slicing(layout, w, limit) for w in (spread, packed)
                    )
                    branches.append([*take, *route(band, target, limit), *adjoint(block)])
        return Branches(branches, site_dims(layout), site_dims(layout))

    def _label_(self) -> str:
        name = self.wavelet if isinstance(self.wavelet, str) else "taps"
        return f"Wavelet{'^-1' * self._inverted}({name}, {self.levels})"


def _deeper(level: Apply) -> Apply:
    """The next level, from one that leaves odd points alone, on a train of one axis's bits.

    It is the same operator one digit higher: folded onto half the period, with a new lowest digit.
    """
    top, second, *middle, last = level.cores
    first = np.tensordot(to_numpy(top)[:, 0].sum(1), to_numpy(second), 1)
    active = to_numpy(last)
    idle = active[:, 1:, 1:] * np.eye(2)[:, :, None]
    lowest = np.zeros((2, 2, 2, 1), active.dtype)
    lowest[0, 0, 0] = lowest[1, 1, 1] = 1
    both = np.concatenate([active, idle], 3)
    cores = [from_numpy(first), *middle, from_numpy(both), from_numpy(lowest)]
    return replace(level, cores=cores).changed(rough_norm=level.rough_norm)


def _growth(low: Array, levels: int) -> float:
    """log2 of the norm of the deepest level's low-pass filter; near 0 for a stable wavelet."""
    if not (size := np.abs(low).max()):
        return 0.0
    # The autocorrelation of the cascade, whose middle entry is its squared norm.
    step, cascade, bits = np.correlate(low / size, low / size, "full"), np.ones(1), 0.0
    for _ in range(levels):
        longer = np.convolve(cascade, step)
        middle = len(longer) // 2
        cascade = longer[middle % 2 :: 2] / longer[middle]
        bits += math.log2(abs(longer[middle])) / 2 + math.log2(size)
    return bits


def _filters(wavelet: Any) -> tuple[Any, Array | None]:
    """What the gate keeps of its argument, and the filter bank unless the taps are trained."""
    if isinstance(wavelet, str):
        if wavelet.lower() not in pywt.wavelist(kind="discrete"):
            raise InputError(
                "Wavelet: expected a discrete wavelet such as 'haar', 'db4' or 'bior2.2' "
                f"(see pywt.wavelist), got {wavelet!r}"
            )
        wavelet = pywt.Wavelet(wavelet.lower())
    if hasattr(wavelet, "filter_bank"):
        filters = np.asarray(hold_array(wavelet.filter_bank, "Wavelet: the filter bank"))
        name = getattr(wavelet, "name", "")
        usual = name in pywt.wavelist(kind="discrete") and np.array_equal(
            pywt.Wavelet(name).filter_bank, filters
        )
        return name if usual else _Bank(filters), np.stack([filters[:2, ::-1], filters[2:]])
    taps = hold_array(wavelet, "Wavelet: taps")
    if taps.ndim != 1:
        raise InputError(
            f"Wavelet: expected a 1-D list of low-pass taps, got shape {tuple(taps.shape)}"
        )
    if not isinstance(taps, np.ndarray):
        return taps, None
    pair = np.stack([taps, (-1) ** np.arange(len(taps)) * taps[::-1]])
    return taps, np.stack([pair, pair])


class _Bank:
    """The filters of a custom PyWavelets object."""

    def __init__(self, filters: Array) -> None:
        self.filter_bank = filters

    def __repr__(self) -> str:
        return f"pywt.Wavelet(filter_bank={self.filter_bank.tolist()})"


def _reconstruction_error(bank: Array) -> float:
    """How far analysis is from undoing synthesis, relative to a signal's norm."""
    length, misses = bank.shape[2], np.zeros((2, 2))
    for a, b in product((0, 1), repeat=2):
        overlaps = np.correlate(bank[0, a], bank[1, b], "full")
        overlaps[length - 1] -= a == b
        misses[a, b] = np.linalg.norm(overlaps[(length - 1) % 2 :: 2])
    return float(np.linalg.norm(misses, 2))
