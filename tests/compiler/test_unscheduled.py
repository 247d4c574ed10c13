import numpy as np
import pytest

import qttcompile as qtt


def test_the_report_prices_gates_that_were_removed():
    x, wavelet = qtt.Axis("x", 2**30), qtt.Wavelet("x", "db2", 3)
    one, none = (qtt.compile(c, x).report._costs for c in (wavelet, wavelet.inverse() @ wavelet))
    assert none[1] == 0 and none[0] == pytest.approx(2 * one[0], rel=0.3)
    shifts = [qtt.compile(qtt.Shift("x", 1) ** n, x).report._costs for n in (10, 10**6)]
    assert np.divide(*shifts[::-1]) == pytest.approx([1e5, 1], rel=0.3)
