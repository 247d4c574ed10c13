"""Exponentials, waves and polynomials, whose cores are known in closed form.

Arguments are taken as the exact rationals that they are, and rounded only once a digit's share is
small: a float product would have no correct digit left at index 2^100.
"""

import functools
import math
import numbers
import sys
from collections.abc import Mapping, Sequence
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
import scipy.special
from torch import Tensor

from ...axes.axis import Digit, digit_weights, find_axis, is_padded
from ...axes.domain import intervals
from ...axes.layout import Layout, Site, digit_bases, named_axes, site_dims, site_order
from ...backend.arrays import Array, from_numpy, is_tracked, to_numpy
from ...backend.inputs import as_number, as_tensor, is_number
from ...backend.precision import full_precision
from ...common.arguments import sequence
from ...common.errors import InputError, InputTypeError, LayoutError
from ...common.settings import check_limit, check_memory
from ...ir.masks import support, zero_padding
from ...tt.algebra import direct_sum, trim_ranks
from ...tt.compress.exact import compress_exact
from ...tt.scaling import balance
from ...tt.train import Train
from .angles import reduce_angle

_BITS = 96  # after the point, in the fixed-point logarithms
_LARGEST = math.log(sys.float_info.max)
_VANISHING = 1500  # a factor of exp(-1500) takes any float to zero


class _Line(NamedTuple):
    """`start` plus each digit's value times its slope."""

    start: Fraction
    slopes: dict[Digit, Fraction]

    def __neg__(self) -> "_Line":
        return _Line(-self.start, {digit: -slope for digit, slope in self.slopes.items()})

    @property
    def reach(self) -> Fraction:
        """The largest of its coefficients in size."""
        return max(map(abs, [self.start, *self.slopes.values()]))


@full_precision
def exponential(layout: Layout, rate: Any, offset: Any, domain: Any) -> list[Tensor]:
    """`exp(rate * x + offset)`, at rank 1."""
    what = "State.exp"
    growth, angle = _argument(layout, rate, offset, domain, what, ("rate", "offset"))
    return _exponential(layout, growth, angle, what)


@full_precision
def wave(layout: Layout, frequency: Any, phase: Any, domain: Any, kind: str) -> list[Tensor]:
    """The "sin" or "cos" of `frequency * x + phase`, at rank 2."""
    what = f"State.{kind}"
    angle, decay = _argument(layout, frequency, phase, domain, what, ("frequency", "phase"))
    if decay is not None and decay.reach > 1:  # complex rotations would cancel, or overflow
        up = _exponential(layout, -decay, angle, what)
        down = _exponential(layout, decay, -angle, what)
        a, b = (-0.5j, 0.5j) if kind == "sin" else (0.5, 0.5)
        terms = Train([a * up[0], *up[1:]]), Train([b * down[0], *down[1:]])
        return trim_ranks(direct_sum(terms).cores)
    angles = _angles(layout, angle)
    if decay is not None:
        angles = [a + 1j * b for a, b in zip(angles, _angles(layout, decay, wrap=False))]
    # The bond carries the cosine and the sine of the angle so far.
    cores = [
        np.array([[np.cos(a), np.sin(a)], [-np.sin(a), np.cos(a)]]).swapaxes(1, 2) for a in angles
    ]
    cores[0] = cores[0][:1]
    cores[-1] = cores[-1][..., 1:] if kind == "sin" else cores[-1][..., :1]
    return trim_ranks(zero_padding(Train([from_numpy(core) for core in cores]), layout).cores)


def _grids(layout: Layout, domain: Any, what: str) -> list[tuple[Fraction, Fraction]]:
    """Each axis's first coordinate and spacing."""
    ends = [
        (Fraction(0), Fraction(axis.size)) if span is None else tuple(map(Fraction, span))
        for axis, span in zip(layout.axes, intervals(domain, layout, what))
    ]
    return [(lo, (hi - lo) / axis.size) for axis, (lo, hi) in zip(layout.axes, ends)]


def _constant(tensor: Tensor, what: str) -> Array:
    if is_tracked([tensor]):
        raise InputTypeError(f"{what} tracks gradients, which would be lost here. Detach it.")
    return to_numpy(tensor)


def _exact(value: Any, what: str) -> tuple[Fraction, Fraction | None]:
    """The real part and, for a complex type, the imaginary part."""
    if isinstance(value, numbers.Rational):
        return Fraction(int(value.numerator), int(value.denominator)), None
    number = _constant(as_number(value, what), what).item()
    return Fraction(number.real), Fraction(number.imag) if isinstance(number, complex) else None


