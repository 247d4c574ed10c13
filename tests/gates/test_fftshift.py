import numpy as np
import pytest

import qttcompile as qtt
from tests.reference import STYLES, assert_close, random_layout


@pytest.mark.parametrize("style", STYLES)
def test_it_follows_numpy(style, rng):
    layout = random_layout(rng, (11, 1, 6), style)
    a, gate = rng.normal(size=layout.shape), qtt.FFTShift(("x", "y", "z"))
    s = qtt.State.from_dense(a, layout)
    assert_close(gate(s), np.fft.fftshift(a))
    assert_close(gate.inverse()(s), np.fft.ifftshift(a))


def test_it_is_a_sound_gate():
    x = qtt.Axis("x", 15)
    assert qtt.testing.check_gate(qtt.FFTShift("x"), x, np.fft.fftshift) is None
    assert qtt.testing.check_gate(qtt.FFTShift("x").inverse(), x, np.fft.ifftshift) is None


def test_a_huge_spectrum_is_centred():
    x = qtt.Axis("x", 2**40)
    assert qtt.FFTShift("x")(qtt.State.delta(x, 3)).argmax() == (2**39 + 3,)
