import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close


def test_it_follows_numpy(case):
    (s, a), (t, b), (u, c) = case.make(), case.make("yx", x=7), case.make(x=1)
    assert_close(qtt.concatenate([s, t, u], "x"), np.concatenate([a, b.T, c]), case.tol)
    assert_close(np.concatenate([s, s], axis=-1), np.concatenate([a, a], 1), case.tol)
    (s, a), (t, b) = case.make("x", batch=(2,)), case.make("x", batch=(2,))
    for axis in (0, 1):
        assert_close(qtt.concatenate([s, t], axis), np.concatenate([a, b], axis), case.tol)


def test_huge_parts_keep_low_ranks():
    wave, ones = qtt.State.sin(qtt.Axis("x", 2**40), 0.5), qtt.State.full(qtt.Axis("x", 1001), 1)
    both = qtt.concatenate([ones, wave])
    assert both.shape == (2**40 + 1001,) and max(both.ranks) <= 8
    assert_close(both.at([1000, 1002, -1]), [1, np.sin(0.5), np.sin((2**40 - 1) / 2)])


def test_gradients():
    a = torch.zeros(6, dtype=torch.float64, requires_grad=True)
    s = qtt.State.from_dense(a)
    ramp = qtt.State.from_dense(np.arange(12.0) ** 2)
    (found,) = torch.autograd.grad(qtt.concatenate([s, s]).inner(ramp), a)
    assert_close(found, np.arange(6) ** 2 + np.arange(6, 12) ** 2)


def test_other_sizes_must_match():
    with pytest.raises(qtt.LayoutError, match="same sizes"):
        qtt.concatenate([qtt.State.from_dense(np.eye(2)), qtt.State.from_dense(np.eye(3))])


def test_memory_follows_the_results_rank(monkeypatch):
    wave = qtt.State.sin(qtt.Axis("x", 256), 0.3)
    monkeypatch.setattr(qtt.settings, "memory_limit", 2**17)  # all of them side by side take more
    assert_close(qtt.concatenate([wave] * 100), np.tile(np.sin(0.3 * np.arange(256)), 100))
    with pytest.raises(qtt.LimitError, match="concatenate needs"):
        qtt.concatenate([qtt.State.sin(qtt.Axis("x", 256), k + 1) for k in range(100)])