def _argument(
    layout: Layout, rate: Any, offset: Any, domain: Any, what: str, names: tuple[str, str]
) -> tuple[_Line, _Line | None]:
    """The real part of `rate * x + offset` and, if any number is complex, the imaginary part."""
    label = f"{what}: {names[0]}"
    if isinstance(rate, Mapping):
        for name in rate:
            find_axis(named_axes(layout), name, label)
        rates = [rate.get(name, 0) for name in named_axes(layout)]
    else:
        rates = [rate] * len(layout.axes) if is_number(rate) else list(sequence(rate, label))
    if len(rates) != len(layout.axes):
        raise LayoutError(
            f"{label} needs one number, or one for each of {list(named_axes(layout))}; "
            f"got {len(rates)}"
        )
    real, imaginary = zip(
        _exact(offset, f"{what}: {names[1]}"), *[_exact(each, label) for each in rates]
    )
    grids = _grids(layout, domain, what)

    def line(start: Fraction, *factors: Fraction) -> _Line:
        slopes: dict[Digit, Fraction] = {}
        for axis, factor, (lo, step) in zip(layout.axes, factors, grids):
            start += factor * lo
            slopes |= {digit: factor * step * w for digit, w in zip(axis, digit_weights(axis))}
        return _Line(start, slopes)

    if all(part is None for part in imaginary):
        return line(*real), None
    return line(*real), line(*[part or Fraction(0) for part in imaginary])


def _by_site(layout: Layout, terms: Mapping[Digit, Array], dtype: Any) -> list[Array]:
    """For each value of each site, the sum of its digits' terms."""
    zero = np.zeros(1, dtype)
    return [
        functools.reduce(np.add.outer, [terms[digit] for digit in site], zero).ravel()
        for site in layout.sites
    ]


def _angles(layout: Layout, line: _Line, wrap: bool = True) -> list[Array]:
    """What each site's values add to `line`, less whole turns; the first site takes its start."""

    def times(slope: Fraction, values: Array) -> Array:
        return reduce_angle(slope, values) if wrap else float(slope) * values

    terms = {d: times(slope, np.arange(digit_bases(layout)[d])) for d, slope in line.slopes.items()}
    first, *rest = _by_site(layout, terms, np.float64)
    return [first + times(line.start, np.ones(1, int)), *rest]


def _too_large(what: str, size: str) -> InputError:
    return InputError(
        f"{what}: the values reach {size}, too large for float64. "
        "Without a domain, x is the index: pass one, or scale the arguments down."
    )


def _exponential(layout: Layout, growth: _Line, angle: _Line | None, what: str) -> list[Tensor]:
    """`exp(growth + 1j * angle)`.

    Every path through the padding's mask is measured against the largest one that could follow
    it, so values on the padding, which may be vast, never set a core's scale.
    """
    one = 1 << _BITS
    terms = {
        digit: np.arange(digit_bases(layout)[digit]).astype(object) * round(slope * one)
        for digit, slope in growth.slopes.items()
    }
    masks = [to_numpy(mask) for mask in support(layout)]
    best, logs = np.zeros(1, object), []
    for mask, term in zip(masks[::-1], _by_site(layout, terms, object)[::-1]):
        paths = term[:, None] + best  # (d, right)
        best = np.where(mask != 0, paths, paths.min()).max((1, 2))
        logs.append(np.clip(paths - best[:, None, None], -_VANISHING * one, 0) * (mask != 0))
    peak = max(best[0] + round(growth.start * one), -_VANISHING * one)
    if peak > _LARGEST * one:
        raise _too_large(what, f"more than exp({min(peak // one, 10**9)})")
    # A core with a wide range of entries takes more of the scale, lest its small ones underflow.
    ranges = [one - log.min() for log in logs]
    total, cores = sum(ranges), []
    for mask, log, width in zip(masks, logs[::-1], ranges[::-1]):
        shifted = log + peak * width // total
        coarse = (shifted / one).astype(np.float64).round(0)
        fine = (shifted - coarse.astype(np.int64).astype(object) * one) / one
        half = np.exp(coarse / 2)
        cores.append(mask * half * np.exp(fine.astype(np.float64)) * half)
    if angle is not None:
        cores = [core * np.exp(1j * a)[:, None] for core, a in zip(cores, _angles(layout, angle))]
    return [from_numpy(core) for core in cores]


