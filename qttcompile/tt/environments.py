"""The gradient of `<bra| 2**exponent * operator |ket>` in the operator's cores."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import from_numpy, to_numpy
from ..backend.threads import one_host_thread
from ..backend.transforms import is_readable
from .cores import OperatorCores
from .scaling import exponent_range, gauge, ldexp, unit_arrays
from .train import Train

Values = Any  # a tensor, or an array: NumPy's small products take a third of torch's time
Scaled = tuple[Values, Values]  # values, and the binary exponent that was taken out of them


def core_gradients(
    bra: Train,
    operator: OperatorCores,
    ket: Train,
    sites: Collection[int],
    exponent: Tensor | int = 0,
) -> list[Tensor]:
    """Those of the cores on `sites`, as autograd has them if `bra` is the product's cotangent.

    The cores may have a batch's leading dimension. The gradients have it if anything does.
    """
    like = next(core for core in operator if core is not None)
    on_host = is_readable(like) and not torch.is_grad_enabled()
    (bras, first), (kets, second) = (_unit(train, on_host) for train in (bra, ket))
    cores = [core if core is None or not on_host else to_numpy(core) for core in operator]
    forward = list(zip(bras, cores, kets))
    backward = [
        (a.swapaxes(-3, -1), core if core is None else core.swapaxes(-4, -1), b.swapaxes(-3, -1))
        for a, core, b in forward[: min(sites) : -1]
    ]
    one, found = np.ones((1, 1, 1), bras[0].dtype) if on_host else like.new_ones(1, 1, 1), []
    tiny = 2.0 ** -exponent_range(like.dtype)
    with one_host_thread:
        lefts = _environments((one, first + second), forward[: max(sites)], tiny)
        rights = _environments((one, 0 * first), backward, tiny)
        for k in sites:
            (left, before), (right, after) = lefts[k], rights[len(cores) - 1 - k]
            parts = _gradient(left, bras[k], kets[k], right), before + after
            values, bits = map(from_numpy, parts) if on_host else parts
            bits = (bits + exponent).to(like.dtype.to_real())
            found.append(ldexp(values, bits[..., None, None, None, None]))
    return found


def _unit(train: Train, on_host: bool) -> tuple[list[Values], Values]:
    """Cores of order 1, and the exponent."""
    if on_host:
        return unit_arrays(train)
    unit = gauge(train)
    return unit.cores, unit.exponent


def _environments(start: Scaled, sites: Sequence[tuple[Values, ...]], tiny: float) -> list[Scaled]:
    """For each bond, all that lies before it, as `(operator's index, ket's, bra's)`."""
    found, library = [start], torch if isinstance(start[0], Tensor) else np
    for bra, core, ket in sites:
        values, exponent = found[-1]
        half = _through_bra(values, bra)  # (a, ket's left, out, bra's right)
        *batch, a, left, out, right = half.shape
        if core is not None:  # (a, out, in, b)
            matrix = core.reshape(*core.shape[:-4], a * out, -1).swapaxes(-2, -1).conj()
            half = matrix @ half.swapaxes(-3, -2).reshape(*batch, a * out, left * right)
            half = half.reshape(*half.shape[:-2], *core.shape[-2:], left, right)
            half = half.swapaxes(-4, -3).swapaxes(-3, -2)  # (b, ket's left, in, bra's right)
        matrix = ket.reshape(*ket.shape[:-3], 1, -1, ket.shape[-1]).swapaxes(-2, -1).conj()
        values = matrix @ half.reshape(*half.shape[:-3], -1, right)
        sizes = abs(values.detach() if library is torch else values)
        bits = library.ceil(library.log2(library.amax(sizes, (-3, -2, -1)) + tiny))
        found.append((values * library.exp2(-bits)[..., None, None, None], exponent + bits))
    return found


def _through_bra(values: Values, bra: Values) -> Values:
    half = values @ bra.reshape(*bra.shape[:-3], 1, bra.shape[-3], -1)
    return half.reshape(*half.shape[:-1], *bra.shape[-2:])


def _gradient(left: Values, bra: Values, ket: Values, right: Values) -> Values:
    """`(a, out, in, b)`, from the environments on either side of a site."""
    before = _through_bra(left, bra).swapaxes(-3, -2)  # (a, out, ket's left, bra's right)
    after = ket.reshape(*ket.shape[:-3], 1, -1, ket.shape[-1]).conj() @ right
    after = after.reshape(*after.shape[:-2], *ket.shape[-3:-1], -1).swapaxes(-3, -2)
    rows, columns = before.shape[-4:-2], after.shape[-4:-2]  # (a, out) and (b, in)
    before, after = (
        part.reshape(*part.shape[:-4], -1, part.shape[-2] * part.shape[-1])
        for part in (before, after)
    )
    both = before @ after.swapaxes(-2, -1)
    return both.reshape(*both.shape[:-2], *rows, *columns).swapaxes(-2, -1)
