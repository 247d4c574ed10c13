import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import STYLES, arranged, assert_close, wavelet_transform

HUGE = qtt.Axis("x", 2**40)
UNIT = {"x": (0, 1)}


def test_it_follows_numpy(case):
    (s, a), (t, b) = case.make(batch=(2,)), case.make("zy", shift=6)
    found = qtt.elementwise(lambda p, q: torch.sin(p) / q, s, t)
    assert_close(found, np.sin(a)[..., None] / b.T, case.tol)
    assert found.dtype == s.dtype
    for got, wanted in [(2 / t, 2 / b), (t**0.5, b**0.5), (abs(s), abs(a)), (2**s, 2**a)]:
        assert_close(got, wanted, case.tol)
        assert got.to_dense().numpy().dtype == wanted.dtype


@pytest.mark.parametrize("style", STYLES[:4])
def test_sweeps_on_padded_and_mixed_axes(style, rng):
    axes = [qtt.Axis("x", 10007), qtt.Axis("y", 3**5 * 20), qtt.Axis("z", 1)]
    s = qtt.State.sin(arranged(rng, axes, style), (3e-4, 5e-4, 0)) + 3
    found = qtt.elementwise(lambda a: 1 / a, s, tol=1e-7)
    i, j = rng.integers(10007, size=2000), rng.integers(4860, size=2000)
    assert_close(found[i, j, 0], 1 / (np.sin(3e-4 * i + 5e-4 * j) + 3), 1e-7)


def test_a_needle_in_an_input_is_kept():
    s = qtt.State.sin(HUGE, 3.0, domain=UNIT)
    s[123456789012] = 9
    points = np.array([0, 123456789011, 123456789012, 2**40 - 1])
    wanted = np.exp(np.where(points == 123456789012, 9, np.sin(3 * points / 2**40)))
    assert_close(np.exp(s)[points], wanted, 1e-8)


def test_a_threshold_keeps_the_coefficients_that_numpy_keeps():
    x = qtt.Axis("x", 2**22)
    signal = qtt.State.sin(x, 40.0, domain=UNIT) + qtt.factorize(qtt.indices("x") > 1234567, x)
    t = np.arange(2**22)
    dense = wavelet_transform(np.sin(40 * t / 2**22) + (t > 1234567), [0], "db4", 16, "interleaved")
    found = qtt.elementwise(lambda c: c * (c.abs() > 1e-3), qtt.Wavelet("x", "db4", 16)(signal))
    kept = np.flatnonzero(found.to_dense().abs() > 5e-4)
    assert kept.tolist() == np.flatnonzero(abs(dense) > 1e-3).tolist()
    assert_close(found, dense * (abs(dense) > 1e-3), 1e-9)


def test_a_phase_of_high_rank_on_a_narrow_spectrum():
    x = qtt.Axis("x", 2**30)
    packet = qtt.State.from_function(lambda x: torch.exp(-x * x + 5j * x), x, {"x": (-20, 20)})
    spectrum, k = qtt.Fourier("x")(packet), 2 * np.pi * qtt.State.fftfreq(x, 40 / 2**30)
    moved = qtt.elementwise(lambda a, k: a * torch.exp(-0.25j * k * k), spectrum, k, tol=1e-8)
    assert max(moved.ranks) <= max(spectrum.ranks) + 2
    points = np.arange(2**28, 3 * 2**28, 2**21 + 1)
    at = points * 40 / 2**30 - 20
    wanted = np.exp((-at * at + 5j * at - 6.25j) / (1 + 1j)) / np.sqrt(1 + 1j)
    assert_close(qtt.Fourier("x").inverse()(moved)[points], wanted, 1e-7)


@pytest.mark.parametrize("axis", [qtt.Axis("x", 64), HUGE])
def test_a_zero_divisor_or_a_nan_names_its_point(axis):
    ramp = qtt.State.polynomial(axis, [-37, 1])
    with pytest.raises(qtt.QTTError, match=r"inf at index \(37,\)"):
        1 / ramp
    with pytest.raises(qtt.QTTError, match=r"nan at index \(\d\d?,\)"):
        np.log(ramp + 0.5)


def test_numpys_functions_refuse_gradients_and_do_not_drop_them():
    weight = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    s = qtt.State.from_dense([1.0, 2.0])
    for call in (lambda: np.exp(weight * s), lambda: np.maximum(s, weight)):
        with pytest.raises(qtt.QTTError, match="not differentiable"):
            call()
    with torch.no_grad():
        assert_close(np.abs(weight * s), [2, 4])


def test_a_feature_that_no_input_shows_needs_a_pivot():
    ramp = qtt.State.polynomial(HUGE, [0, 1])

    def needle(a):
        return (a - 987654321098).abs() < 0.5

    with pytest.warns(qtt.AccuracyWarning, match="pivots"):
        qtt.elementwise(needle, ramp)
    found = qtt.elementwise(lambda a: 1.0 + needle(a).double(), ramp, pivots=[987654321098])
    assert_close(found.at([0, 987654321098]), [1, 2])


def test_rounding_past_the_end_of_a_domain_is_no_error():
    wave, points = qtt.State.sin(HUGE, 7.0, domain=UNIT), np.arange(0, 2**40, 2**33 + 1)
    assert_close(np.sqrt(wave * wave)[points], abs(np.sin(7 * points / 2**40)), 1e-8)
    assert_close(np.arccos(qtt.State.from_dense([1 + 2e-16, 0])), [0, np.pi / 2])
    with pytest.raises(qtt.QTTError, match="nan"):
        np.sqrt(qtt.State.polynomial(HUGE, [-1e-9, 1], UNIT))


@pytest.mark.parametrize("f", [lambda a: a / a.max(), lambda a: a - a.mean(), torch.sum])
def test_a_function_that_looks_at_other_points_is_refused(f):
    with pytest.raises(qtt.QTTError, match="only some of the points"):
        qtt.elementwise(f, qtt.State.sin(HUGE, 7.0, domain=UNIT))