@full_precision
def polynomial(layout: Layout, coefficients: Any, domain: Any) -> list[Tensor]:
    """A polynomial, lowest power first. The bond carries the powers of the coordinates so far."""
    what = "State.polynomial"
    label = f"{what}: coefficients"
    given = _constant(as_tensor(coefficients, label), label)
    if given.ndim != len(layout.axes) or not given.size:
        raise LayoutError(
            f"{label} needs one dimension of powers for each of {list(named_axes(layout))}, "
            f"but has shape {given.shape}"
        )
    needed = np.asarray(given != 0)
    needed.flat[0] = True
    for k in range(needed.ndim):  # a power is built from all those below it
        needed = np.flip(np.logical_or.accumulate(np.flip(needed, k), k), k)
    # Powers run in from both ends, and meet the coefficients where that gives the least ranks.
    powers = np.argwhere(needed)  # (bond, axis)
    lefts = _bond_powers(powers, layout, layout.sites)
    rights = _bond_powers(powers, layout, layout.sites[::-1])[::-1]
    excess = np.cumsum([len(left) - len(right) for left, right in zip(lefts, rights)])
    meet = 1 + int(np.argmin(excess[:-1]))
    rank = max(map(len, lefts[: meet + 1] + rights[meet:]))
    check_limit("rank_limit", rank, what + " needs a rank of {}", "Lower the degree")
    check_memory(16 * rank**2 * sum(site_dims(layout)), what)
    terms, reaches = _coordinates(layout, _grids(layout, domain, what))
    scaled = np.zeros(given.shape, np.result_type(given, np.float64))
    scaled[needed], exponent = _scale_coefficients(
        given[needed].astype(scaled.dtype), powers, reaches, what
    )
    cores = []
    for k, site in enumerate(layout.sites):
        shifts = [
            functools.reduce(np.add.outer, [terms[d] * (d.axis == name) for d in site]).ravel()
            for name in named_axes(layout)
        ]
        old, new = (lefts[k], lefts[k + 1]) if k < meet else (rights[k + 1], rights[k])
        core = _shift_core(old, new, shifts).astype(scaled.dtype)
        cores.append(core if k < meet else core.T)
    cores[meet - 1] = cores[meet - 1] @ _joint(lefts[meet], rights[meet], scaled)
    found = [from_numpy(core) for core in cores]
    if np.count_nonzero(powers.max(0)) > 1:
        found = compress_exact(found, strict=math.inf)
    return balance(trim_ranks(zero_padding(Train(found), layout).cores), exponent)


def _bond_powers(powers: Array, layout: Layout, sites: Sequence[Site]) -> list[Array]:
    """For each bond, ends included, the `powers` of the axes that have a digit before it."""
    absent, found = dict.fromkeys(named_axes(layout), True), []
    for site in [(), *sites]:
        absent |= {digit.axis: False for digit in site}
        found.append(powers[~(powers * list(absent.values())).any(1)])
    return found


def _shift_core(old: Array, new: Array, shifts: list[Array]) -> Array:
    """`(old, d, new)`: the powers of `x + shift` from those of x, by the binomial theorem."""
    core = np.ones((len(old), 1, len(new)))
    for low, high, shift in zip(old.T[..., None, None], new.T, shifts):
        core = core * _choose(high, low) * shift[:, None] ** np.maximum(high - low, 0)
    return core


def _joint(left: Array, right: Array, coefficients: Array) -> Array:
    """The polynomial of `a + b`, as a matrix between the powers of a and those of b."""
    total = left[:, None] + right
    inside = np.asarray((total < coefficients.shape).all(-1, keepdims=True))
    total *= inside
    found = coefficients[tuple(np.moveaxis(total, -1, 0))] * inside[..., 0]
    return np.asarray(found * _choose(total, left[:, None]).prod(-1))


def _choose(n: Array, k: Array) -> Array:
    return np.asarray(scipy.special.binom(n, k)).round()


def _coordinates(
    layout: Layout, grids: list[tuple[Fraction, Fraction]]
) -> tuple[dict[Digit, Array], list[Fraction]]:
    """What each digit's values add to its coordinate, in units near the largest; and that."""
    terms, reaches = {}, []
    for axis, (lo, step) in zip(layout.axes, grids):
        reaches.append(max(abs(lo), abs(lo + step * (axis.size - 1))) or Fraction(1))
        unit = Fraction(2) ** _exponent(reaches[-1])
        # Towards zero, steps from the middle of a cell cancel less than steps from its end.
        centred = lo * step < 0 and not is_padded(axis)
        for digit, weight, base in zip(axis, digit_weights(axis), axis.bases):
            slope = step * weight / unit if weight < axis.size else 0
            terms[digit] = float(slope) * (np.arange(base) - centred * (base - 1) / 2)
        first = next(digit for digit in site_order(layout) if digit.axis == axis.name)
        terms[first] += float((lo + centred * step * (axis.size - 1) / 2) / unit)
    return terms, reaches


def _exponent(size: Fraction) -> int:
    """The exponent of a power of two near `size`; scaling by it rounds nothing."""
    return size.numerator.bit_length() - size.denominator.bit_length()


def _scale_coefficients(
    values: Array, powers: Array, reaches: list[Fraction], what: str
) -> tuple[Array, int]:
    """The coefficients for coordinates in their axes' units, and the power of two taken out."""
    if not values.any():
        return values, 0
    logs = [math.log2(reach.numerator) - math.log2(reach.denominator) for reach in reaches]
    sizes = np.log2(np.abs(values[values != 0])) + powers[values != 0] @ np.array(logs)
    if (bound := np.logaddexp2.reduce(sizes)) >= sys.float_info.max_exp:
        raise _too_large(what, f"about 2^{bound:.0f}")
    exponent = int(bound)
    shifts = powers @ np.array([_exponent(reach) for reach in reaches], int) - exponent
    parts = values.view(np.float64).reshape(len(values), -1)
    return np.ldexp(parts, shifts[:, None]).view(values.dtype)[:, 0], exponent
