"""Convolutions."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..axes.axis import Axes, Axis, rename_axis
from ..axes.layout import Layout, digit_bases, named_axes, rename_axes
from ..axes.placement import place
from ..axes.resize import resize_axis
from ..axes.window import FEW_POINTS, step_residue
from ..backend.arrays import Array
from ..common.arguments import option
from ..common.errors import InputError, LayoutError
from ..factorizer.factorizer import in_range
from ..factorizer.predicate import Expression, Predicate, all_of, any_of, index
from ..ir.fusion import product_error
from ..ir.graph import Support
from ..ir.relation import old_and_new, relation, tap_name
from ..ir.steps.base import Lowered
from ..ir.weights import weigh_by_array, weigh_by_train
from ..stencils.rational import Exact, exact
from ..stencils.sums import StencilSum, add
from ..trains.state import State
from .computed import sample_of
from .gate import Context, Gate, Merged
from .inverse import invert_stencil
from .primitive import Primitive
from .values import (
    Held,
    axis_names,
    computed,
    hold_array,
    hold_train,
    per_axis,
    sources_of,
)

_MAX_MERGED_TAPS = 256  # larger kernels are not merged here, but left to operator fusion
_MOST_TAPS = 130  # each costs microseconds in exact arithmetic; the widest Derivative fits
_ENDS = {"same": "zero", "circular": "periodic", "reflect": "reflect"}  # the last is Derivative's


class CircularKernel(NamedTuple):
    """A circular convolution with constant taps."""

    names: tuple[str, ...]
    kernel: Array
    origin: tuple[int, ...]

    def over(self, names: tuple[str, ...]) -> "CircularKernel":
        """The same on more axes, in their order."""
        own = (*self.names, *[name for name in names if name not in self.names])
        kernel = self.kernel.reshape(self.kernel.shape + (1,) * (len(own) - len(self.names)))
        origins = dict(zip(self.names, self.origin))
        order = [own.index(name) for name in names]
        origin = tuple(origins.get(name, 0) for name in names)
        return CircularKernel(names, kernel.transpose(order), origin)


def _convolve(first: Array, second: Array) -> tuple[Array, float] | None:
    """The full convolution and its rounding error, unless it is too large to be worth merging."""
    shape = [a + b - 1 for a, b in zip(first.shape, second.shape)]
    if math.prod(shape) > max(_MAX_MERGED_TAPS, first.size, second.size):
        return None
    small, large = sorted((first, second), key=np.size)
    terms = float(abs(small).max()) * float(abs(large).max())
    if not 1e-150 < terms < 1e150:
        return None
    if first.ndim == 1:
        result = np.convolve(first, second)
    else:
        result = np.zeros(shape, np.result_type(first, second))
        for at in np.ndindex(small.shape):
            result[tuple(slice(k, k + n) for k, n in zip(at, large.shape))] += small[at] * large
    moved = small.size == 1 and small.item() == 1
    return result, 0.0 if moved else product_error([first, second], result, np.array(terms))


class Circulant(Primitive):
    """A gate that may be a circular convolution; those merge by convolving their kernels."""

    def _kernel_(self) -> CircularKernel | None:
        raise NotImplementedError

    def inverse(self) -> Gate:
        """The exact inverse, for constant taps on one axis and an output of the input's size.

        Raises:
            QTTError: For any other convolution; or, on compiling, if this one is singular.

        Example:
            >>> blur = qtt.Convolve("x", [1, 4, 1], mode="circular")
            >>> blur.inverse()([6, 6, 6, 6]).round(decimals=9).tolist()
            [1.0, 1.0, 1.0, 1.0]
        """
        if (found := invert_stencil(self)) is None:
            self._no_inverse("that needs constant taps on one axis, and mode 'same' or 'circular'")
        return found

    def _invert_(self, whole: Gate) -> Gate | None:
        return invert_stencil(whole)

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        first, second = self._kernel_(), later._kernel_() if isinstance(later, Circulant) else None
        if not first or not second:
            return None
        names = max(first.names, second.names, key=len)
        if not {*first.names, *second.names} <= set(names):
            return None
        first, second = first.over(names), second.over(names)
        if (both := _convolve(first.kernel, second.kernel)) is None:
            return None
        origin = [a + b for a, b in zip(first.origin, second.origin)]
        return Convolve(names, both[0], "circular", origin=origin), both[1]


class Convolve(Circulant):
    """`scipy.signal.convolve(a, kernel, mode)[::stride]`.

    Args:
        axes: The name of an axis, or several names.
        kernel: An array, an `nn.Parameter` or a `State`, with one dimension for each of `axes`;
            or a function that gives it at every run.
        mode: SciPy's "full", "same" or "valid"; or "circular", which is
            `b[i] = sum(kernel[m] * a[(i + origin - m) % N])`.
        stride: The step between the outputs that are kept: one int, or one for each axis.
        dilation: The step between the kernel's taps, likewise.
        origin: For "circular" and "same", the tap that lies over the output point. By default it
            is `(K - 1) // 2`, for a dilated kernel of length K.

    Raises:
        QTTError: If `kernel` does not match `axes` or is not finite, or `mode` is unknown.

    Example:
        >>> qtt.Convolve("x", [1, 10])([1, 2, 3]).round().tolist()
        [1.0, 12.0, 23.0, 30.0]
    """

    axes: tuple[str, ...]
    kernel: Held
    mode: str
    stride: tuple[int, ...]
    dilation: tuple[int, ...]
    origin: tuple[int, ...] | None

    def __init__(
        self,
        axes: str | Iterable[str],
        kernel: Any,
        mode: str = "full",
        stride: int | Sequence[int] = 1,
        dilation: int | Sequence[int] = 1,
        origin: int | Sequence[int] | None = None,
    ) -> None:
        names, what = axis_names(axes, "Convolve"), "Convolve: kernel"
        kernel = computed(kernel, what)
        held = (hold_train if isinstance(sample_of(kernel), State) else hold_array)(kernel, what)
        if len(held.shape) != len(names):
            raise LayoutError(
                f"Convolve: expected a kernel with {len(names)} dimension(s), one for each of "
                f"{names}, got shape {tuple(held.shape)}"
            )
        mode = option(mode, "Convolve: mode", ("full", "same", "valid", "circular"))
        if origin is not None and mode in ("full", "valid"):
            raise InputError(f"Convolve: origin needs mode 'same' or 'circular', got {mode!r}")
        self._set(
            axes=names,
            kernel=held,
            mode=mode,
            stride=per_axis(stride, len(names), "Convolve: stride", 1),
            dilation=per_axis(dilation, len(names), "Convolve: dilation", 1),
            origin=None if origin is None else per_axis(origin, len(names), "Convolve: origin"),
        )

    @classmethod
    def _with_ends_(cls, axis: str, taps: Sequence[float], boundary: str) -> "Convolve":
        gate = object.__new__(cls)
        mode = next(mode for mode, ends in _ENDS.items() if ends == boundary)
        vars(gate).update(vars(cls(axis, taps)), mode=mode)
        return gate

    def _support_(self, axes: Axes | None = None) -> Support:
        circular = self.mode == "circular" and max(self.stride) == 1
        return Support(self.axes, family="circulant" * circular)

    def _spans(self) -> list[int]:
        return [(k - 1) * gap + 1 for k, gap in zip(self.kernel.shape, self.dilation)]

    def _origins(self) -> tuple[int, ...]:
        return self.origin or tuple((span - 1) // 2 for span in self._spans())

    def _taps(self) -> Array | None:
        """The kernel, if it is a constant array that can be merged as it is."""
        simple = max(self.stride + self.dilation) == 1
        return self.kernel if simple and isinstance(self.kernel, np.ndarray) else None

    def _kernel_(self) -> CircularKernel | None:
        taps = self._taps() if self.mode == "circular" else None
        return None if taps is None else CircularKernel(self.axes, taps, self._origins())

    def _stencils_(self, sizes: Mapping[str, int]) -> StencilSum | None:
        kernel = self.kernel
        ends = _ENDS.get(self.mode, "zero" * (max(kernel.shape) == 1))  # one tap is a factor
        if not ends or max(self.stride) > 1 or not isinstance(kernel, np.ndarray):
            return None
        if np.count_nonzero(kernel) > _MOST_TAPS:
            return None
        taps: list[dict[int, Exact]] = [{} for _ in self.axes]
        for at in np.argwhere(kernel).tolist():
            offsets = [o - m * gap for o, m, gap in zip(self._origins(), at, self.dilation)]
            k, *others = [k for k, offset in enumerate(offsets) if offset] or [0]
            if others:  # only a kernel in the shape of a cross is a sum over axes
                return None
            taps[k][offsets[k]] = exact(kernel[tuple(at)].item())
        parts = [StencilSum.of(name, sizes[name], own, ends) for name, own in zip(self.axes, taps)]
        return add([1] * len(parts), parts)

    def _merge_earlier_(self, earlier: Gate, axes: Axes) -> Merged:
        """A cyclic shift only moves the origin, whatever the kernel."""
        shift = earlier._kernel_() if isinstance(earlier, Circulant) else None
        if not (shift and self._support_().family and {*shift.names} <= {*self.axes}):
            return None
        if shift.kernel.size > 1 or shift.kernel.dtype.kind == "c" or shift.kernel.item() != 1:
            return None
        by = shift.over(self.axes).origin
        return self._with(origin=tuple(a + b for a, b in zip(self._origins(), by))), 0.0

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        if not (isinstance(later, Convolve) and self.mode == later.mode == "full"):
            return super()._merge_(later, axes) or self._merge_earlier_(later, axes)
        first, second = self._taps(), later._taps()
        if first is None or second is None or self.axes != later.axes:
            return None
        both = _convolve(first, second)
        return both and (Convolve(self.axes, both[0]), both[1])

    def _windows(self, axes: Axes) -> list[tuple[int, int]]:
        """For each axis, where the output starts in the full convolution, and its size."""
        sizes, spans = [self._axis(axes, name).size for name in self.axes], self._spans()
        if self.mode == "full":
            return [(0, n + k - 1) for n, k in zip(sizes, spans)]
        if self.mode != "valid":
            return list(zip(self._origins(), sizes))
        if {n > k for n, k in zip(sizes, spans) if n != k} == {True, False}:
            raise LayoutError(
                "Convolve: mode 'valid' needs the array or the kernel to be at least as large as "
                f"the other on every axis, got shapes {tuple(sizes)} and {tuple(spans)}"
            )
        return [(min(n, k) - 1, abs(n - k) + 1) for n, k in zip(sizes, spans)]

    def _out_axes_(self, axes: Axes) -> Axes:
        windows = zip(self.axes, self._windows(axes), self.stride)
        return {
            **axes,
            **{n: resize_axis(axes[n], -(-size // s), s) for n, (_, size), s in windows},
        }

    def _rule(self, axis: Axis, tap: Axis, start: int, stride: int, dilation: int) -> Predicate:
        (i, j), m = old_and_new(axis.name), index(tap.name)

        def reads(offset: Expression | int) -> Predicate:
            gap = stride * j + start - dilation * offset - i
            if self.mode == "reflect":
                return (gap % (2 * axis.size) == 0) | ((gap + 2 * i + 1) % (2 * axis.size) == 0)
            return (gap % axis.size if self.mode == "circular" else gap) == 0

        # With few taps and an awkward dilation, each tap is written as a shift of its own.
        if tap.size <= FEW_POINTS < step_residue(axis, dilation):
            return any_of(reads(k) & (m == k) for k in range(tap.size))
        return reads(m)

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        axes, kernel = named_axes(layout), sample_of(self.kernel)
        out, rules, outputs, taps = self._out_axes_(axes), [], [], []
        for k, (name, (start, _)) in enumerate(zip(self.axes, self._windows(axes))):
            if isinstance(kernel, State):
                tap = kernel.layout.axes[k]
            else:
                tap = resize_axis(axes[name], kernel.shape[k], self.dilation[k])
            tap = rename_axis(tap, tap_name(name))
            rules.append(self._rule(axes[name], tap, start, self.stride[k], self.dilation[k]))
            outputs.append(place(layout, name, out[name], self.stride[k]))
            taps.append(place(layout, name, tap, self.dilation[k]))
        legs = [placed.axis for placed in taps]
        if isinstance(kernel, State):  # its padding may hold the error of some truncation
            rules.append(in_range(legs))
        structure = relation(
            layout, context.rank_limit, all_of(rules), self.axes, tuple(outputs), tuple(taps)
        )
        if not isinstance(kernel, State):
            return [weigh_by_array(structure, legs, self.kernel)], structure.layout
        own = rename_axes(kernel.layout, {a.name: b.name for a, b in zip(kernel.layout.axes, legs)})
        step = weigh_by_train(structure, sources_of(self.kernel), own.sites, digit_bases(own))
        return [step], structure.layout

    def _label_(self) -> str:
        shape = "x".join(map(str, self.kernel.shape))
        return f"Convolve({shape})" if len(shape) < 14 else "Convolve"
