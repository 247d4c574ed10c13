import numpy as np
import pytest

import qttcompile as qtt
from qttcompile.runtime.gains import plane_wave
from qttcompile.trains.state import make_state
from qttcompile.trains.wrapper import train_of
from tests.reference import assert_close

pytestmark = pytest.mark.usefixtures("both_paths")
X = np.arange(4096) / 4096
SLOW, FAST = (
    np.exp(np.sin(2 * np.pi * X)),
    np.cos(2 * np.pi * 200 * X) / (1.1 + np.sin(2 * np.pi * X)),
)
NARROW = np.exp(-((100 * (X - 0.4)) ** 2))
CIRCUITS = {
    "a difference": (qtt.Derivative("x"), SLOW),
    "a difference of a narrow peak": (qtt.Derivative("x", 2), NARROW),
    "a sum of a fast wave": (qtt.Cumsum("x"), FAST),
    "a mask on a tail": (qtt.Mask(qtt.indices("x") > 1730), NARROW),
    "a shift": (qtt.Shift("x", 3), SLOW),
}


@pytest.mark.parametrize("name", CIRCUITS)
def test_a_program_magnifies_an_error_about_as_estimated(name):
    circuit, a = CIRCUITS[name]
    result, exact = qtt.run(circuit, qtt.State.from_dense(a, tol=1e-6)), circuit(a)
    true = (qtt.State(result.cores, result.layout).to_dense() - exact).norm() / exact.norm()
    assert true / 10 < result.error < 1000 * true


def test_a_smoothing_along_another_axis_leaves_rough_noise():
    state = qtt.State.from_dense(np.outer(SLOW[::4], SLOW[::64]), tol=1e-7)
    rough = qtt.Derivative("x", 2)(state)
    assert qtt.Cumsum("y")(rough).error > rough.error / 10


def test_a_plane_wave_has_its_periods_on_any_layout():
    layout = qtt.Layout.interleaved(qtt.Axis("x", 12), qtt.Axis("y", 8))
    wave = plane_wave(layout, {"x": 5}, train_of(qtt.State.full(layout, 1)))
    expected = np.outer(np.exp(2j * np.pi * 5 * np.arange(12) / 12), np.ones(8))
    assert_close(make_state(wave, layout), expected)
