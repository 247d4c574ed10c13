"""Gradients through elementwise functions."""

import numpy as np
import pytest
import scipy.special
import torch

import qttcompile as qtt
from tests.training import UNIT, assert_same_gradients, parameter

X = qtt.Axis("x", 48)
WAVE = qtt.State.sin(X, 0.2)


@pytest.mark.parametrize(
    "f",
    [
        lambda a, w: torch.exp(a),
        lambda a, w: abs(a + 0.01),
        lambda a, w: abs(a + 1j * w),
        lambda a, w: w / (a + 3),
        lambda a, w: (a + 3) ** w + w**a,
        lambda a, w: torch.clamp(a, max=w - 0.2) + torch.floor(4 * a + 0.01),
        lambda a, w: (torch.atan2(a, a * a + 1) + 0.1) % w,
        lambda a, w: torch.nn.functional.softplus(a),
    ],
)
def test_operators_and_torchs_functions(f):
    w = parameter(0.7)
    assert_same_gradients(*[f(w * a, w).norm() for a in (WAVE, WAVE.to_dense())], w)


def test_on_a_vast_grid_against_bessel_functions():
    x, w = qtt.Axis("x", 2**40), parameter(1.5)
    field = torch.exp(w * qtt.State.cos(x, 2 * np.pi, domain=UNIT))
    points = [k * 2**37 + 12345 for k in range(8)]
    (field.mean() + field.at(points).sum()).backward()
    heights = np.cos(2 * np.pi * np.array(points) / x.size)
    wanted = scipy.special.i1(1.5) + heights @ np.exp(1.5 * heights)
    assert float(w.grad) == pytest.approx(wanted, rel=1e-7)


def test_a_loop_may_rebind_the_functions_variables():
    w = parameter(0.7)
    u, a = w * WAVE, w * WAVE.to_dense()
    for time in (1.0, 2.0, 3.0):
        u, a = qtt.elementwise(lambda v: (time * v).sin(), u), (time * a).sin()  # noqa: B023
    assert_same_gradients(u.sum(), a.sum(), w)


def test_a_function_that_has_changed_is_refused():
    clock = [1.0]
    loss = qtt.elementwise(lambda a: (clock[0] * a).sin(), parameter(0.7) * WAVE).sum()
    clock[0] = 2.0
    with pytest.raises(qtt.QTTError, match="has changed"):
        loss.backward()


def test_a_trained_number_must_be_an_argument():
    w = parameter(0.7)
    with pytest.raises(qtt.QTTError, match="Pass a trained number"):
        qtt.elementwise(lambda a: (w * a).exp(), WAVE)
    found = qtt.elementwise(lambda c, a: (c * a).exp(), w, WAVE).sum()
    assert_same_gradients(found, (w * WAVE.to_dense()).exp().sum(), w)


def test_a_change_that_only_the_slopes_show_is_refused():
    clock = [1.0]
    loss = qtt.elementwise(lambda a: (clock[0] * a).tanh(), parameter(0.0) * WAVE).sum()
    clock[0] = 2.0
    with pytest.raises(qtt.QTTError, match="has changed"):
        loss.backward()


@pytest.mark.parametrize(("width", "place"), [(1e-7, 0.3), (1e-8, 0.617)])
def test_the_slope_of_a_steep_front(width, place):
    ramp, place = qtt.State.polynomial(qtt.Axis("x", 2**40), [0, 1], domain=UNIT), parameter(place)
    torch.tanh((ramp - place) / width).mean().backward()
    assert float(place.grad) == pytest.approx(-2, rel=1e-7)


def test_a_cotangent_whose_entries_are_below_single_precision():
    ones, w = qtt.State.full(qtt.Axis("x", 2**160), 1.0).to(torch.float32), parameter(0.0)
    torch.exp(w * ones).mean().backward()
    assert float(w.grad) == pytest.approx(1, rel=1e-3)
