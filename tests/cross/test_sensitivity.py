import numpy as np
import pytest
import torch

import qttcompile as qtt

UNIT, VAST = {"x": (0, 1)}, qtt.Axis("x", 2**30)


def approximated(f, tol):
    return qtt.State.from_function(f, VAST, UNIT, tol=tol)


def test_a_steep_place_that_uniform_samples_would_miss_is_found():
    u = approximated(lambda x: torch.expm1((x - 0.3) ** 2), 1e-9)
    result, near = 1 / (u + 1e-7), int(0.3 * 2**30) + 1000 * np.arange(-2000, 2000)
    exact = 1 / (np.expm1((near / 2**30 - 0.3) ** 2) + 1e-7)
    found = qtt.State(result.cores, VAST).at(near).numpy()
    true = np.linalg.norm(found - exact) / np.linalg.norm(exact)
    assert 1e-5 < true < 10 * result.error


def test_each_input_counts_by_its_own_slope():
    coarse, fine = (approximated(lambda x: 1 / (1.1 - x), tol) for tol in (1e-4, 1e-9))
    assert qtt.elementwise(lambda a, b: 1e-6 * a + b, coarse, fine).error < 1e-8
    assert qtt.elementwise(lambda a, b: a + 1e-6 * b, coarse, fine).error > coarse.error / 2


def test_a_function_may_refuse_values_that_no_point_has():
    def f(a):
        if (a < lowest).any():
            raise ValueError("out of range")
        return a * a

    u = qtt.State.from_dense(1 / (1.1 - np.arange(512) / 512), tol=1e-6)
    lowest = u.min() - 1e-12
    assert qtt.elementwise(f, u).error == pytest.approx(2 * u.error, rel=0.5)


def test_one_refused_value_does_not_stop_the_search_for_peaks():
    def f(a):
        if (a == 0.25).any():
            raise ValueError("undefined")
        return 1 + 100 * torch.exp(-1e10 * (a - 0.3) ** 2)

    ramp = qtt.State.polynomial(VAST, [1e-10, 1], domain=UNIT)
    assert float(qtt.elementwise(f, ramp, tol=1e-6)[round(0.3 * 2**30)]) == pytest.approx(101, 1e-3)


def test_no_value_is_given_to_the_function_twice():
    given = []
    qtt.elementwise(lambda a: given.extend(a.tolist()) or a.sin(), approximated(torch.cos, 1e-8))
    assert len(set(given)) == len(given)
