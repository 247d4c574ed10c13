import numpy as np
import pytest

from qttcompile.tt.error import EXACT, LOG_ZERO, Error


def test_independent_errors_add_in_quadrature_and_correlated_ones_in_line():
    first, second = Error(3e-6, 5e-9), Error(4e-6, 12e-9, capped=True)
    assert first.plus(second)[:3] == pytest.approx((5e-6, 13e-9, True), rel=1e-12, abs=0)
    assert first.plus(second, power=1)[:2] == pytest.approx((7e-6, 17e-9), rel=1e-12, abs=0)
    assert first.plus(EXACT) is EXACT.plus(first) is first


@pytest.mark.parametrize("scale", [-5000.0, 0.0, 5000.0])
def test_errors_add_at_scales_that_no_float_holds(scale):
    both = Error(3e-6).magnified(scale).plus(Error(1e-6).magnified(scale + 2))
    assert both.magnified(-scale).settled().total() == pytest.approx(5e-6)


def test_no_error_stays_none_however_far_it_is_magnified():
    nothing = Error(np.zeros(2), np.zeros(2)).magnified(np.full(2, -LOG_ZERO))
    some = Error(np.array([1e-8, 0.0]), np.zeros(2))
    assert nothing.plus(some).settled().total() == pytest.approx([1e-8, 0], abs=1e-20)


def test_an_error_beyond_the_result_is_one():
    assert Error(1e-10).magnified(3000.0).settled().truncation == 1


def test_the_larger_roundoff_names_its_cause():
    error = Error(0.0, 1e-12, cause="first")
    assert error.with_roundoff(1e-13, "second").cause == "first"
    assert error.with_roundoff(1e-11, "second").cause == "second"
