import numpy as np
import pytest

import qttcompile as qtt
from tests.exact import random_state
from tests.reference import assert_close


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-12])
def test_the_error_counts_what_the_factors_lost(tol, rng):
    s, t = (random_state(rng, 14, 40, graded=True) for _ in range(2))
    exact, found = s.to_dense() * t.to_dense(), qtt.multiply(s, t, tol)
    assert float((found.to_dense() - exact).norm() / exact.norm()) <= tol
    assert found.error <= tol


def test_a_faint_part_counts_where_the_other_factor_is_large(rng):
    a, b = rng.normal(size=(2, 2, 2**11))
    a[1], b[0] = 1e-5 * a[1], 1e-5 * b[0]
    s, t = (qtt.State.from_dense(array.ravel(), tol=0) for array in (a, b))
    assert_close(qtt.multiply(s, t, 1e-3), (a * b).ravel(), 1e-3)
    assert_close(qtt.multiply(s, 0 * t, 1e-3), np.zeros(2**12))
