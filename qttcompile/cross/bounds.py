"""Upper bounds on a real train's values over all the ways to complete a partial point.

The right halves at a bond are written as their mean plus a few components, ordered by how much
each matters, and every component is enclosed in an interval. Near a smooth peak the components
are the slope, the curvature and so on, so a bound's excess falls with the square of the distance.

The padding is never included: each state of the automaton that accepts the array's points has
its own right halves, and its own enclosure.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array

MaskMoves = dict[int, list[tuple[Array, int]]]  # by state: (values of a site, next state)
# Passing an interval through a rotation widens it. So the last few sites' values are kept apart,
# as long as that takes no more than this many pieces, and numbers in all.
_PIECES, _NUMBERS = 64, 2**16


class Enclosure(NamedTuple):
    """Every right half is `centre + spread @ u`, for some u with entries between -1 and 1."""

    centre: Array
    spread: Array


class _Halves(NamedTuple):
    """`size` right halves `mean + factor @ z`, where z has zero mean and unit covariance."""

    size: int
    mean: Array
    factor: Array
    pieces: list[tuple[Array, Array]]  # z lies in a zonotope: centres (n, m), generators (n, m, g)


def transitions(mask: list[Array]) -> list[MaskMoves]:
    """For each site, the moves of the automaton whose cores of zeros and ones are `mask`."""
    found = []
    for core in mask:
        moves: MaskMoves = defaultdict(list)
        for state, target in zip(*np.nonzero(core.any(1))):
            moves[int(state)].append((np.flatnonzero(core[state, :, target]), int(target)))
        found.append(dict(moves))
    return found


def _left_factors(cores: list[Array], moves: list[MaskMoves]) -> list[dict[int, Array]]:
    """For each bond and state, a square root of the Gram matrix of the left halves."""
    factors = [{0: np.ones((1, 1))}]
    for core, step in zip(cores[:-1], moves):
        blocks = defaultdict(list)
        for state, factor in factors[-1].items():
            for values, target in step.get(state, []):
                block = np.tensordot(factor, core[:, values], 1)
                blocks[target].append(block.reshape(-1, core.shape[2]))
        roots = {q: np.linalg.qr(np.concatenate(parts))[1] for q, parts in blocks.items()}
        factors.append({q: root / (np.abs(root).max() or 1) for q, root in roots.items()})
    return factors


def enclosures(cores: list[Array], moves: list[MaskMoves]) -> list[dict[int, Enclosure]]:
    """For the bond after each site, and each state that can be completed."""
    nothing = (np.zeros((1, 0)), np.zeros((1, 0, 0)))
    halves = {0: _Halves(1, np.ones(1), np.zeros((1, 0)), [nothing])}
    found = [{0: Enclosure(np.ones(1), np.zeros((1, 0)))}]
    for core, step, factors in list(zip(cores, moves, _left_factors(cores, moves)))[:0:-1]:
        earlier, boxes = {}, {}
        for state, factor in factors.items():
            ways = [(core[:, v], halves[q]) for v, q in step.get(state, []) if q in halves]
            if ways:
                earlier[state], boxes[state] = _prepend(ways, factor)
        halves = earlier
        found.append(boxes)
    return found[::-1]


def _prepend(ways: list[tuple[Array, _Halves]], left: Array) -> tuple[_Halves, Enclosure]:
    """The halves that some slices `(left, values, right)` of a core make of later ones."""
    count = sum(part.shape[1] * later.size for part, later in ways)
    shares = [later.size / count for _, later in ways]
    mean = np.array(shares) @ [part.sum(1) @ later.mean for part, later in ways]
    blocks = [  # (left, values, components and one)
        np.concatenate([part @ later.factor, (part @ later.mean - mean[:, None])[..., None]], 2)
        for part, later in ways
    ]
    # A way that few halves take keeps a weight that can be divided by.
    roots = [max(share, 1e-100) ** 0.5 for share in shares]
    matrix = np.concatenate([r * b.reshape(len(b), -1) for r, b in zip(roots, blocks)], 1)
    # QR keeps each row to its own precision. The SVD only turns the basis, and drops nothing.
    basis = np.linalg.qr(matrix.T)[0]
    basis = basis @ np.linalg.svd(left @ matrix @ basis)[2].T
    pieces, start, m = [], 0, basis.shape[1]
    for root, block, (_, later) in zip(roots, blocks, ways):
        maps = basis[start : start + block[0].size].reshape(*block.shape[1:], m) / root
        start += block[0].size
        linear, offset = maps[:, None, :-1].swapaxes(2, 3), maps[:, None, -1]
        for centres, generators in later.pieces:
            moved = ((linear @ centres[..., None])[..., 0] + offset).reshape(-1, m)
            pieces.append((moved, (linear @ generators).reshape(len(moved), m, -1)))
    middles = np.concatenate([centres for centres, _ in pieces])
    reaches = np.concatenate([np.abs(generators).sum(2) for _, generators in pieces])
    low, high = (middles - reaches).min(0), (middles + reaches).max(0)
    middle, radius, factor = (high + low) / 2, (high - low) / 2, matrix @ basis
    if len(middles) >= _PIECES or len(middles) * m * m > _NUMBERS:
        pieces = [(middle[None], np.diag(radius)[None])]
    return _Halves(count, mean, factor, pieces), Enclosure(mean + factor @ middle, factor * radius)
