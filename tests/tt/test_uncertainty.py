import cmath
import functools
import math

import pytest

from qttcompile.tt.uncertainty import MAX_DOUBT, Estimate, Term, Uncertainty, accumulate, magnify


def after(gain, steps):
    found = Estimate(1e-10)
    for _ in range(steps):
        found = magnify([found], gain * found.value, slack=8)
    return found


def test_small_gains_count_until_their_product_is_the_most_doubt():
    assert after(3, 3) == pytest.approx((27e-10, 27), rel=1e-9, abs=0)
    assert after(1.2, 1000) == pytest.approx((MAX_DOUBT * 1e-10, MAX_DOUBT), rel=1e-9, abs=0)


def test_large_gains_always_count():
    assert after(10, 6) == pytest.approx((1e-4, 1), rel=1e-9, abs=0)


def test_a_gain_that_is_undone_leaves_nothing():
    raised = after(4, 1)
    assert magnify([raised], raised.value / 4, slack=8) == pytest.approx(
        (1e-10, 1), rel=1e-9, abs=0
    )


def test_many_errors_add_up_to_between_their_root_and_their_number():
    found = functools.reduce(accumulate, [1.0] * 1000)
    assert 1000 / 10.01 < found < 10 * math.sqrt(1000)


@pytest.mark.parametrize(("a", "b"), [(3, -1), (1j, 1), (1e300, -0.5e300), (1e-300, 1)])
def test_multiples_of_one_train_add_as_their_factors_do(a, b):
    term = Term(Uncertainty.of(1e-8), 5.0)
    both = term.times(cmath.log(a)).plus(term.times(cmath.log(b)))
    assert both.log_size == pytest.approx(5 + math.log2(abs(a + b)))
