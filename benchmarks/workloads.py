"""The circuits that are raced, each with its gates' operators built again in plain NumPy.

Those give the exact results, and are what a peer applies gate by gate.
"""

import functools
from contextlib import nullcontext
from typing import Any, NamedTuple

import numpy as np
import pywt
import torch

import qttcompile as qtt

from . import exact
from .exact import Cores

SITES = 30
_SMOOTHING = [0.25, 0.5, 0.25]
_NOISE = 1e-13  # the operators' singular values below this are rounding error


class Workload(NamedTuple):
    """A circuit on the axis x, and one operator for each of its gates and wavelet levels."""

    name: str
    circuit: qtt.Gate
    gates: list[Cores]

    def fused(self) -> Cores:
        """The product of the gates."""
        return functools.reduce(_composed, self.gates)


def convolution(sites: int = SITES) -> Workload:
    """A circular convolution with nine random taps."""
    taps = np.random.default_rng(9).standard_normal(9)
    return Workload("9 taps", qtt.Convolve("x", taps, "circular"), [_stencil(sites, taps)])


def wavelet(sites: int = SITES) -> Workload:
    """Eight levels of db4."""
    levels = [_level(sites, depth) for depth in range(8)]
    return Workload("db4 × 8", qtt.Wavelet("x", "db4", levels=8), levels)


def pipeline_circuit() -> qtt.Circuit:
    """Sixteen three-tap smoothings, a shift, and eight levels of db4."""
    smoothings = [qtt.Convolve("x", _SMOOTHING, "circular")] * 16
    return qtt.Circuit(*smoothings, qtt.Shift("x", 12345), qtt.Wavelet("x", "db4", levels=8))


def pipeline(sites: int = SITES) -> Workload:
    """The same, as 25 operators."""
    smoothing, shift = _stencil(sites, _SMOOTHING), _summed([_reading(sites, -12345)])
    gates = [*[smoothing] * 16, shift, *wavelet(sites).gates]
    return Workload("25 gates", pipeline_circuit(), gates)


def compile_for(device: str, *arguments: Any, **options: Any) -> qtt.Program:
    """A program that is planned for `device`, and is there."""
    with nullcontext() if device == "cpu" else torch.device(device):
        return qtt.compile(*arguments, **options).to(device)


def axis(sites: int = SITES) -> qtt.Axis:
    """The axis that the workloads act on."""
    return qtt.Axis("x", 2**sites)


def _reading(sites: int, offset: int, weight: float = 1.0, ending: tuple[int, ...] = ()) -> Cores:
    """`b[j] = weight * a[j + offset]` where j's digits, lowest first, begin with `ending`."""
    cores = []
    for k in range(sites):
        core = np.zeros((2, 2, 2, 2))  # (carry out, j, j + offset, carry in)
        for digit in ending[k : k + 1] or (0, 1):
            for carry in (0, 1):
                total = digit + carry + (offset >> k & 1)
                core[total // 2, digit, total % 2, carry] = 1
        cores.append(core)
    return [weight * cores[-1].sum(0, keepdims=True), *cores[-2:0:-1], cores[0][..., :1]]


def _stencil(sites: int, taps: list[float]) -> Cores:
    return _summed([_reading(sites, (len(taps) - 1) // 2 - m, tap) for m, tap in enumerate(taps)])


def _level(sites: int, depth: int) -> Cores:
    """One level of db4, in place, on every `2**depth`-th point."""
    bank, zeros = pywt.Wavelet("db4"), (0,) * depth
    idle = [_reading(sites, 0, ending=(*zeros[:k], 1)) for k in range(depth)]
    filtered = [
        _reading(sites, (4 - m - band) << depth, tap, (*zeros, band))
        for band, taps in enumerate((bank.dec_lo, bank.dec_hi))
        for m, tap in enumerate(taps)
    ]
    return _summed(idle + filtered)


def _composed(first: Cores, second: Cores) -> Cores:
    pairs = [np.einsum("aomb,cmid->acoibd", b, a) for a, b in zip(first, second)]
    return _summed([[p.reshape(p.shape[0] * p.shape[1], 2, 2, -1) for p in pairs]])


def _summed(terms: list[Cores]) -> Cores:
    """The sum of operators, at its least ranks."""
    flat = [core.reshape(len(core), 4, -1) for core in exact.added(terms)]
    return [c.reshape(len(c), 2, 2, -1) for c in exact.rounded(exact.canonical(flat), _NOISE)]
