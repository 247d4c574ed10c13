"""The values that a function has given, so that it is never asked twice."""

from collections.abc import Callable

import numpy as np

from ..backend.arrays import Array
from ..common.settings import settings

_EMPTY = np.iinfo(np.int32).max
_MIX = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
_BYTES = 80  # for an entry, beside its key: a value, slots, and its part of the dict
_SHARE = 4  # a memo takes one part in this many of `memory_limit`, and two while it grows


class Memo:
    """A hash table that takes whole arrays of keys `(words, count)`, as uint64.

    A slot belongs to the first key that came to it, and the few keys that find theirs taken go to
    a dict. So a batch takes one pass. Once it is full or `closed`, it keeps nothing new.
    """

    def __init__(self) -> None:
        self.keys, self.values = np.zeros((0, 0), np.uint64), np.zeros(0)
        self.first = np.zeros(0, bool)  # a repeated key leaves a gap, until the table next grows
        self.count, self.closed = 0, False

    def __call__(self, keys: Array, read: Callable[[Array], Array]) -> Array:
        """The values for `keys`. `read` gives them for the numbers of those that are new."""
        words, size = keys.shape
        if not size:
            return np.zeros(0)
        room = min(settings.memory_limit // (_SHARE * (_BYTES + 8 * words)), _EMPTY // 2)
        if self.count + size > len(self.values):
            self._grow(words, size, 0 if self.closed else room)
        start, stop, spilled = self.count, self.count + size, len(self.spill)
        slots, places = self._enter(keys, start)
        try:
            if len(new := self.first[start:stop].nonzero()[0]):
                found = read(new)
                if found.dtype.kind == "c":
                    self.values = self.values.astype(found.dtype, copy=False)
                self.values[start:stop][new] = found
            if not self.closed and stop <= room:
                self.count = stop
        finally:
            if self.count == start:
                self.table[slots[self.table[slots] >= start]] = _EMPTY
                for _ in range(len(self.spill) - spilled):
                    self.spill.popitem()
        return self.values.take(places)

    def _enter(self, keys: Array, start: int) -> tuple[Array, Array]:
        """Put `keys` from the place `start` on: their slots, and where each first came."""
        stop = start + keys.shape[1]
        own, codes = np.arange(start, stop, dtype=np.int32), keys[0] * _MIX
        for word in keys[1:]:
            codes = ((codes >> 32 | codes << 32) + word) * _MIX
        slots = ((codes ^ codes >> 32) * _MIX >> self.shift).view(np.int64)
        self.keys[:, start:stop] = keys
        np.minimum.at(self.table, slots, own)
        places = self.table.take(slots).astype(np.intp)
        other = self.keys[0].take(places) != keys[0]
        for stored, word in zip(self.keys[1:], keys[1:]):
            other |= stored.take(places) != word
        if len(taken := other.nonzero()[0]):
            names = keys.take(taken, 1).T.copy().view(f"V{8 * len(keys)}").ravel().tolist()
            places[taken] = list(map(self.spill.setdefault, names, (taken + start).tolist()))
        self.first[start:stop] = places == own
        return slots, places

    def _grow(self, words: int, more: int, room: int) -> None:
        kept = self.first[: self.count].nonzero()[0]
        keys, values = self.keys.take(kept, 1), self.values.take(kept)
        self.count = len(kept)
        size = max(self.count + more, min(max(4 * self.count + more, 2**15), room))
        self.keys, self.values = np.empty((words, size), np.uint64), np.empty(size, values.dtype)
        self.first, self.shift = np.empty(size, bool), np.uint64(64 - (4 * size - 1).bit_length())
        self.table = np.full(2 ** (4 * size - 1).bit_length(), _EMPTY, np.int32)
        self.spill: dict[bytes, int] = {}
        if self.count:
            self.values[: self.count] = values
            self._enter(keys, 0)


def value_keys(columns: list[Array]) -> Array:
    """The bits of arrays of int64, float64 or complex128, as keys."""
    parts = [p for a in columns for p in ((a.real, a.imag) if a.dtype.kind == "c" else (a,))]
    return np.array([part.view(np.uint64) for part in parts])


def point_keys(points: Array, sizes: Array) -> Array:
    """The indices of points of an array of shape `sizes`, as keys."""
    if points.dtype != object:
        return points.T.view(np.uint64)
    shifts = [(k, s) for k, size in enumerate(sizes) for s in range(0, size.bit_length(), 64)]
    return np.array([points[:, k] >> shift & 2**64 - 1 for k, shift in shifts], np.uint64)
