"""The end of an operator where only carries travel, which is compressed without rounding.

Far from a stencil's taps the cores hold small whole numbers, and they repeat from site to site. So
there each distinct step of the elimination is done once, however many digits there are.
"""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...backend.arrays import Array
from ...common.repeats import map_distinct
from .exact import DEPENDENT, independent

_KNOWN = 2**14  # entries of a core whose step is remembered
_BOUNDED = 4  # on a direction's norm; past it, a tiny weight on that direction may matter


def _eliminate_along(cores: Sequence[Array], mix: Array) -> Iterator[tuple[Array, Array]]:
    """Each of `mix @ cores` with independent columns, and the coefficients left to pass on."""
    steady = None  # a core that left the coefficients as they were
    for core in cores:
        if core is not steady:
            block = _times(mix, core)
            step = _known if block.size <= _KNOWN else _step
            basis, after = step(block.tobytes(), block.dtype, block.shape)
            mix, steady = after, core if after is mix else None
        yield basis, mix


def _step(data: bytes, dtype: np.dtype[Any], shape: tuple[int, ...]) -> tuple[Array, Array]:
    basis, mix = independent(np.frombuffer(data, dtype).reshape(-1, shape[3]), DEPENDENT)
    return basis.reshape(*shape[:3], -1), mix


_known = functools.lru_cache(maxsize=128)(_step)


def integer_run(cores: Sequence[Array]) -> int:
    """How many of the first cores hold only whole numbers."""
    for k, core in enumerate(cores):
        if not (k and core is cores[k - 1]) and (core != np.rint(core)).any():
            return k
    return len(cores)


def split_integer_head(cores: list[Array], count: int) -> tuple[list[Array], list[Array]]:
    """The first `count` cores, whole and without dependent columns, and the rest of the train.

    The first part is empty unless each direction of its bonds is an operator of norm about 1.
    """
    head: list[Array] = []
    start = np.eye(len(cores[0]), dtype=cores[0].dtype)
    sums, steady = np.ones((2, len(start))), None
    for core, mix in _eliminate_along(cores[:count], start):
        if core is not steady:
            grown = _line_sums(core, sums)
            if grown.max() > _BOUNDED or integer_run([core, mix]) < 2:
                return [], cores
            sums, steady = grown, core if np.array_equal(grown, sums) else None
        head.append(core)
    return head, [_times(mix, cores[count]), *cores[count + 1 :]]


def _times(mix: Array, core: Array) -> Array:
    product: Array = mix @ core.reshape(len(core), -1)
    return product.reshape(-1, *core.shape[1:])


def _line_sums(core: Array, before: Array) -> Array:
    """Bounds on the absolute sums of the rows, and of the columns, of each direction."""
    wide = (before @ np.abs(core).reshape(len(core), -1)).reshape(2, *core.shape[1:])
    return np.array([wide[0].sum(1).max(0), wide[1].sum(0).max(0)])


def close_integer_head(head: list[Array], used: Array) -> list[Array]:
    """`split`'s first part at its least ranks, if the rest needs the directions marked `used`."""
    chosen = np.eye(len(used), dtype=head[0].dtype)[used]
    found, mixes = zip(*_eliminate_along(map_distinct(np.transpose, head[::-1]), chosen))
    first, *others = map_distinct(np.transpose, found[::-1])
    return [_times(mixes[-1].T, first), *others]
