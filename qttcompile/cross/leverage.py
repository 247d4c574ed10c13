"""Random points at which a train has structure, however little of its norm lies there."""

import math

import numpy as np

from ..backend.arrays import Array
from ..backend.pivoted import lapack

_TAIL = 16  # on fewer points, a needle (a one-point spike) cannot be told from its background


def leverage_samples(cores: list[Array], count: int, generator: np.random.Generator) -> Array:
    """The sites' values `(count, sites)` at points drawn by leverage, from each end in turn.

    Each point takes one direction of one bond, all being equally likely. So a jump or a narrow
    peak, which needs directions of its own, is drawn as often as a smooth background.
    """
    mirrored = [core.T for core in reversed(cores)]
    return np.concatenate(
        [_draw(cores, count // 2, generator), _draw(mirrored, count // 2, generator)[:, ::-1]]
    )


def _draw(cores: list[Array], count: int, generator: np.random.Generator) -> Array:
    """Values by leverage on the left of a random bond, and uniform on its right."""
    digits = generator.integers([core.shape[1] for core in cores], size=(count, len(cores)))
    bases = orthonormal(cores)[:-1]
    starts = np.sort(generator.integers(len(bases) or 1, size=count))[::-1]
    chances = generator.random((len(bases), count))
    vectors = np.zeros((count, bases[-1].shape[2] if bases else 0))  # (point, bond)
    begun, each = (starts >= np.arange(len(bases) + 1)[:, None]).sum(1).tolist(), np.arange(count)
    for k in reversed(range(len(bases))):
        (left, d, right), (active, old) = bases[k].shape, begun[k : k + 2]
        fresh = generator.standard_normal((active - old, right))
        options = bases[k].reshape(-1, right) @ np.concatenate([vectors[:old], fresh]).T
        options = options.reshape(left, d, active)  # sums are quickest with the points last
        weights = np.square(np.abs(options)).sum(0).cumsum(0)
        digits[:active, k] = picked = (weights < chances[k, :active] * weights[-1]).sum(0)
        vectors = (options[:, picked, each[:active]] / np.sqrt(weights[-1])).T
    return digits


def salient_points(cores: list[Array], width: int) -> Array:
    """The sites' values `(count, sites)` where a train has needles, and where it is largest.

    A partial point's leverage is at most its parent's, and those of a bond sum to its rank. So a
    beam holds every one whose leverage is above `rank / width`, however small its values are.
    """
    mirrored = [core.T for core in reversed(cores)]
    left, right = orthonormal(cores), orthonormal(mirrored)
    # With the far side orthonormal instead, the same beam follows the norm.
    heavy = [core.T for core in reversed(right)]
    found = [_needles(left, width), _needles(right, width)[:, ::-1], _beam(heavy, width)[0]]
    return np.concatenate(found)


def _beam(cores: list[Array], width: int) -> tuple[Array, Array]:
    """The points whose partial products stay longest, from the left, and their squared lengths."""
    vectors, choices, scale = np.ones((1, 1)), [], 1.0
    for core in cores:
        vectors = (vectors @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        parts = vectors.view(vectors.real.dtype)
        lengths = np.einsum("pr,pr->p", parts, parts)
        choices.append((-lengths).argpartition(min(width, len(lengths)) - 1)[:width])
        top = lengths.max() or 1.0
        vectors, scale = vectors.take(choices[-1], 0) * top**-0.5, scale * top
    digits = trace_back(choices, [core.shape[1] for core in cores], np.arange(len(vectors)))
    return digits, scale * np.square(np.abs(vectors)).sum(1)


def _needles(bases: list[Array], width: int) -> Array:
    """Points of high leverage.

    The last bonds are too small to give a needle a direction of its own. So the beam stops before
    them, and a partial point that stands out is completed in every way.
    """
    dims, cut = [core.shape[1] for core in bases], len(bases) - 1
    while cut and math.prod(dims[cut:]) < _TAIL:
        cut -= 1
    heads, leverages = _beam(bases[:cut], width)
    tails = np.indices(dims[cut:]).reshape(len(dims) - cut, -1).T
    sharp = heads[np.argsort(-leverages)[: np.count_nonzero(leverages > 1 / width)]]
    sharp = sharp[: max(_TAIL * width // len(tails), 1)]
    pairs = np.hstack([sharp.repeat(len(tails), 0), np.tile(tails, (len(sharp), 1))])
    return np.concatenate([pairs, np.hstack([heads, tails[np.arange(len(heads)) % len(tails)]])])


def trace_back(choices: list[Array], dims: list[int], ends: Array) -> Array:
    """The sites' values of a beam's last nodes `ends`. A choice is `parent * d + value`."""
    digits = np.zeros((len(ends), len(dims)), np.int64)
    for k in reversed(range(len(dims))):
        ends, digits[:, k] = np.divmod(choices[k][ends], dims[k])
    return digits


def orthonormal(cores: list[Array]) -> list[Array]:
    """The train up to a positive factor, with every core but the last left-orthonormal."""
    factor, bases = np.ones((1, 1)), []
    for core in cores[:-1]:
        block = (factor @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
        block = block / (np.abs(block).max() or 1)
        packed, scales, *_ = lapack("geqrf", block.dtype)(block)
        basis = lapack("orgqr", block.dtype)(packed[:, : len(scales)], scales)[0]
        bases.append(basis.reshape(len(factor), core.shape[1], -1))
        factor = basis.conj().T @ block
    last = np.tensordot(factor, cores[-1], 1)
    return [*bases, last / (np.abs(last).max() or 1)]
