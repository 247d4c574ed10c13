"""Where a Hermitian stencil's spectrum starts, at a cost that grows with log(size).

A matrix is positive definite if elimination meets only positive pivots. Away from the ends all rows
are alike, so two stretches that have been eliminated join into one of twice the length.
"""

import functools
import math
from fractions import Fraction

import numpy as np

from ..backend.arrays import Array
from . import extended
from .band import Band
from .extended import table
from .rational import magnitude


class _Indefinite(Exception):
    pass


def _eliminate(matrix: Array, count: int) -> Array:
    """The Schur complement of the first `count` rows and columns."""
    for _ in range(count):
        if matrix[0, 0].real <= 0:
            raise _Indefinite
        matrix = matrix[1:, 1:] - matrix[1:, :1] * (matrix[:1, 1:] / matrix[0, 0].real)
    return matrix


def _stretch(diagonal: Array, link: Array, count: int) -> Array:
    """What `count` links, with the blocks between them eliminated, add to the two outer blocks."""
    b = len(diagonal)

    def join(first: Array, second: Array) -> Array:
        whole = np.zeros((3 * b, 3 * b), object)  # the blocks in the order middle, left, right
        whole[:b, :b] = diagonal + first[b:, b:] + second[:b, :b]
        whole[:b, b:] = np.hstack([first[b:, :b], second[:b, b:]])
        whole[b:, :b] = np.vstack([first[:b, b:], second[b:, :b]])
        whole[b : 2 * b, b : 2 * b], whole[2 * b :, 2 * b :] = first[:b, :b], second[b:, b:]
        return _eliminate(whole, b)

    found = link
    for bit in bin(count)[3:]:
        found = join(found, found)
        found = join(found, link) if bit == "1" else found
    return found


def is_positive(band: Band) -> bool:
    """Whether a Hermitian stencil is positive definite."""
    size, b = band.size, max(band.reach, 1)
    ctx = extended.context((2 * b + 1) * size.bit_length() + 64)  # well past its condition
    links = size // b - 5  # the first and last 2b rows hold all that the ends change
    head = size - (links + 2) * b  # the stretch's outer blocks lie on either side of this
    kept = [*range(head), *range(size - 3 * b, size)] if links > 1 else list(range(size))
    matrix = table(ctx, [band.row(i) for i in kept], kept)
    try:
        if links > 1:
            pair = table(ctx, [band.interior_row(i) for i in range(2 * b)], range(2 * b))
            diagonal = pair[:b, :b].copy()
            pair[:b, :b] = pair[b:, b:] = ctx.zero
            matrix[head - b : head + b, head - b : head + b] += _stretch(diagonal, pair, links)
        _eliminate(matrix, len(matrix))
    except _Indefinite:
        return False
    return True


def level_spacing(band: Band) -> Fraction:
    """About how far apart the eigenvalues of the smoothest modes lie: π² for the unit Laplacian."""
    wavenumber = Fraction(math.pi) / band.size
    terms = [
        magnitude(sum(tap * k**n for k, tap in band.taps.items()))
        * wavenumber**n
        / math.factorial(n)
        for n in range(1, len(band.taps) + 1)
    ]
    return Fraction(max(terms, default=0) or band.norm_bound or 1)


@functools.lru_cache(maxsize=64)
def lower_bound(band: Band, slack: Fraction, share: Fraction = Fraction(0)) -> Fraction:
    """A number that a Hermitian stencil's least eigenvalue exceeds by at most `slack`.

    If it is positive, it may also be short by `share` of itself.
    """
    rows = [*band.edges.items(), *[(0, band.taps)] * (len(band.edges) < band.size)]
    discs = [
        (row.get(i, 0).real, sum(magnitude(v) for j, v in row.items() if j != i)) for i, row in rows
    ]
    low, high = Fraction(min(c - r for c, r in discs)), Fraction(min(c for c, _ in discs))
    # The answer is mostly near zero, one level above that, or near the bound so far.
    step, level = slack, level_spacing(band)
    guesses = [-slack, *[level - slack / 2, level + slack / 2] * (level > 2 * slack)]
    while high - low > max(slack, share * low):
        if (trial := next((guess for guess in guesses if low < guess < high), None)) is None:
            trial = min(low + step, (low + high) / 2)
            step = min(2 * step * max(step / slack, Fraction(1)), high - low)
        if is_positive(band.shifted(-trial)):
            low = trial
        else:
            high = trial
    return low
