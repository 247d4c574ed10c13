"""The frequencies of a discrete Fourier transform."""

import math
import numbers
from fractions import Fraction
from typing import Any

import numpy as np
from torch import Tensor

from ...axes.axis import Axis, digit_weights
from ...axes.layout import Layout
from ...backend.arrays import from_numpy, is_tracked
from ...common.arguments import real
from ...common.errors import InputError, InputTypeError
from ...factorizer.predicate import index
from ...ir.masks import indicator
from ...tt.algebra import apply_mask, direct_sum
from ...tt.compress.exact import compress_exact
from ...tt.train import Train

_WHAT = "State.fftfreq"


def frequencies(axis: Any, spacing: Any) -> list[Tensor]:
    """The cores of `np.fft.fftfreq`, in which no sum cancels: spectra are largest near zero."""
    if not isinstance(axis, Axis):
        raise InputTypeError(f"{_WHAT}: expected an Axis such as Axis('x', 1024), got {axis!r}")
    if isinstance(spacing, Tensor) and is_tracked([spacing]):
        raise InputTypeError(f"{_WHAT}: spacing tracks gradients, which would be lost. Detach it.")
    exact = isinstance(spacing, numbers.Rational)
    step = Fraction(spacing if exact else real(spacing, f"{_WHAT}: spacing"))
    if abs(step) < Fraction(1, 2**1023):
        raise InputError(f"{_WHAT}: spacing must not be zero or tiny, got {spacing!r:.40}")
    unit, layout, i = 1 / (step * axis.size), Layout.serial(axis), index(axis.name)
    half = (axis.size + 1) // 2
    parts = [apply_mask(indicator(i < half, layout, False), _ramp(axis, 0, 0, unit))]
    if half < axis.size:
        negative = indicator((i >= half) & (i < axis.size), layout, False)
        parts.append(apply_mask(negative, _ramp(axis, axis.size - 1, -1, unit)))
    return compress_exact(direct_sum(list(map(Train, parts))).cores, math.inf)


def _ramp(axis: Axis, origin: int, start: int, unit: Fraction) -> list[Tensor]:
    """`(start + i - origin) * unit`. The bond carries one and the sum so far."""
    cores = []
    for weight, base in zip(digit_weights(axis), axis.bases):
        core = np.eye(2)[:, None].repeat(base, 1)
        slope = float(unit * weight) if weight < axis.size else 0.0
        core[0, :, 1] = slope * (np.arange(base) - origin // weight % base)
        cores.append(core)
    cores[-1][0, :, 1] += float(start * unit)
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:]
    return list(map(from_numpy, cores))
