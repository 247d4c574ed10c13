"""A Fourier transform, a factor and the transform back, as the one convolution that they are.

The kernel is found by one transform of the factor. Its errors are small beside the operator's
Frobenius norm, which is the factor's 2-norm. So they are small beside the operator's own norm only
if the factor keeps few frequencies, and any other factor is left between its transforms.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..axes.axis import Axes, Axis, is_padded
from ..axes.layout import Layout, site_dims
from ..axes.placement import sort_digits
from ..backend.arrays import Array, from_numpy, to_numpy
from ..ir.graph import Link, chain_links
from ..ir.local import SMALL_SITE, chain_operator
from ..ir.narrow import SWEEP_TOL, WIDEST
from ..ir.route import moves
from ..ir.steps.apply import Apply
from ..ir.steps.base import Lowered, Step
from ..trains.wrapper import cores_of
from ..tt import operators
from ..tt.apply.product import round_train
from ..tt.budget import Truncation
from ..tt.measure import log_norm
from ..tt.operator_norm import operator_norm
from ..tt.scaling import balance
from ..tt.train import Train
from .fourier import Fourier
from .gate import Builtin, Circuit, Composite, Context, Gate
from .general import Multiply
from .values import is_trainable

_ERROR = 2 * SWEEP_TOL  # of the transform and of the two truncations together
_RANK, _BASE = 32, 16  # past this rank or base of the factor, the two transforms cost less


class SpectralFilter(Composite):
    """Three gates, and the circulant operator on the digits of `axis` that equals them."""

    _axis: Axis
    _step: Apply

    def __init__(self, parts: Sequence[Gate], axis: Axis, step: Apply) -> None:
        self._hold(parts)
        self._set(_axis=axis, _step=step)

    def inverse(self) -> Gate:
        """The inverses of its three gates."""
        return Circuit(*self._inverses())

    def _flatten_(self, axes: Axes, depth: int = 0) -> tuple[list[Gate], Axes]:
        return Circuit(*self._parts)._flatten_(axes, depth)

    def _links_(self, layout: Layout, limit: int) -> Iterable[Link]:
        return chain_links(self._axis, math.log2(self._step.rank))

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        ordered = sort_digits(layout, [self._axis.name])
        if max(site_dims(ordered)) > SMALL_SITE or self._step.rank > context.rank_limit:
            steps: list[Step] = []
            for part in self._parts:
                found, layout = context.lower(part, layout)
                steps += found
            return steps, layout
        pieces = [([d], to_numpy(core)) for d, core in zip(self._axis, self._step.cores)]
        step = chain_operator(ordered, pieces, self._step.exponent)
        step = replace(step, operator_error=self._step.operator_error, normwise=True)
        norm = self._step.gain - step.exponent
        return [*moves(layout, ordered), step.changed(rough_norm=norm)], ordered

    def _label_(self) -> str:
        return ", ".join(part._label_() for part in self._parts)

    def __repr__(self) -> str:
        return repr(Circuit(*self._parts))


def spectral_filter(parts: Sequence[Gate], axes: Axes) -> Builtin | None:
    """One gate for three in a row on an array with `axes`, if they are a narrow filter."""
    there, factor, back = parts
    if not (
        isinstance(there, Fourier) and isinstance(back, Fourier) and isinstance(factor, Multiply)
    ):
        return None
    state, axis = factor.state, axes[there.axes[0]]
    if there.axes[1:] or back != there.inverse() or is_padded(axis) or is_trainable(state):
        return None
    spectral = there._out_axes_(axes)[axis.name]
    forward = tuple((digit,) for digit in spectral)
    if state.layout.axes != (spectral,) or state.layout.sites not in (forward, forward[::-1]):
        return None
    if max(state.ranks, default=1) > _RANK or max(axis.bases) > _BASE or not axis.bases[1:]:
        return None
    cores = [to_numpy(core).astype(complex) for core in balance(cores_of(state))]
    largest = operator_norm([core[:, :, None] for core in cores])[1]
    values = Train([from_numpy(core) for core in cores])
    width = float(log_norm(values)) - largest
    if not width <= WIDEST:
        return None
    transform, end = back._operator_(state.layout, spectral)
    kernel = [to_numpy(core) for core in transform.multiply(values, Truncation(SWEEP_TOL)).cores]
    if end.sites[0] != (axis[0],):
        kernel = [core.swapaxes(0, 2) for core in reversed(kernel)]
    # The first transform turns a delta into a constant, by which the kernel must be scaled.
    circulant = _circulant([core * len(core[0]) ** there._power_() for core in kernel])
    found = round_train(Train(operators.as_state(circulant)), Truncation(SWEEP_TOL))
    step = Apply.of(operators.as_operator(found.cores, circulant), 0, True, _ERROR * 2**width)
    norm = largest - step.exponent
    return SpectralFilter(parts, axis, step.changed(norms=(norm, norm)))


def _circulant(kernel: Sequence[Array]) -> list[Tensor]:
    """The operator `kernel[(j - i) % N]`, whose bonds also hold the carry of that subtraction."""
    cores = []
    for k, core in enumerate(kernel):
        left, d, right = core.shape
        carry = np.arange(1 + (k + 1 < len(kernel)))
        borrows, digit = np.divmod(np.arange(d)[:, None, None] - np.arange(d)[:, None] - carry, d)
        own = core[:, digit]  # (left, out, in, carry, right)
        parts = [own * (borrows == b)[..., None] for b in (0, -1)] if k else [own]
        cores.append(from_numpy(np.concatenate(parts).reshape(-1, d, d, carry.size * right)))
    return cores
