import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.exact import random_state
from tests.reference import assert_close


def test_multiply_follows_numpy(case):
    (s, a), (t, b), (u, c) = case.make(), case.make("yz"), case.make(batch=(2,))
    assert_close(qtt.multiply(s, t), a[..., None] * b, case.tol)
    assert_close(qtt.multiply(s, u), a * c, case.tol)
    assert_close(qtt.multiply(u, u), c * c, case.tol)
    assert_close(qtt.multiply(2, s), 2 * a, case.tol)


def test_the_error_is_within_tol_and_is_reported(rng):
    s, t = (random_state(rng, 14, 12, graded=True) for _ in range(2))
    exact, found = s.to_dense() * t.to_dense(), qtt.multiply(s, t, 1e-4)
    error = float((found.to_dense() - exact).norm() / exact.norm())
    assert error <= 1e-4 and error / 2 < found.error < 2 * error
    with pytest.warns(qtt.AccuracyWarning, match="max_rank"):
        assert max(qtt.multiply(s, t, 1e-8, 3).ranks) == 3


def test_the_product_of_the_ranks_is_never_formed(monkeypatch):
    x = qtt.Axis("x", 2**40)
    wave = sum(qtt.State.sin(x, 2.0**-20) for _ in range(32))
    monkeypatch.setattr(qtt.settings, "memory_limit", 2**27)
    with pytest.raises(qtt.LimitError):
        wave * wave
    for square in (qtt.multiply(wave, wave), qtt.einsum("i,i->i", wave, wave)):
        assert max(square.ranks) == 3
        assert float(square[2**39]) == pytest.approx((32 * np.sin(2.0**19)) ** 2, rel=1e-8)


def test_gradients_at_a_constant(rng):
    a, b = (torch.ones(64, dtype=torch.float64, requires_grad=True) for _ in range(2))
    weights = rng.normal(size=64)
    product = qtt.multiply(qtt.State.from_dense(a), 2 * qtt.State.from_dense(b))
    for found in torch.autograd.grad(product.inner(qtt.State.from_dense(weights)), (a, b)):
        assert_close(found, 2 * weights)


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-12])
def test_the_error_counts_what_the_factors_lost(tol, rng):
    s, t = (random_state(rng, 14, 40, graded=True) for _ in range(2))
    exact, found = s.to_dense() * t.to_dense(), qtt.multiply(s, t, tol)
    assert float((found.to_dense() - exact).norm() / exact.norm()) <= tol
    assert found.error <= tol


def test_a_faint_part_counts_where_the_other_factor_is_large(rng):
    a, b = rng.normal(size=(2, 2, 2**11))
    a[1], b[0] = 1e-5 * a[1], 1e-5 * b[0]
    s, t = (qtt.State.from_dense(array.ravel(), tol=0) for array in (a, b))
    assert_close(qtt.multiply(s, t, 1e-3), (a * b).ravel(), 1e-3)
    assert_close(qtt.multiply(s, 0 * t, 1e-3), np.zeros(2**12))
