"""How much an operator can magnify a vector, estimated without iterating."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ..backend import native
from ..backend.arrays import Array
from ..backend.engine import is_native

_ZERO = (-math.inf, -math.inf)
_SOLVED = 64  # larger input legs are tried by unit vectors and the constant alone


def operator_norm(cores: list[Array]) -> tuple[float, float]:
    """log2 of the largest response found to a product vector, and of the largest entry found.

    Both choose one site after another, averaging over the sites still to come. They are lower
    bounds, and within a small factor for operators built from stencils, masks and transforms.
    """
    inputs = [core.shape[2] for core in cores]
    if is_native() and max(inputs) <= _SOLVED:
        flat = [core.reshape(len(core), -1, core.shape[3]) for core in cores]
        train = native.sweeps.Train.from_arrays(flat, np.promote_types(cores[0].dtype, np.float64))
        with suppress(ArithmeticError):
            response, entry = native.sweeps.operator_norm(train, inputs)
            return (max(response, entry), entry) if min(response, entry) > -math.inf else _ZERO
    beyond = [np.ones((1, 1), cores[0].dtype)]
    for core in cores[:0:-1]:
        half = (core.reshape(-1, core.shape[3]) @ beyond[-1]).reshape(len(core), -1)
        gram = half @ core.reshape(len(core), -1).conj().T
        beyond.append(gram / (np.abs(gram).max() or 1))
    row: Array = np.ones((1, 1), cores[0].dtype)
    factor: Any = row
    response = entry = 0.0
    for core, gram in zip(cores, reversed(beyond)):
        left, _, d, right = core.shape
        block = (factor @ core.reshape(left, -1)).reshape(-1, d, right)
        factor = _strongest(block, block @ gram) @ block
        if len(factor) > 2 * right:
            factor = np.linalg.qr(factor, mode="r")
        options = (row @ core.reshape(left, -1)).reshape(-1, right)
        row = options[np.argmax(((options @ gram) * options.conj()).real.sum(1))][None]
        sizes = np.linalg.norm(factor), np.abs(row).max()
        if not all(sizes):
            return _ZERO
        factor, response = factor / sizes[0], response + math.log2(sizes[0])
        row, entry = row / sizes[1], entry + math.log2(sizes[1])
    return max(response, entry), entry


def _strongest(block: Array, weighted: Array) -> Array:
    """The unit input on this site that gives the largest mean square response."""
    d = block.shape[1]
    if d <= _SOLVED:
        square = np.einsum("nir,njr->ij", block.conj(), weighted)
        best: Array = np.linalg.eigh(square)[1][:, -1]
        return best
    squares = np.einsum("nir,nir->i", block.conj(), weighted).real
    if np.vdot(block.sum(1), weighted.sum(1)).real > d * squares.max():
        return np.full(d, d**-0.5)
    return np.eye(1, d, int(squares.argmax())).ravel()
