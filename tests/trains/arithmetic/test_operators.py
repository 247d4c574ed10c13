import warnings

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close

HUGE = qtt.Axis("x", 2**40)


def test_exact_operators_follow_numpy(case):
    s, a = case.make()
    for found, wanted in [(+s, a), (s.real, a.real), (s**0, a**0), (s**1, a), (s**3, a**3)]:
        assert_close(found, wanted, case.tol)
        assert found.to_dense().numpy().dtype == wanted.dtype
    assert_close(s.imag, a.imag, case.tol, np.linalg.norm(a))


def test_states_broadcast_by_name(case):
    (s, a), (t, b), (u, c) = case.make("xy"), case.make("zy"), case.make("y", batch=(2,))
    assert [axis.name for axis in (s * t).layout.axes] == ["x", "y", "z"]
    assert_close(s * t, a[..., None] * b.T, case.tol)
    assert_close(s - t, a[..., None] - b.T, case.tol)
    assert_close((u + s).sum(), (c[:, None] + a).sum((1, 2)), case.tol, a.size)
    assert_close(u + s, c[..., None] + a.T, case.tol)
    assert_close(u / u.norm(), c / np.linalg.norm(c, axis=1, keepdims=True), case.tol)


def test_powers_have_the_rank_of_their_monomials():
    wave, points = qtt.State.sin(HUGE, 2.0**-35), [0, 12345678901, 2**40 - 1]
    assert max((wave**10).ranks) == 11
    assert_close((wave**10).at(points), np.sin(np.array(points) * 2.0**-35) ** 10, 1e-12, 1)
    decay = qtt.State.exp(HUGE, -(2.0**-50)) ** 1001
    assert max(decay.ranks) == 1
    assert_close(decay.at(points), np.exp(-1001 * np.array(points) * 2.0**-50), 1e-11)
    batch = qtt.State.stack([wave, 1e30 * wave + 1e30]) ** 4
    assert_close(batch.at(points)[1] / 1e120, (np.sin(np.array(points) * 2.0**-35) + 1) ** 4)
    with pytest.raises(qtt.LimitError, match="elementwise"):
        wave**5000


def test_exact_operators_have_dense_gradients(rng):
    x = qtt.Axis("x", 2**8)
    shapes = [(1, 2, 2), *[(2, 2, 2)] * 6, (2, 2, 1)]
    cores = [torch.tensor(rng.normal(size=n) + 1j * rng.normal(size=n)) for n in shapes]
    s = qtt.State([core.requires_grad_() for core in cores], x)
    found = torch.autograd.grad(((s**3).real + s.imag).sum(), cores)
    a = s.to_dense()
    for got, wanted in zip(found, torch.autograd.grad(((a**3).real + a.imag).sum(), cores)):
        assert_close(got, wanted)


def test_exact_operators_follow_the_device():
    s = (1j * qtt.State.sin(qtt.Axis("x", 1001))).to("meta")
    t = qtt.State.sin(qtt.Axis("y", 11)).to("meta")
    results = [s**0, s**2, s.real, s * t, (s + t).sum("x"), s.mean(), (s * t).T, s[[1, 2]]]
    assert {result.device.type for result in results} == {"meta"}


def test_a_loop_that_never_rounds_gets_one_hint():
    step = qtt.compile(qtt.Derivative("x", 2), x := qtt.Axis("x", 2**4))
    u = v = qtt.State.sin(x, 2 * np.pi / x.size)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(100):
            u = u + 0.1 * step(u)
            v = (v + 0.1 * step(v)).round()
    assert [(w.category, w.filename) for w in caught] == [(UserWarning, __file__)]
    assert "round" in str(caught[0].message)
    assert_close(u, v.to_dense(), 1e-7)


def test_unequal_sizes_name_rename():
    with pytest.raises(qtt.LayoutError, match="rename"):
        qtt.State.full(HUGE, 1) * qtt.State.from_dense([1, 2])
