"""Operators and results at the ends of single precision's range."""

import numpy as np
import pytest
import scipy.signal
import torch

import qttcompile as qtt
from tests.reference import assert_close

pytestmark = pytest.mark.usefixtures("both_paths")
X = qtt.Axis("x", 256)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("pole", [1.3, 1.4, 1.5, 2, 8])
def test_a_filter_whose_growth_passes_single_precision_is_right_where_the_result_fits(pole, dtype):
    late, gate = qtt.State.delta(X, 240).to(dtype), qtt.Filter("x", 1, [1, -pole])
    expected = scipy.signal.lfilter([1], [1, -pole], np.eye(256)[240])
    for result in (gate(late), gate(late, tol=0), gate(late, 0, 8), gate(late.to_dense())):
        assert result.dtype == dtype
        assert_close(result, expected, 1e-5)


def test_values_that_overflow_warn_when_they_are_read():
    ones, gate = qtt.State.full(X, 1).to(torch.float32), qtt.Filter("x", 1, [1, -2])
    grown = gate(ones)
    for read in (grown.to_dense, lambda: grown[255], lambda: gate(ones.to_dense())):
        with pytest.warns(qtt.AccuracyWarning, match="too large for torch.float32"):
            read()
    assert float(gate(ones.to(torch.float64))[255]) == pytest.approx(2.0**256)


def test_a_factor_with_scale_hidden_in_its_bonds_multiplies_in_single_precision(rng):
    a = 2 + np.sin(np.arange(256) / 40)
    cores = qtt.State.from_dense(a).cores
    for k in range(7):
        gauge = torch.tensor(2.0 ** rng.integers(-45, 45, cores[k].shape[-1]))
        cores[k], cores[k + 1] = cores[k] * gauge, cores[k + 1] / gauge[:, None, None]
    assert_close(qtt.run(qtt.Multiply(qtt.State(cores, X)), torch.ones(256)), a, 1e-5)


def test_a_long_power_is_squared_even_for_one_run():
    heat = (qtt.Circuit() + 0.25 * qtt.Derivative("x", 2)) ** 200_000
    assert qtt.compile(heat, X, runs=1).report.stages < 20
    assert_close(qtt.run(heat, qtt.State.delta(X, 3), tol=1e-7), np.full(256, 1 / 256), 2e-7)


def test_a_long_smoothing_is_quiet_while_it_is_right_and_then_blames_the_power():
    a, k = np.exp(np.sin(np.arange(4096) * np.pi / 2048)), np.fft.fftfreq(4096)
    state, step = qtt.State.from_dense(a, tol=1e-14), qtt.Circuit() + 0.2 * qtt.Derivative("x", 2)
    decay = np.exp(5000 * np.log1p(-0.8 * np.sin(np.pi * k) ** 2))
    assert_close(qtt.run(step**5000, state), np.fft.ifft(decay * np.fft.fft(a)).real, 1e-10)
    with pytest.warns(qtt.AccuracyWarning, match="high power"):
        qtt.run(step**500_000, state)
