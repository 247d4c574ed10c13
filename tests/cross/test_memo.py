import tracemalloc

import numpy as np
import pytest

import qttcompile as qtt
from qttcompile.cross.memo import Memo, point_keys, value_keys


def ask(memo, rows, asked):
    def read(new):
        asked.extend(map(tuple, rows[new].tolist()))
        return rows[new] @ np.array([1, 1j])[: rows.shape[1]]

    return memo(value_keys(list(rows.T)), read)


@pytest.mark.parametrize("words", [1, 2])
def test_each_key_is_read_once_as_the_table_grows(words):
    memo, asked, generator = Memo(), [], np.random.default_rng(0)
    for size in (5, 0, 3000, 70_000, 1, 200_000):
        rows = generator.integers(round(2e5 ** (1 / words)), size=(size, words)) / 8
        assert np.array_equal(ask(memo, rows, asked), rows @ np.array([1, 1j])[:words])
    assert len(set(asked)) == len(asked)


def test_a_failed_read_leaves_nothing_behind():
    memo, asked, rows = Memo(), [], np.random.default_rng(0).random((20_000, 1))
    ask(memo, rows[:9000], asked)
    with pytest.raises(ZeroDivisionError):
        memo(value_keys(list(rows.T)), lambda new: 1 / 0)
    assert np.array_equal(ask(memo, rows[::-1], asked), rows[::-1, 0])
    assert len(asked) == len(rows)


def test_it_keeps_within_the_memory_limit(monkeypatch):
    monkeypatch.setattr(qtt.settings, "memory_limit", 2**22)
    memo, batches = Memo(), np.random.default_rng(0).random((300, 1000))
    tracemalloc.start()
    try:
        for batch in batches:
            assert np.array_equal(memo(value_keys([batch]), batch.take), batch)
        assert tracemalloc.get_traced_memory()[1] <= 2**21
    finally:
        tracemalloc.stop()
    assert np.array_equal(memo(value_keys([batches[0]]), None), batches[0])


def test_indices_past_int64_have_keys_of_their_own():
    points = np.array([[5, 0], [5 + 2**64, 0], [5 + 2**128, 0], [5, 1]], object)
    keys = point_keys(points, np.array([2**130, 2], object))
    assert len(set(zip(*keys.tolist()))) == 4
