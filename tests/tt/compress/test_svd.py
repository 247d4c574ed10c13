import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.exact import arrays, distance, random_state, svd_ranks
from tests.reference import assert_close

pytestmark = pytest.mark.usefixtures("both_paths")


@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-12])
def test_rounding_is_as_tight_as_the_textbook_and_knows_its_error(rng, tol):
    state = random_state(rng, 100, 16, graded=True)
    result = state.round(tol)
    error = distance(arrays(result), arrays(state))
    assert error <= tol
    assert result.error == pytest.approx(error, rel=0.01, abs=2e-14)
    assert sum(result.ranks) <= sum(svd_ranks(arrays(state), tol))


@pytest.mark.parametrize("scale", [1e30, 1e-30, 1e300, 1e-300])
def test_no_threshold_is_absolute(scale):
    wave = np.sin(np.arange(1024) / 50)
    state = qtt.State.from_dense(wave * scale)
    assert max(state.ranks) == max((state + state * 1.5).round().ranks) == 2
    assert_close(state.to_dense() / scale, wave)
    assert float(state.norm()) == pytest.approx(scale * np.linalg.norm(wave), rel=1e-12, abs=0)
    if 1e-35 < scale < 1e35:
        assert max(state.to(torch.float32).round().ranks) == 2


def test_tol_is_not_squared():
    x = qtt.Axis("x", 2**30)
    parity = qtt.State([np.array([1.0, -1.0]).reshape(1, 2, 1)] * 30, x)
    assert set((1 + 1e-10 * parity).round(1e-13).ranks) == {2}
    assert set((1 + 1e-10 * parity).round(1e-8).ranks) == {1}


def test_norms_past_the_square_root_of_float32():
    x = qtt.Axis("x", 2**140)
    s, t = (qtt.State.full(x, 1.0).to(torch.float32) for _ in range(2))
    assert float(s.norm()) == pytest.approx(2.0**70, rel=1e-5)
    for total in ((s + s).round(), (s + t).round()):
        assert set(total.ranks) == {1}
        assert float(total[12345]) == pytest.approx(2, rel=1e-4)


def test_norms_survive_cancellation(rng):
    s, t = (state / state.norm() for state in (random_state(rng, 30, 5), random_state(rng, 30, 5)))
    difference = (s + 1e-10 * t) - s
    assert float(difference.norm()) == pytest.approx(1e-10, rel=1e-4, abs=0)
    with pytest.warns(qtt.AccuracyWarning, match="cancellation"):
        (rounded := difference.round()).norm()
    assert rounded.error > 1e-7


def broken(name, how):
    original = getattr(torch.linalg, name, None) or getattr(torch, name)

    def function(*args, **kwargs):
        if how == "raises":
            raise torch.linalg.LinAlgError("the algorithm failed to converge")
        first, *rest = original(*args, **kwargs)
        return (first * np.nan, *rest) if how == "first" else (first, *[r * np.nan for r in rest])

    return function


@pytest.mark.parametrize(
    ("name", "how"),
    [(name, "raises") for name in ("svd", "eigh", "qr", "geqrf")]
    + [(name, how) for name in ("svd", "eigh") for how in ("first", "rest")],  # these iterate
)
def test_a_failing_decomposition_falls_back(rng, monkeypatch, name, how):
    a = rng.standard_normal((16, 32))
    monkeypatch.setattr(torch if name == "geqrf" else torch.linalg, name, broken(name, how))
    state = qtt.State.from_dense(a)
    assert_close((state + qtt.State.from_dense(a)).round(), 2 * a)
    assert float(state.norm()) == pytest.approx(np.linalg.norm(a))
    assert_close(qtt.run(qtt.Shift("x", 3), state), np.roll(a, 3, 0))
    assert_close(qtt.run(qtt.Shift("x", 3), state, tol=0.3), np.roll(a, 3, 0), 0.3)
    assert_close(qtt.run(qtt.Reorder(qtt.Layout.serial(*state.layout.axes)), state), a)


def test_nan_that_slipped_in_is_named(rng):
    state = random_state(rng, 8, 3)
    state.cores[3][0, 0, 0] = np.nan
    for action in (state.round, lambda: qtt.run(qtt.Shift("x", 1), state)):
        with pytest.raises(qtt.QTTError, match="NaN"):
            action()
