"""Operators that act on a few digits, built on their own sites with no search for structure."""

from collections.abc import Sequence
from itertools import groupby

import numpy as np

from ..axes.axis import Digit
from ..axes.layout import Layout, digit_bases, digit_places, site_dims
from ..backend.arrays import Array
from ..tt.compress.exact import DEPENDENT, deparallelise, independent
from ..tt.operators import passive_core
from .steps.apply import Apply

Piece = tuple[Sequence[Digit], Array]  # some digits of one site, and a core (left, out, in, right)
SMALL_SITE = 64  # on larger sites an operator is best kept sparse until it has been checked


def chain_operator(layout: Layout, pieces: Sequence[Piece], exponent: int = 0) -> Apply:
    """The operator whose cores are `pieces`, which follow the train in either direction."""
    own = site_cores(layout, pieces)
    return Apply.of(list(own.values()), exponent, True).spread(site_dims(layout), list(own))


def site_cores(layout: Layout, pieces: Sequence[Piece]) -> dict[int, Array]:
    """The core of each site that holds some of `pieces`, from left to right."""
    places = digit_places(layout)
    if places[pieces[0][0][0]][0] > places[pieces[-1][0][0]][0]:
        pieces = [(digits, core.swapaxes(0, 3)) for digits, core in reversed(pieces)]
    runs = groupby(pieces, lambda piece: places[piece[0][0]][0])
    return {k: _site_core(layout, k, list(run)) for k, run in runs}


def _site_core(layout: Layout, site: int, pieces: list[Piece]) -> Array:
    digits, core = list(pieces[0][0]), pieces[0][1]
    if tuple(digits) == layout.sites[site]:
        return core
    bases, used = digit_bases(layout), {digit for own, _ in pieces for digit in own}
    rank = pieces[-1][1].shape[3]
    idle = [([d], passive_core(rank, bases[d])) for d in layout.sites[site] if d not in used]
    for more, following in [*pieces[1:], *idle]:
        both = np.tensordot(core, following, 1).swapaxes(2, 3)
        core = both.reshape(len(core), side := core.shape[1] * following.shape[1], side, -1)
        digits += more
    sizes, order = [bases[d] for d in digits], [1 + digits.index(d) for d in layout.sites[site]]
    apart = core.reshape(len(core), *sizes, *sizes, -1)
    return apart.transpose(0, *order, *[k + len(order) for k in order], -1).reshape(core.shape)


def matrix_operator(layout: Layout, digits: Sequence[Digit], matrix: Array) -> Apply:
    """A small `matrix` on `digits`, the first of which is the most significant in its index."""
    places, sizes = digit_places(layout), [digit_bases(layout)[digit] for digit in digits]
    order = sorted(range(len(digits)), key=lambda k: places[digits[k]])
    rest = matrix.reshape(sizes * 2).transpose([leg for k in order for leg in (k, k + len(sizes))])
    pieces: list[Piece] = []
    rank = 1
    for k in order[:-1]:
        basis, rest = _split(rest.reshape(rank * sizes[k] ** 2, -1))
        pieces.append(([digits[k]], basis.reshape(rank, sizes[k], sizes[k], -1)))
        rank = len(rest)
    last = order[-1]
    pieces.append(([digits[last]], rest.reshape(rank, sizes[last], sizes[last], 1)))
    return chain_operator(layout, pieces)


def _split(matrix: Array) -> tuple[Array, Array]:
    """Factors of the least rank that reproduce every entry to a small relative error."""
    with np.errstate(all="ignore"):
        for factor in (independent, deparallelise):
            basis, rest = factor(matrix, DEPENDENT)
            if (np.abs(basis @ rest - matrix) <= DEPENDENT / 8 * np.abs(matrix)).all():
                return basis, rest
    return matrix, np.eye(matrix.shape[1], dtype=matrix.dtype)
