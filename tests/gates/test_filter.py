"""`Filter` against `scipy.signal.lfilter`."""

import numpy as np
import pytest
import torch
from scipy import signal

import qttcompile as qtt
from tests.reference import STYLES, assert_close, noise, random_layout

FILTERS = {
    "one pole": ([1], [2, -1]),
    "integrator twice": ([1, 0.5], [1, -2, 1]),
    "butterworth": signal.butter(4, 0.3),
    "complex": ([1, 1j], [1, 0.5j, 0.1]),
    "no feedback": ([1, 2, 3], 2),
    "long numerator": (np.linspace(1, 0, 14), [1, -0.5]),
    "delay": ([0, 0, 1], [1, 0.9, 0]),
    "unstable": ([1], [1, -1.1]),
}


@pytest.mark.parametrize("name", FILTERS)
@pytest.mark.parametrize(("size", "style"), list(zip([1, 23, 36], STYLES)))
def test_against_lfilter(rng, name, size, style):
    layout, (b, a) = random_layout(rng, (size, 2), style), FILTERS[name]
    gate = qtt.Filter(layout.axes[0].name, b, a)
    qtt.testing.check_gate(gate, layout, lambda x: signal.lfilter(b, a, x, axis=0))


def test_a_long_signal(rng):
    (b, a), x = signal.cheby1(6, 1, 0.2), noise(rng, (3000,), False)
    assert_close(qtt.run(qtt.Filter("x", b, a), qtt.State.from_dense(x)), signal.lfilter(b, a, x))


def test_a_slow_decay_on_a_huge_axis():
    x, pole = qtt.Axis("x", 2**40), 1 - 2.0**-39
    found = qtt.run(qtt.Filter("x", [1 - pole], [1, -pole]), qtt.State.full(x, 1.0))
    assert float(found[2**39]) == pytest.approx(1 - np.exp(-1), rel=1e-10)


def test_bad_input():
    with pytest.raises(ValueError, match=r"a\[0\]"):
        qtt.Filter("x", [1], [0, 1])
    with pytest.raises(ValueError, match="one dimension"):
        qtt.Filter("x", [[1]], [1])
    with pytest.raises(ValueError, match="constant"):
        qtt.Filter("x", torch.nn.Parameter(torch.ones(2)), [1])
    with pytest.raises(ValueError, match="unstable"):
        qtt.compile(qtt.Filter("x", [1], [1, -1.1]), qtt.Axis("x", 2**30))
