"""The gradient of `<bra| 2**exponent * operator |ket>` in the operator's cores."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend import native
from ..backend.arrays import from_numpy, to_numpy
from ..backend.threads import one_host_thread
from ..backend.transforms import is_readable
from .cores import OperatorCores
from .members import each_member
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
    active = [k for k, core in enumerate(operator) if core is not None]
    like = next(core for core in operator if core is not None)
    on_host = is_readable(like) and not torch.is_grad_enabled()
    window = (on_host and _compiled(bra, ket, active)) or _whole(bra, ket, on_host)
    own = operator[window.start : window.start + len(window.bras)]
    cores = [core if core is None or not on_host else to_numpy(core) for core in own]
    forward, sites = list(zip(window.bras, cores, window.kets)), [k - window.start for k in sites]
    backward = [
        (a.swapaxes(-3, -1), core if core is None else core.swapaxes(-4, -1), b.swapaxes(-3, -1))
        for a, core, b in forward[: min(sites) : -1]
    ]
    tiny, found = 2.0 ** -exponent_range(like.dtype), []
    with one_host_thread:
        lefts = _environments((window.left, window.exponent), forward[: max(sites)], tiny)
        rights = _environments((window.right, 0), backward, tiny)
        for k in sites:
            (left, before), (right, after) = lefts[k], rights[len(cores) - 1 - k]
            values = _gradient(left, window.bras[k], window.kets[k], right)
            found.append(_scaled(values, before + after, exponent))
    return found


def _scaled(values: Values, bits: Values, exponent: Tensor | int) -> Tensor:
    if isinstance(values, Tensor):
        return ldexp(values, (bits + exponent).to(values.real.dtype)[..., None, None, None, None])
    half = np.asarray((bits + float(exponent)) / 2, float)[..., None, None, None, None]
    with np.errstate(over="ignore"):  # in two steps, so that a factor alone cannot overflow
        found = values * np.exp2(np.floor(half)) * np.exp2(np.ceil(half))
        return from_numpy(found.astype(values.dtype))


class _Window(NamedTuple):
    """Cores of order 1 from the site `start` on, and the environments on either side of them."""

    left: Values
    right: Values
    bras: list[Values]
    kets: list[Values]
    exponent: Values
    start: int = 0


def _compiled(bra: Train, ket: Train, active: Sequence[int]) -> _Window | None:
    """Only the operator's own sites, if the compiled engine can take the others."""
    if bra.batch or ket.batch or not len(bra) - len(active):
        return None

    def contract(first: Any, second: Any, limit: float) -> _Window:
        found = native.sweeps.environments(first, second, active[0], active[-1] + 1)
        left, right, kets, bras, exponent = found
        return _Window(left[None], right[None], bras, kets, np.array(float(exponent)), active[0])

    found = each_member(contract, [ket, bra]) if bra.dims == ket.dims else None
    return found and found[0][0]


def _whole(bra: Train, ket: Train, on_host: bool) -> _Window:
    if on_host:
        (bras, first), (kets, second) = unit_arrays(bra), unit_arrays(ket)
        one: Values = np.ones((1, 1, 1), bras[0].dtype)
        return _Window(one, one, bras, kets, first + second)
    left, right = gauge(bra), gauge(ket)
    one = left.cores[0].new_ones(1, 1, 1)
    return _Window(one, one, left.cores, right.cores, left.exponent + right.exponent)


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
        largest = library.amax(sizes, (-3, -2, -1))
        # Zeros keep their scale, since they may have a derivative.
        bits = library.ceil(library.log2(largest + tiny)) * (largest > 0)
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
