import numpy as np
import pytest

import qttcompile as qtt
from qttcompile.runtime.program import executable_of
from tests.reference import assert_close

X, STEPS = qtt.Axis("x", 1024), 5000
HEAT = (qtt.Circuit() + 0.25 * qtt.Derivative("x", 2, boundary="zero")) ** STEPS
K = np.arange(1, 1025)
MODES = np.sin(np.pi * np.outer(K, K) / 1025) * (2 / 1025) ** 0.5
DECAY = np.exp(STEPS * np.log1p(-(np.sin(np.pi * K / 2050) ** 2)))


@pytest.mark.usefixtures("both_paths")
def test_a_long_smoothing_beside_an_idle_axis_is_two_stages_at_most_and_damps_each_mode(rng):
    layout, array = qtt.Layout.interleaved(X, qtt.Axis("y", 6)), rng.random((1024, 6))
    program = qtt.compile(HEAT, layout)
    result = program(qtt.State.from_dense(array, layout), 1e-9)
    assert program.report.stages <= 2
    assert_close(result, MODES * DECAY @ MODES @ array, 2 * result.error)


def test_a_mode_that_it_all_but_removes_gets_a_warning():
    with pytest.warns(qtt.AccuracyWarning):
        qtt.compile(HEAT, X)(qtt.State.from_dense(MODES[40]), 1e-9)


def test_a_stencil_only_passes_over_the_sites_of_an_idle_axis():
    layout = qtt.Layout.interleaved(X, qtt.Axis("y", 1024))
    (step,) = executable_of(qtt.compile(qtt.Derivative("x", 2, boundary="zero"), layout)).steps
    assert step.passive == (False, True) * 10
