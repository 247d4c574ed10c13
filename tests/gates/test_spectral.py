import numpy as np
import pytest

import qttcompile as qtt
from tests.reference import assert_close, noise


def filtered(axis, factor, norm="ortho", backward=False):
    there = qtt.Fourier("x", norm).inverse() if backward else qtt.Fourier("x", norm)
    state = qtt.State.from_dense(factor, qtt.compile(there, axis).out_layout)
    return qtt.Circuit(there, qtt.Multiply(state), there.inverse())


def narrow(size):
    k = np.fft.fftfreq(size, 1 / size)
    return np.exp(-0.01j * k**2 + 0.3j * k - (k / 12) ** 4)


@pytest.mark.parametrize("backward", [False, True])
@pytest.mark.parametrize("norm", ["ortho", "backward", "forward"])
@pytest.mark.parametrize("size", [4096, 2700])
def test_a_narrow_filter_is_one_stage_that_equals_numpys(rng, size, norm, backward):
    axis, array = qtt.Axis("x", size), noise(rng, (size,), True)
    program = qtt.compile(filtered(axis, narrow(size), norm, backward), axis)
    there, back = (np.fft.ifft, np.fft.fft) if backward else (np.fft.fft, np.fft.ifft)
    assert program.report.stages == 1
    assert_close(program(qtt.State.from_dense(array)), back(narrow(size) * there(array)))


def test_it_acts_along_its_own_axis_of_several(rng):
    layout = qtt.Layout.interleaved(qtt.Axis("y", 6), x := qtt.Axis("x", 256))
    array = noise(rng, layout.shape)
    result = qtt.compile(filtered(x, narrow(256)), layout)(qtt.State.from_dense(array, layout))
    assert_close(result, np.fft.ifft(narrow(256) * np.fft.fft(array)))


def test_a_state_that_the_filter_all_but_removes_gets_a_warning():
    x = qtt.Axis("x", 4096)
    wave = qtt.State.from_dense(np.cos(2 * np.pi * 27 * np.arange(4096) / 4096))
    with pytest.warns(qtt.AccuracyWarning):
        qtt.compile(filtered(x, narrow(4096)), x)(wave, 1e-8)
