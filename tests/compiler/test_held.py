import pickle

import pytest
import torch

import qttcompile as qtt

X = qtt.Axis("x", 2**24)
SLOPE, ONES = qtt.Derivative("x", 1, 2.0**-24), qtt.State.full(X, 1.0)
WAVE = qtt.State.sin(X, 2 * torch.pi, domain={"x": (0, 1)})


@pytest.fixture(scope="module")
def rough():
    state = qtt.State.from_function(
        lambda x: torch.exp(torch.sin(2 * torch.pi * x)), X, {"x": (0, 1)}, tol=1e-4
    )
    return qtt.Multiply(state)


@pytest.mark.parametrize("way", ["one circuit", "a sum", "two calls", "a copy", "a file"])
def test_differencing_a_rough_factor_warns(rough, way, tmp_path):
    program = qtt.compile(SLOPE @ rough, X)
    qtt.save(program, tmp_path / "program.qtt")
    call = {
        "one circuit": SLOPE @ rough,
        "a sum": SLOPE @ rough + qtt.Circuit(),
        "two calls": lambda state: SLOPE(rough(state)),
        "a copy": pickle.loads(pickle.dumps(program)),
        "a file": qtt.load(tmp_path / "program.qtt"),
    }[way]
    with pytest.warns(qtt.AccuracyWarning, match="own error"):
        call(ONES).norm()


def test_a_factor_after_the_difference_is_quiet(rough):
    assert float((rough @ SLOPE)(WAVE, 1e-6)[0]) == pytest.approx(2 * torch.pi, rel=1e-3)
