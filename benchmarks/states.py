"""The input states, as NumPy cores, and the way to and from our own."""

import numpy as np
import pywt
import torch

import qttcompile as qtt

from . import exact
from .exact import Cores
from .workloads import SITES, axis


def flat(rank: int, sites: int = SITES, seed: int = 0) -> Cores:
    """Gaussian cores. Near the ends, bonds are no larger than the sites beyond them can fill."""
    rng = np.random.default_rng(seed)
    bonds = [min(rank, 2 ** min(k, sites - k)) for k in range(sites + 1)]
    return [rng.standard_normal((a, 2, b)) / (2 * b) ** 0.5 for a, b in zip(bonds, bonds[1:])]


def graded(rank: int, sites: int = SITES, seed: int = 0) -> Cores:
    """Gaussian cores with each side of bond index k weighted by `1e-8 ** (k / (2 * rank))`."""
    weights = 1e-8 ** (np.arange(rank) / (2 * rank))
    cores = []
    for core in flat(rank, sites, seed):
        left, right = weights[: len(core)], weights[: core.shape[-1]]
        # The weights meet in pairs; this scale keeps the state's norm near 1.
        cores.append(core * left[:, None, None] * right * (len(right) / np.sum(right**4)) ** 0.5)
    return cores


def complex_graded(rank: int) -> Cores:
    """Real and imaginary parts of each core are those of two graded states."""
    return [(a + 1j * b) / 2**0.5 for a, b in zip(graded(rank), graded(rank, seed=1))]


def real(name: str) -> Cores:
    """One of PyWavelets' samples, row after row, with nothing truncated."""
    rest, cores = getattr(pywt.data, name)().astype(float).reshape(1, -1), []
    while rest.shape[1] > 2:
        q, r = np.linalg.qr(rest.reshape(2 * len(rest), -1))
        cores.append(q.reshape(len(rest), 2, -1))
        rest = r
    return exact.canonical([*cores, rest[:, :, None]])


def ours(cores: Cores, device: str, layout: qtt.Layout | None = None) -> qtt.State:
    """A `State` on `device`."""
    tensors = [torch.from_numpy(np.ascontiguousarray(core)) for core in cores]
    return qtt.State(tensors, layout or axis(len(cores))).to(device)


def arrays(train: qtt.State | qtt.MPO) -> Cores:
    """The cores of one of our trains."""
    return [core.numpy(force=True) for core in train.cores]
