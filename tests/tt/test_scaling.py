"""No result depends on how a train shares its scale among its cores and bond indices."""

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests import trials
from tests.reference import assert_close

pytestmark = pytest.mark.usefixtures("both_paths")


def test_factors_that_rise_and_fall_in_single_precision():
    x, unit = qtt.Axis("x", 1024), {"x": (0, 1)}
    up, down = (qtt.State.exp(x, 100 * s, -50 * s, unit).to(torch.float32) for s in (1, -1))
    s = up * down + 1
    assert s.inner(s).item() == pytest.approx(4096, 1e-5)


def test_terms_whose_scales_sit_on_different_cores():
    a = qtt.State.full(qtt.Axis("x", 2**1080), 2.0**-540)
    s = a + a.round()
    assert s.inner(s).item() == pytest.approx(4, 1e-10)


def test_cores_whose_partial_products_overflow():
    cores = [np.full((1, 2, 1), value) for value in (1e170, 1e170, 1e-170, 1e-170)]
    u = qtt.State(cores, qtt.Axis("x", 16))
    assert_close(u + 2, np.full(16, 3))
    assert_close(u[1::2], np.ones(8))
    assert_close(u * u, np.ones(16))


def assigned(s, t):
    s = s.clone() if isinstance(s, qtt.State) else s.copy()
    s[3:9] = t[5:11]
    return s


def either(ours, numpys):
    return lambda s, t: (ours if isinstance(s, qtt.State) else numpys)(s, t)


CALLS = {
    "arithmetic": lambda s, t: (s - 2j * t + 1) * t / 3 - s**3,
    "parts": lambda s, t: (s + 1j * t).imag - (s.conj() * t).real,
    "sums": lambda s, t: s.sum(0) + t.mean(),
    "slice": lambda s, t: s[1::3, ::-1] + t[2, 5],
    "points": lambda s, t: s[np.arange(9), np.arange(9)],
    "assign": assigned,
    "shapes": lambda s, t: s.T.reshape(6, 80),
    "join": either(lambda s, t: qtt.concatenate([s, t]), lambda s, t: np.concatenate([s, t])),
    "stack": either(lambda s, t: qtt.State.stack([s, t]).round(), lambda s, t: np.stack([s, t])),
    "inner": either(lambda s, t: s.inner(t), np.vdot),
    "norm": either(lambda s, t: (s + t).norm(), lambda s, t: np.linalg.norm(s + t)),
    "multiply": either(qtt.multiply, np.multiply),
    "einsum": either(lambda s, t: qtt.einsum("ij,kj->ik", s, t), lambda s, t: s @ t.T),
    "elementwise": lambda s, t: np.hypot(s.real, t.real),
    "max": lambda s, t: s.real.max(),
    "narrow": either(lambda s, t: s.to(torch.float32).to(s.dtype), lambda s, t: s),
    "weights": either(lambda s, t: qtt.run(qtt.Multiply(t), s), np.multiply),
    "value": either(lambda s, t: qtt.run(qtt.Assign(t[1], x=0), s)[0], lambda s, t: t[1]),
}


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("name", CALLS)
def test_a_change_of_gauge_changes_no_array(name, single):
    rng = np.random.default_rng([list(CALLS).index(name), single])
    axes = qtt.Axis("x", 24), qtt.Axis("y", 20)
    arrays, states = [trials.compressible(rng, (24, 20)) for _ in range(2)], []
    for array, layout in zip(arrays, (qtt.Layout.interleaved(*axes), qtt.Layout.serial(*axes))):
        state = qtt.State.from_dense(array, layout, 1e-14)
        state = state.to(torch.float32) if single else state
        states.append(trials.regauged(rng, state, 40 if single else 400))
    tol = 1e-4 if single or name == "narrow" else 1e-9
    assert_close(CALLS[name](*states), CALLS[name](*arrays), tol)


def test_a_needle_and_its_background_are_read_where_their_norms_share_no_range():
    x = qtt.Axis("x", 2**2400)
    assert_close((qtt.State.full(x, 1.0) + qtt.State.delta(x, 5)).at([5, 6]), [2, 1])
