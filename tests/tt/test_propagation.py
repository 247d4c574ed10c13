"""`.error` is that of the whole computation: never far too low, and not far too high in a loop."""

import copy
import pickle

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.chains import assert_truthful, chain_trial, true_error

S, A, UNIT = qtt.State, qtt.Axis, {"x": (0, 1)}
X = np.arange(4096) / 4096
BUMP = np.exp(np.sin(2 * np.pi * X))
SECOND = qtt.Derivative("x", 2)


def test_random_chains_are_truthful_and_seldom_warn_falsely():
    outcomes = [chain_trial(seed) for seed in [*range(250), 20602, 21070, 21949, 22939]]
    assert [each for each in outcomes if each.silent] == []
    assert sum(each.false_alarm for each in outcomes) < len(outcomes) / 100
    assert sum(each.true > 100 * each.tol for each in outcomes) > len(outcomes) / 10


@pytest.mark.parametrize("twin", [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_a_copy_knows_the_error(twin):
    u = S.from_dense(BUMP, tol=1e-8)
    state = (u[1:] - u[:-1]) * 4096
    assert twin(state).error == state.error > 1e-6


def test_a_negligible_error_and_values_that_are_nan_do_no_harm():
    u = S.from_dense(BUMP, tol=1e-8)
    assert (1 + 1e-250 * u).round().error < 1e-14
    u.cores[3][0, 0, 0] = np.nan
    assert (u * u + 2 * u)[:8].to_dense().isnan().any()


def bump(size):
    return S.from_function(lambda x: torch.exp(torch.sin(2 * np.pi * x)), A("x", size), UNIT)


def d1(a, axis=0):
    return (np.roll(a, -1, axis) - np.roll(a, 1, axis)) / 2


def d2(a, axis=0):
    return np.roll(a, 1, axis) + np.roll(a, -1, axis) - 2 * a


@pytest.mark.parametrize("dt", [0.1, 0.5])
def test_explicit_heat_steps_are_quiet(dt):
    u, a = bump(4096), BUMP
    for _ in range(300):
        u, a = (u + dt * SECOND(u)).round(), a + dt * d2(a)
        assert u.norm() > 0
    assert_truthful(u, a)


def test_a_difference_that_is_all_rounding_is_harmless_in_a_step():
    u = start = bump(2**40)
    for _ in range(30):
        u = (u + 0.1 * SECOND(u)).round()
    assert (u - start).norm() < 1e-9 * u.norm() and u.error < 1e-8


def test_leapfrog_steps_are_quiet():
    u = old = bump(4096)
    a = before = BUMP
    for _ in range(300):
        u, old = (2 * u - old + 0.8 * SECOND(u)).round(), u
        a, before = 2 * a - before + 0.8 * d2(a), a
    assert u.norm() > 0
    assert_truthful(u, a)


def test_a_step_that_is_far_too_long_warns():
    u, a = bump(4096), BUMP
    for _ in range(4):
        u, a = (u + 20 * SECOND(u)).round(), a + 20 * d2(a)
    with pytest.warns(qtt.AccuracyWarning, match="magnified"):
        u.to_dense()
    assert_truthful(u, a)


@pytest.mark.parametrize("way", ["a program", "a solver", "a spectrum"])
def test_noise_that_an_implicit_step_takes_off_is_not_counted(way):
    n, dt, nu = 2**24, 1e-3, 0.1
    u, a, k = bump(n), BUMP, 2 * np.pi * np.fft.fftfreq(4096, 1 / 4096)
    slope, fourier = qtt.Derivative("x", 1, 1 / n), qtt.Fourier("x")
    stiff = qtt.Circuit() - dt * nu * qtt.Derivative("x", 2, 1 / n)
    wave = 2 * np.pi * S.fftfreq(A("x", n), 1 / n)
    damping = 1 / (1 + dt * nu * wave**2)
    for _ in range(12):
        flux = -dt / 2 * qtt.multiply(u, u)
        if way == "a spectrum":
            u = fourier.inverse()(qtt.multiply(damping, fourier(u) + 1j * wave * fourier(flux)))
        elif way == "a solver":
            u = qtt.linalg.solve(stiff, u + slope(flux))
        else:
            u = stiff.inverse()(u + slope(flux))
        a = np.fft.ifft((np.fft.fft(a) - 0.5j * dt * k * np.fft.fft(a * a)) / (1 + dt * nu * k * k))
    assert np.allclose(u.at(np.arange(4096) * (n // 4096)), a, rtol=1e-7) and u.error < 1e-7


def test_fifty_steps_of_navier_stokes_are_quiet():
    n, dt, tol = 256, 0.005, 1e-6
    h, k = 2 * np.pi / n, 2 * np.pi * np.fft.fftfreq(n)
    x, y = np.meshgrid(h * np.arange(n), h * np.arange(n), indexing="ij")
    a = np.cos(x) * np.sin(2 * y) + np.sin(3 * x + 1) * np.cos(y) / 2
    symbol = 4 * (np.sin(k / 2)[:, None] ** 2 + np.sin(k / 2) ** 2) / h**2
    symbol[0, 0] = np.inf
    w = S.from_dense(a, qtt.Layout.serial(A("x", n), A("y", n)), tol=tol)
    dx, dy = (qtt.Derivative(name, 1, h) for name in "xy")
    laplace = qtt.Derivative("x", 2, h) + qtt.Derivative("y", 2, h)
    for _ in range(50):
        psi = qtt.linalg.solve(-laplace, w - w.mean(), tol=tol)
        flow = qtt.multiply(dx(psi), dy(w), tol) - qtt.multiply(dy(psi), dx(w), tol)
        w = (w + dt * (flow + 0.01 * laplace(w))).round(tol)
        p = np.fft.ifft2(np.fft.fft2(a) / symbol).real
        a = a + dt * (d1(p) * d1(a, 1) - d1(p, 1) * d1(a) + 0.01 * (d2(a) + d2(a, 1))) / h**2
    assert np.linalg.norm(w.to_dense().numpy() - a) < 2e-5 * np.linalg.norm(a)
    assert_truthful(w, a)


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("way", ["a step", "a factor"])
def test_an_error_need_not_decay_with_the_values(way):
    a, factor = np.sin(512 * np.pi * X) * BUMP, 0.6 + 0.4 * X
    a = a if way == "a step" else np.exp(-200 * (X - 0.1) ** 2)
    u, damping = S.from_dense(a), S.from_dense(factor)
    for _ in range(500 if way == "a step" else 40):
        if way == "a step":
            u, a = (u + 0.25 * SECOND(u)).round(), a + 0.25 * d2(a)
        else:
            u, a = qtt.multiply(u, damping), a * factor
    assert true_error(u, a) > 1e-8
    assert_truthful(u, a, excess=1e4)


def test_values_that_decay_and_are_scaled_back_keep_their_error():
    u, a = bump(64), BUMP[::64]
    for _ in range(400):
        u, a = (u + 0.2 * SECOND(u) - 0.2 * u).round(), 0.8 * a + 0.2 * d2(a)
        u, a = (u / u.norm()).round(), a / np.linalg.norm(a)
    assert true_error(u, a) < 10 * u.error < 1e-6


@pytest.mark.parametrize("dt", [2, 5, 500])
def test_crank_nicolson_steps_are_quiet(dt):
    u, symbol = bump(4096), -4 * dt * np.sin(np.pi * X) ** 2
    for _ in range(40):
        u = qtt.linalg.solve(qtt.Circuit() - dt * SECOND, (u + dt * SECOND(u)).round())
    assert u.norm() > 0
    assert_truthful(u, np.fft.ifft(np.fft.fft(BUMP) * ((1 + symbol) / (1 - symbol)) ** 40), 1000)


def test_newtons_iteration_forgets_its_errors():
    u, y = bump(4096), S.full(A("x", 4096), 0.3)
    for _ in range(40):
        y = qtt.multiply(y, 2 - qtt.multiply(u, y))
    assert_truthful(y, 1 / BUMP)
