import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile import Axis, State

UNIT = {"x": (0, 1)}
ODD = 0.31234567


def peak(a, centre, width=1e-4):
    return torch.exp(-(((a - centre).abs() / width) ** 2))


def assert_every_crossing(found, f, inputs, level, periods, width=1e-4):
    """Compare with `f` around each place where the sine has the value `level`."""
    angles = np.add.outer(
        2 * np.pi * np.arange(periods), [np.arcsin(level), np.arccos(level) + np.pi / 2]
    )
    angles = angles.reshape(-1, 1) % (2 * np.pi * periods) + width * np.linspace(-2, 2, 8)
    size = found.shape[0]
    points = (angles.ravel() / (2 * np.pi * periods) * size).astype(np.int64)
    wanted = f(*map(torch.as_tensor, inputs(2 * np.pi * periods * (points / size))))
    np.testing.assert_allclose(found.at(points), wanted, atol=0.01)


def test_all_74_peaks_are_found():
    def f(a):
        return torch.exp(-1e8 * (a - 0.3) ** 2)

    found = qtt.elementwise(f, State.sin(Axis("x", 2**40), 74 * np.pi, domain=UNIT), tol=1e-6)
    assert_every_crossing(found, f, lambda t: [np.sin(t)], 0.3, 37)
    assert float(found.sum()) == pytest.approx(2**40 * 1e-4 / np.sqrt(0.91 * np.pi), rel=1e-5)


@pytest.mark.parametrize(
    ("f", "level", "width", "size"),
    [
        (lambda a: torch.cos(a) + peak(a, ODD), ODD, 1e-4, 2**30),
        (lambda a: 1 + ((a - ODD).abs() < 1e-4).double(), ODD, 1e-4, 2**30),
        (lambda a: a + peak(a, 0.3, 1e-7), 0.3, 1e-7, 2**40),
        (lambda a: peak(a, ODD, 1e-5), ODD, 1e-5, 2**30),
        (lambda a: peak(a, ODD, 1e-5) + peak(a, -0.5, 0.01), ODD, 1e-5, 2**30),
        (lambda a: 1 + peak(a, 1, 1e-7), 1, 4e-4, 2**30),
        (lambda a: 1 + peak(a + 0.3, 0.3, 1e-6), 0, 1e-6, 2**35 + 31),
    ],
)
def test_peaks_and_windows_on_any_background(f, level, width, size):
    wave = State.sin(Axis("x", size), 10 * np.pi, domain=UNIT)
    found = qtt.elementwise(f, wave, tol=1e-6)
    assert_every_crossing(found, f, lambda t: [np.sin(t)], level, 5, width * (level != 0) + 1e-9)


@pytest.mark.parametrize(
    "features",
    [
        [(0.7, 1e-7, 1), (-0.5, 0.01, 1), (ODD, 1e-4, -0.1)],
        [(ODD, 1e-5, 0.1), (-0.5, 1e-3, 100)],
        [(0.3, 1e-6, 1), (0.3, 3e-3, -1)],
    ],
)
def test_features_of_unlike_widths_and_heights(features):
    def f(a):
        return sum(height * peak(a, level, width) for level, width, height in features)

    found = qtt.elementwise(f, State.sin(Axis("x", 2**36), 6 * np.pi, domain=UNIT), tol=1e-7)
    for level, width, _ in features:
        assert_every_crossing(found, f, lambda t: [np.sin(t)], level, 3, width)


def test_each_of_many_peaks_is_found(rng):
    levels = torch.as_tensor(np.sort(rng.choice(1000, 40, replace=False)) / 1000 + 0.0005)
    line = State.polynomial(Axis("x", 2**30), [0, 1], domain=UNIT)
    found = qtt.elementwise(lambda a: 1 + peak(a[:, None], levels, 1e-6).sum(1), line, tol=1e-6)
    np.testing.assert_allclose(found.at((levels * 2**30).long()), 2, atol=0.01)


@pytest.mark.parametrize(
    "f", [lambda z: 1 + peak(z.imag, 0.3), lambda z: 1 + peak(z, 0.91**0.5 + 0.3j)]
)
def test_a_complex_input(f):
    found = qtt.elementwise(f, State.exp(Axis("x", 2**30), 10j * np.pi, domain=UNIT), tol=1e-6)
    assert_every_crossing(found, f, lambda t: [np.exp(1j * t)], 0.3, 5)


def test_a_peak_in_one_of_two_inputs():
    def f(b, a):
        return b + (2 + b) * peak(a, ODD)

    x = Axis("x", 2**30)
    states = State.cos(x, np.pi, domain=UNIT), State.sin(x, 10 * np.pi, domain=UNIT)
    found = qtt.elementwise(f, *states, tol=1e-6)
    assert_every_crossing(found, f, lambda t: [np.cos(t / 10), np.sin(t)], ODD, 5)


def test_a_ridge_that_is_too_narrow_to_follow_warns():
    x = Axis("x", 2**30)
    states = State.sin(x, 74 * np.pi, domain=UNIT), State.cos(x, 5, domain=UNIT) / 2
    with pytest.warns(qtt.AccuracyWarning, match="several inputs"):
        qtt.elementwise(lambda a, b: 1.0 + ((a - b).abs() < 7e-5).double(), *states, max_rank=2)


def test_peaks_that_max_rank_drops_show_in_the_error():
    wave = State.sin(Axis("x", 2**40), 600 * np.pi, domain=UNIT)
    assert qtt.elementwise(lambda a: peak(a, 0.3), wave, max_rank=8).error > 0.5


def refuse(a):
    if ((a.abs() - 1).abs() > 0.5).any():
        raise ValueError("no such value")
    return a


@pytest.mark.parametrize(
    "f", [refuse, lambda a: 1 / a, lambda a: a * np.emath.sqrt(2 * a.numpy() ** 2 - 1)]
)
def test_values_that_no_point_has_do_no_harm(f):
    x = Axis("x", 2**30)
    found = qtt.elementwise(f, 2 * qtt.factorize(qtt.indices("x") > 12345, x) - 1)
    assert found.dtype == torch.float64
    np.testing.assert_allclose(found.at([0, 12345, 12346, 2**29]), [-1, -1, 1, 1], rtol=1e-7)


def test_a_kink_is_no_narrow_feature():
    x, counts = Axis("x", 2**30), []
    states = State.sin(x, 60, domain=UNIT), State.cos(x, 3, domain=UNIT)
    qtt.elementwise(lambda a, b: counts.append(len(a)) or a.maximum(b), *states, tol=1e-6)
    assert sum(counts) <= 2 * 10**5
