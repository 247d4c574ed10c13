"""A result is within `tol` or warns, a warning is true, and its cure cures."""

import re
import warnings

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests import trials
from tests.reference import assert_close

pytestmark = pytest.mark.usefixtures("both_paths")
UNIT = {"x": (0, 1)}


@pytest.mark.parametrize("seed", range(25))
def test_random_circuits_in_random_gauges_are_within_tol(seed):
    ratio, warned, zero = trials.accuracy_trial(seed)
    assert ratio <= 2 and (zero or not warned)


def bump(bits, tol=None):
    """exp(sin) by cross interpolation, and its second derivative."""
    x = qtt.Axis("x", 2**bits)
    t = 2 * np.pi * np.arange(x.size) / x.size
    u = qtt.State.from_function(lambda x: torch.exp(torch.sin(2 * np.pi * x)), x, UNIT, tol=tol)
    return u, 4 * np.pi**2 * np.exp(np.sin(t)) * (np.cos(t) ** 2 - np.sin(t))


@pytest.mark.parametrize("tol", [1e-3, None])
def test_an_inputs_error_that_is_magnified_warns(tol):
    u, expected = bump(20)
    with pytest.warns(qtt.AccuracyWarning, match="magnified") as caught:
        result = qtt.run(qtt.Derivative("x", 2, 2**-20), u, tol=tol)
        found = result.to_dense().numpy()
    error = np.linalg.norm(found - expected) / np.linalg.norm(expected)
    assert "Raise tol" not in str(caught[0].message)
    assert min(error, 1) < 4 * result.error


def test_a_slight_magnification_is_counted_and_warns_only_if_a_tol_was_named():
    (u, _), second = bump(10), qtt.Derivative("x", 2, 2**-10)
    assert 1e-8 < qtt.run(second, u).error < 2e-5
    with pytest.warns(qtt.AccuracyWarning, match="magnified"):
        qtt.run(second, u, tol=1e-10)


def test_the_cure_for_a_magnified_error_cures():
    second = qtt.Derivative("x", 2, 2**-14)
    with pytest.warns(qtt.AccuracyWarning, match="Make the input with") as caught:
        qtt.run(second, bump(14, 1e-7)[0], tol=1e-4)
    u, expected = bump(14, float(re.search(r"with tol=(\S+),", str(caught[0].message))[1]))
    assert_close(qtt.run(second, u, tol=1e-4), expected, 2e-4)


def test_a_time_stepping_loop_is_quiet():
    u = bump(10)[0]
    a, step = u.to_dense().numpy(), qtt.compile(qtt.Derivative("x", 2), u.layout)
    heat = qtt.compile(qtt.Convolve("x", [0.1, 0.8, 0.1], "circular"), u.layout)
    for _ in range(20):
        u, a = heat(u), a + 0.1 * (np.roll(a, 1) - 2 * a + np.roll(a, -1))
    assert_close(u, a, 1e-8)
    for _ in range(20):
        u, a = (u + 0.1 * step(u)).round(), a + 0.1 * (np.roll(a, 1) - 2 * a + np.roll(a, -1))
    assert_close(u, a, 1e-8)


@pytest.mark.parametrize("bits", [10, 40])
def test_a_true_zero_is_quiet(bits):
    x, y = qtt.Axis("x", 2**bits), qtt.Axis("y", 4)
    assert qtt.run(qtt.Derivative("x"), qtt.State.full(x, 3.0)).norm() < 1e-13 * 2 ** (bits / 2)
    wave = qtt.State.sin(x, 2 * np.pi, domain=UNIT) * qtt.State.full(y, 1)
    assert qtt.run(qtt.Sum("x"), wave).norm() < 1e-13 * x.size


def test_the_error_of_a_wavelets_inexact_taps_is_kept(rng):
    pywt = pytest.importorskip("pywt")
    a, w = rng.standard_normal(256), qtt.Wavelet("x", "sym20")
    expected = pywt.idwt(*pywt.dwt(a, "sym20", "periodization"), "sym20", "periodization")
    circuit, state = qtt.Circuit(w, w.inverse()), qtt.State.from_dense(a, tol=0)
    with pytest.warns(qtt.AccuracyWarning, match="optimize=False"):
        result = qtt.run(circuit, state, tol=1e-13)
    error = np.linalg.norm(result.to_dense().numpy() - expected) / np.linalg.norm(a)
    assert 1e-11 < error < 2 * result.error
    assert_close(qtt.compile(circuit, state.layout, optimize=False)(state, 1e-13), expected, 2e-13)


@pytest.mark.parametrize("optimize", [False, True])
def test_a_circuit_that_is_zero_for_any_input_is_quiet(rng, optimize):
    state = qtt.State.from_dense(rng.standard_normal(509))
    slope = qtt.Derivative("x", spacing=0.7, accuracy=4)
    for last in (qtt.Mask(qtt.indices("x") < 0), qtt.Sum("x")):
        result = qtt.compile(qtt.Circuit(slope, last), state.layout, optimize=optimize)(state)
        assert np.abs(trials.dense(result)).max() < 1e-12


def test_a_sum_of_values_that_were_lost_in_rounding_warns():
    x = qtt.Axis("x", 2**40)
    circuit = qtt.Circuit(qtt.Derivative("x", 2), qtt.Mask(qtt.indices("x") < 2**39), qtt.Sum("x"))
    with pytest.warns(qtt.AccuracyWarning, match="cancellation"):
        qtt.compile(circuit, x, optimize=False)(qtt.State.sin(x, 2 * np.pi, domain=UNIT)).sum()


def test_the_cure_at_the_default_tol_cures():
    second = qtt.Derivative("x", 2, 2**-14)
    with pytest.warns(qtt.AccuracyWarning, match="and run with") as caught:
        qtt.run(second, bump(14)[0]).norm()
    first, then = map(float, re.findall(r"with tol=([\de-]+)", str(caught[0].message)))
    u, expected = bump(14, first)
    assert then < 5e-5
    assert_close(qtt.run(second, u, tol=then), expected, 2 * then)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_error_that_an_unstable_filter_has_grown_is_no_true_zero(dtype):
    taps = qtt.State.from_dense(np.pad([1, -1.2], (0, 254)), tol=0).to(dtype)
    with pytest.warns(qtt.AccuracyWarning, match="cancellation"):
        qtt.run(qtt.Filter("x", 1, [1, -1.2]), taps).norm()


def test_a_truncation_near_single_precisions_rounding_is_remembered():
    rng, stiff = np.random.default_rng(0), qtt.Circuit() - 1e4 * qtt.Derivative("x", 2)
    for a in rng.normal(size=(6, 1024)).astype(np.float32):
        smooth = qtt.run(stiff.inverse(), qtt.State.from_dense(a, tol=0))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            back = qtt.run(stiff, smooth, tol=1e-3)
        assert caught or np.linalg.norm(back.to_dense().numpy() - a) < 2e-3 * np.linalg.norm(a)
