"""The ways to make a state from arrays, functions and formulas."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Self

from ...axes.axis import Axis
from ...axes.layout import Layout, as_layout
from ...backend.inputs import as_number
from ...backend.precision import full_precision
from ...backend.threads import one_host_thread
from ...cross.interpolate import cross_interpolate
from ...tt.train import Train
from ..base import StateBase
from . import analytic, inputs
from .frequencies import frequencies

Domain = Mapping[str, tuple[float, float]] | None


class Constructors(StateBase):
    """All but `from_dense` and `from_function` are exact."""

    @classmethod
    @full_precision
    def from_dense(
        cls,
        array: Any,
        layout: Layout | Axis | None = None,
        tol: float | None = None,
        max_rank: int | None = None,
    ) -> Self:
        """Compress an array that fits in memory.

        Args:
            array: A tensor, NumPy array or nested list. One more leading dimension than the
                layout has makes a batch.
            layout: By default the axes are called x, y, z, x3, x4 and so on, and are interleaved.
            tol: The relative 2-norm error allowed; by default 1e-10, or 1e-5 in single precision.
            max_rank: A cap on the ranks.

        Returns:
            A state with a tensor's device and precision, or else in double precision.

        Raises:
            QTTError: If the array is empty, holds NaN or inf, or does not fit the layout.

        Example:
            >>> qtt.State.from_dense(torch.arange(16.0).double()).ranks
            (2, 2, 2)
        """
        return cls._new(*inputs.from_dense(array, layout, tol, max_rank))

    @classmethod
    @full_precision
    def from_function(
        cls,
        f: Callable[..., Any],
        layout: Layout | Axis,
        domain: Domain = None,
        tol: float | None = None,
        max_rank: int | None = None,
        pivots: Iterable[Any] | None = None,
    ) -> Self:
        """By cross interpolation, from few samples of `f`. It is not differentiable.

        Args:
            f: Gets one 1-D tensor for each axis, and returns one value for each point.
            layout: The axes and the order of their digits.
            domain: A half-open interval for some axes, by name. `f` gets coordinates on those
                axes, and int64 indices on the others.
            tol: The relative 2-norm error allowed.
            max_rank: A cap on the ranks.
            pivots: Index tuples of narrow features, which samples might miss altogether.

        Returns:
            A state whose `error` is measured on fresh samples.

        Raises:
            QTTError: If `f` is NaN or infinite at a point, or does not compress.

        Example:
            >>> s = qtt.State.from_function(torch.sqrt, qtt.Axis("x", 2**30), {"x": (1, 7)})
            >>> round(float(s[2**29]), 6)
            2.0
        """
        where = as_layout(layout, "State.from_function")
        with one_host_thread:
            return cls._new(cross_interpolate(f, where, domain, tol, max_rank, pivots), where)

    @classmethod
    def full(cls, layout: Layout | Axis, value: Any) -> Self:
        """A constant.

        Args:
            layout: The axes and the order of their digits.
            value: A number. A tensor gives its dtype and device.

        Returns:
            A state that is `value` everywhere.

        Raises:
            QTTError: If `value` is not one finite number.

        Example:
            >>> float(qtt.State.full(qtt.Axis("x", 1024), 0.5).sum())
            512.0
        """
        where = as_layout(layout, "State.full")
        return cls._new(Train(inputs.full(where, as_number(value, "State.full: value"))), where)

    @classmethod
    def delta(cls, layout: Layout | Axis, index: Any) -> Self:
        """A single spike.

        Args:
            layout: The axes and the order of their digits.
            index: An int for each axis.

        Returns:
            A state of rank 1 that is one at `index` and zero elsewhere.

        Raises:
            QTTError: If `index` is out of bounds.

        Example:
            >>> qtt.State.delta(qtt.Axis("x", 4), 1).to_dense().tolist()
            [0.0, 1.0, 0.0, 0.0]
        """
        where = as_layout(layout, "State.delta")
        return cls._new(Train(inputs.delta(where, index)), where)

    @classmethod
    def exp(
        cls, layout: Layout | Axis, rate: Any = 1.0, offset: Any = 0.0, domain: Domain = None
    ) -> Self:
        """`exp(rate * x + offset)`.

        Args:
            layout: The axes and the order of their digits.
            rate: A real or complex number. With several axes, one for each, in order or by name.
            offset: A real or complex number.
            domain: A half-open interval for some axes, by name. On those x is the coordinate,
                and on the others the index.

        Returns:
            A state of rank 1, apart from any padding.

        Raises:
            QTTError: If the rates or the domain do not fit the axes.

        Example:
            >>> round(float(qtt.State.exp(qtt.Axis("x", 8), -0.5)[2]), 6)
            0.367879
        """
        where = as_layout(layout, "State.exp")
        return cls._new(Train(analytic.exponential(where, rate, offset, domain)), where)

    @classmethod
    def sin(
        cls, layout: Layout | Axis, frequency: Any = 1.0, phase: Any = 0.0, domain: Domain = None
    ) -> Self:
        """`sin(frequency * x + phase)`.

        Args:
            layout: The axes and the order of their digits.
            frequency: A number. With several axes, one for each, in order or by name.
            phase: A number.
            domain: As for `exp`.

        Returns:
            A state of rank 2, apart from any padding.

        Raises:
            QTTError: If the frequencies or the domain do not fit the axes.

        Example:
            >>> round(float(qtt.State.sin(qtt.Axis("x", 8), 0.5)[2]), 6)
            0.841471
        """
        where = as_layout(layout, "State.sin")
        return cls._new(Train(analytic.wave(where, frequency, phase, domain, "sin")), where)

    @classmethod
    def cos(
        cls, layout: Layout | Axis, frequency: Any = 1.0, phase: Any = 0.0, domain: Domain = None
    ) -> Self:
        """`cos(frequency * x + phase)`.

        Args:
            layout: The axes and the order of their digits.
            frequency: A number. With several axes, one for each, in order or by name.
            phase: A number.
            domain: As for `exp`.

        Returns:
            A state of rank 2, apart from any padding.

        Raises:
            QTTError: If the frequencies or the domain do not fit the axes.

        Example:
            >>> round(float(qtt.State.cos(qtt.Axis("x", 8), 0.5)[2]), 6)
            0.540302
        """
        where = as_layout(layout, "State.cos")
        return cls._new(Train(analytic.wave(where, frequency, phase, domain, "cos")), where)

    @classmethod
    def polynomial(cls, layout: Layout | Axis, coefficients: Any, domain: Domain = None) -> Self:
        """`sum(coefficients[k] * x**k)`.

        Args:
            layout: The axes and the order of their digits.
            coefficients: From the constant term up, with one dimension of powers for each axis.
            domain: As for `exp`.

        Returns:
            A state whose rank on one axis is at most the degree plus one, apart from any padding.

        Raises:
            QTTError: If the coefficients or the domain do not fit the axes.

        Example:
            >>> round(float(qtt.State.polynomial(qtt.Axis("x", 8), [1, 0, 2])[3]), 6)
            19.0
        """
        where = as_layout(layout, "State.polynomial")
        return cls._new(Train(analytic.polynomial(where, coefficients, domain)), where)

    @classmethod
    def fftfreq(cls, axis: Axis, spacing: Any = 1.0) -> Self:
        """`np.fft.fftfreq`: the frequency at each point of a Fourier transform's result.

        Args:
            axis: The axis that is transformed.
            spacing: The distance between its points.

        Returns:
            A real state on `axis`, in cycles per unit of length.

        Raises:
            QTTError: If `spacing` is zero or not a real number.

        Example:
            >>> qtt.State.fftfreq(qtt.Axis("x", 4), 0.25).to_dense().tolist()
            [0.0, 1.0, -2.0, -1.0]
        """
        return cls._new(Train(frequencies(axis, spacing)), Layout.serial(axis))
