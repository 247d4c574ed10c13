"""Compression of operators that keeps what is small in the Frobenius norm yet large in effect.

Each leg is expanded in unit vectors and cosines, so that an entry of the expanded train is the
operator's response to some product of them: a lone corner entry and a global mean both show at
their full size. Interpolative sweeps then truncate in the maximum norm over those responses.
"""

import functools
from typing import NamedTuple

import numpy as np

from ...backend.arrays import Array
from ...backend.pivoted import PivotedQR
from ...common.repeats import map_distinct
from .carries import close_integer_head, integer_run, split_integer_head
from .spot_check import SHORT, exponent_above, spot_check

_TOL = 4e-14  # just above the rounding error of a product of two compressed operators
_RETRY = 3e-13  # an error that only unlucky pivots explain
_DEPENDENT = 2e-15  # what rounding leaves of an exact dependence at one bond
_TINY = 2.0**-1022  # keeps a column of zeros from being divided by zero
_RUN = 4  # sites of whole numbers that are worth keeping apart
_ALL_COSINES = 4  # larger legs get only the smoothest and the roughest


@functools.lru_cache(maxsize=64)
def _frame(d: int) -> Array:
    """Unit vectors, then normalised cosines, as rows."""
    waves = np.arange(d * (d > 1)) if d <= _ALL_COSINES else np.array([0, d - 1])
    cosines = np.cos(np.pi / d * waves[:, None] * (np.arange(d) + 0.5))
    return np.concatenate([np.eye(d), cosines * np.sqrt((1 + (waves[:, None] > 0)) / d)])


def _responses(core: Array) -> Array:
    """`(left, out, in, right)` as `(left, probes, right)`; the unit vectors' entries come first."""
    left, out, d, right = core.shape
    if out * d <= 64:
        return _pairs(out, d) @ core.reshape(left, out * d, right)
    wide = _frame(out) @ (_frame(d) @ core).reshape(left, out, -1)
    wide = wide.reshape(left, wide.shape[1], -1, right)
    parts = (core, wide[:, :out, d:], wide[:, out:])
    return np.concatenate([part.reshape(left, -1, right) for part in parts if part.size], 1)


@functools.lru_cache(maxsize=64)
def _pairs(out: int, d: int) -> Array:
    a, b = _frame(out), _frame(d)
    both = (a[:, None, :, None] * b[:, None]).reshape(len(a), len(b), -1)
    return np.concatenate([*both[:out, :d], *both[:out, d:], *both[out:]])


def _interpolate(matrix: Array, tol: float, groups: int, units: int) -> tuple[Array, Array, float]:
    """Some columns of `matrix`; the coefficients that give others from those; the share lost.

    The others are the first `units` in each of `groups` runs of columns.
    """
    qr = PivotedQR(matrix)
    if not (rank := qr.rank(tol)):
        return matrix[:, :1], np.zeros((1, groups * units), matrix.dtype), 0.0
    lost = qr.pivots[rank] / qr.pivots[0] if rank < len(qr.pivots) else 0.0
    wanted = _leading(groups, matrix.shape[1] // groups, units)
    return matrix[:, qr.order[:rank]], qr.coefficients(rank, wanted), lost


@functools.lru_cache(maxsize=256)
def _leading(groups: int, length: int, units: int) -> Array:
    return np.arange(groups * length).reshape(groups, length)[:, :units].ravel()


class Compressed(NamedTuple):
    """Cores of order 1, to be scaled by `2**exponent`, which is also the largest response seen."""

    cores: list[Array]
    exponent: int
    error: float  # relative to that response
    entry: float  # a lower bound on the largest entry of the cores' product


def compress_entrywise(cores: list[Array]) -> Compressed:
    """The cores at lower ranks. They may be a stretch of a train, with open bonds at the ends."""
    long = len(cores) > 2 * _RUN
    head, tail = (integer_run(cores[:-1]), integer_run(cores[:0:-1])) if long else (0, 0)
    count = max(head, tail) if max(head, tail) >= _RUN else 0
    backward = bool(count) and tail > head
    found = _from_end(cores, backward, count)
    if found.error > _RETRY:  # the pivots may be luckier from the other end
        return min(found, _from_end(cores, not backward, 0), key=lambda option: option.error)
    return found


def _from_end(cores: list[Array], backward: bool, count: int) -> Compressed:
    """Sweep from one end, where `count` cores hold whole numbers."""
    if backward:
        found = _from_end(_mirror(cores), False, count)
        return found._replace(cores=_mirror(found.cores))
    return _sweep(*split_integer_head(cores, count)) if count else _sweep([], cores)


def _mirror(cores: list[Array]) -> list[Array]:
    return map_distinct(lambda core: core.swapaxes(0, 3), cores[::-1])


def _sweep(head: list[Array], cores: list[Array]) -> Compressed:
    """Compress `cores`, and as few of the exact cores `head` before them as will do."""
    plain, exponent = list(head), 0
    block = cores[0]
    for core in cores[1:]:
        # What lies to the right is not yet known, so only dependence may go, at any scale.
        wide = _responses(block).reshape(-1, len(core))
        sizes = np.maximum.reduce(np.abs(wide))
        left, out, d, _ = block.shape
        picked, mix, _ = _interpolate((wide / (sizes + _TINY)).T, _DEPENDENT, left, out * d)
        shift = exponent_above(max(sizes.tolist()))
        plain.append(mix.T.reshape(left, out, d, -1))
        block = (picked.T * np.ldexp(sizes, -shift)) @ core.reshape(len(core), -1)
        block, exponent = block.reshape(-1, *core.shape[1:]), exponent + shift
    found, error, old, used = [], 0.0, [*head, *cores], np.ones(len(cores[0]), bool)
    while plain:
        wide = _responses(block).reshape(len(block), -1)
        picked, mix, lost = _interpolate(wide, _TOL, 1, block[0].size)
        if len(plain) <= len(head):
            sizes = np.abs(wide).max(1)
            used = sizes > _TOL * sizes.max()
            if np.count_nonzero(used) == len(mix):  # what is left needs no mixing
                error = max(error, float(sizes[~used].max(initial=0) / sizes.max()))
                block, old[len(plain)] = block[used], old[len(plain)][used]
                break
        core = plain.pop()
        found.append(mix.reshape(-1, *block.shape[1:]))
        shift = exponent_above(abs(picked[:, 0]).max())
        block = (core.reshape(-1, len(picked)) @ picked * 2.0**-shift).reshape(*core.shape[:3], -1)
        exponent, error = exponent + shift, max(error, lost)
    shift = exponent_above(np.abs(_responses(block)).max()) - 1
    found, exponent = [block * 2.0**-shift, *reversed(found)], exponent + shift
    # Rounding error in the place of a zero would later be guarded as a small entry.
    found = [core * (np.abs(core) > _DEPENDENT) for core in found]
    if len(found) > SHORT:
        before, after = ([*map(_responses, train)] for train in (old[len(plain) :], found))
        error = max(error, spot_check(before, after, exponent).overall)
    head = close_integer_head(plain, used) if plain else []
    return Compressed(head + found, exponent, error, _largest_entry(found))


def _largest_entry(cores: list[Array]) -> float:
    rows = cores[0].reshape(-1, cores[0].shape[3])
    for core in cores[1:]:
        best = rows[np.abs(rows).argmax() // len(core)]
        rows = (best @ core.reshape(len(core), -1)).reshape(-1, core.shape[3])
    return float(np.abs(rows).max())
