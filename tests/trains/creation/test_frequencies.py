import numpy as np
import pytest

import qttcompile as qtt
from tests.reference import assert_close, random_axis


@pytest.mark.parametrize("size", [1, 2, 3, 11, 12, 16, 45, 101])
def test_it_follows_numpy(size, rng):
    for axis in (qtt.Axis("x", size), random_axis(rng, "x", size), qtt.Axis("x", size, [5] * 4)):
        assert_close(qtt.State.fftfreq(axis, 0.3), np.fft.fftfreq(size, 0.3), 1e-14)


@pytest.mark.parametrize("size", [2**100, 10**15 + 37])
def test_low_frequencies_keep_all_their_digits(size):
    k = qtt.State.fftfreq(qtt.Axis("x", size), 1 / size)
    np.testing.assert_allclose(k.at([0, 1, 5, -1, -7]), [0, 1, 5, -1, -7], rtol=1e-14)


@pytest.mark.parametrize("spacing", [0, 1j, np.nan])
def test_bad_spacing(spacing):
    with pytest.raises(qtt.QTTError, match="spacing"):
        qtt.State.fftfreq(qtt.Axis("x", 4), spacing)
