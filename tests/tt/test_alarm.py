"""A warning comes once, where it matters, with a cure that works."""

import re

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close

S, A = qtt.State, qtt.Axis
X = np.arange(4096) / 4096
BUMP = np.exp(np.sin(2 * np.pi * X))
READS = {
    "to_dense": S.to_dense,
    "asarray": np.asarray,
    "index": lambda s: s[0],
    "at": lambda s: s.at([1, 2]),
    "norm": S.norm,
    "inner": lambda s: S.full(s.layout, 1).inner(s),
    "sum": S.sum,
    "mean": S.mean,
    "max": S.max,
    "sample": lambda s: s.sample(1, power=2),
    "einsum": lambda s: qtt.einsum("x,x->", s, s),
    "a gate": qtt.Multiply,
}


def lost():
    u = S.from_dense(BUMP, tol=1e-6)
    return (u[2:] - 2 * u[1:-1] + u[:-2]) * 4096**2


@pytest.mark.parametrize("read", READS)
def test_the_first_read_warns_and_no_later_one(read):
    state = lost()
    with pytest.warns(qtt.AccuracyWarning, match="cancellation of terms") as caught:
        READS[read](state)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert (2 * state).round().norm() > 0 and state.error > 0.1


def test_a_new_loss_warns_although_an_old_one_has():
    state = lost()
    with pytest.warns(qtt.AccuracyWarning):
        state.norm()
    peak = S.from_dense(np.exp(-200 * (X[2:] - 0.3) ** 2)) + 1e-12 * state
    with pytest.warns(qtt.AccuracyWarning, match="far below"):
        peak[3072:].to_dense()


def test_an_overlap_warns_where_its_terms_are_errors():
    packet = S.from_dense(np.exp(-((40 * X - 20) ** 2)))
    for inner in (S.inner, lambda a, b: qtt.einsum("x,x->", a, b)):
        assert abs(inner(packet, S.sin(packet.layout, np.pi / 2048))) < 1e-8
        with pytest.warns(qtt.AccuracyWarning, match="different places"):
            inner(packet, S.exp(packet.layout, 120 / 4096))


def test_a_warning_changes_no_later_error():
    state = lost().round()
    total = state + S.from_dense(BUMP[2:], tol=1e-9)
    with pytest.warns(qtt.AccuracyWarning):
        state.norm()
    assert (total - state).error < 1e-8


def test_a_slight_miss_does_not_silence_a_ruinous_one():
    wave = S.sin(A("x", 2**30), 2 * np.pi, domain={"x": (0, 1)})
    with pytest.warns(qtt.AccuracyWarning):
        (slope := qtt.Derivative("x")(wave)).norm()
    with pytest.warns(qtt.AccuracyWarning):
        qtt.run(qtt.Derivative("x", 2), slope, tol=1e-6)


def test_to_save_is_to_read(tmp_path):
    with pytest.warns(qtt.AccuracyWarning, match="save"):
        qtt.save(lost(), tmp_path / "lost.qtt")


def test_two_approximations_can_be_compared():
    a, b = S.from_dense(BUMP, tol=1e-6), S.from_dense(BUMP, tol=1e-9)
    assert (a - b).norm() < 1e-6 * b.norm() and (a - b).round().norm() < 1e-6 * b.norm()
    assert abs(a - b).max() < 1e-4 and abs((a - b)[7]) < 1e-4
    with pytest.warns(qtt.AccuracyWarning, match="cancellation of terms"):
        (a - b).to_dense()


def test_an_array_that_is_zero_but_for_rounding_is_quiet():
    a = S.from_dense(np.add.outer(X[:64], X[:64]))
    assert (a - a.T).to_dense().abs().max() < 1e-15


def test_reciprocals_that_lose_everything_say_so():
    p = S.polynomial(A("x", 2**18), [1, 0, 1])
    with pytest.warns(qtt.AccuracyWarning, match="one qtt.elementwise") as caught:
        value = (result := 1 / (1 / (1 / p)))[0]
    assert len(caught) == 1 and abs(value - 1) < 10 * result.error
    assert float(qtt.elementwise(lambda p: 1 / (1 / (1 / p)), p)[0]) == pytest.approx(1, 1e-9)


@pytest.mark.parametrize("bits", [24, 30])
def test_dysons_equation_warns_and_is_right_as_one_function(bits):
    def dyson(w):
        g = 1 / (w - 0.7)
        return 1 / (1 / g - 0.5 / (w + 0.3))

    n, low = 2**bits, np.arange(4096)
    w, exact = (
        (2 * S.fftfreq(A("x", n), 1 / n) + 1) * 0.01j * np.pi,
        dyson((2 * low + 1) * 0.01j * np.pi),
    )
    with pytest.warns(qtt.AccuracyWarning) as caught:
        found = (result := dyson(w)).at(low).numpy()
    assert "one qtt.elementwise" in str(caught[-1].message)
    assert np.linalg.norm(found - exact) < result.error * np.linalg.norm(exact)
    assert_close(qtt.elementwise(dyson, w).at(low), exact, 1e-9)


def test_a_given_tol_warns_at_the_call_and_its_cure_cures():
    tail = np.exp(-40 * (X - 0.5) ** 2)
    with pytest.warns(qtt.AccuracyWarning, match="Make the input with") as caught:
        qtt.elementwise(torch.log, S.from_dense(tail, tol=1e-7), tol=1e-6)
    finer = float(re.search(r"with tol=([\de-]+)", str(caught[0].message))[1])
    found = qtt.elementwise(torch.log, S.from_dense(tail, tol=finer), tol=1e-6)
    assert_close(found, np.log(tail), 2e-6)


def test_an_error_within_a_given_tol_does_not_warn_when_it_is_read():
    second = qtt.Derivative("x", 2, 1 / 4096)
    result = qtt.run(second, S.from_dense(BUMP, tol=1e-9), tol=1e-2)
    assert result.norm() > 0 and 1e-4 < result.error < 1e-2


def test_a_heat_step_to_a_high_power_is_quiet():
    step, k = qtt.Circuit() + 0.1 * qtt.Derivative("x", 2), np.fft.fftfreq(4096)
    decay = np.exp(20_000 * np.log1p(-0.4 * np.sin(np.pi * k) ** 2))
    result = qtt.run(step**20_000, S.from_dense(BUMP, tol=1e-12))
    assert_close(result, np.fft.ifft(decay * np.fft.fft(BUMP)).real, 1e-10)


@pytest.mark.usefixtures("both_paths")
def test_a_long_complex_train_is_quiet_while_it_meets_tol(rng):
    shapes = [(1, 2, 2), *[(2, 2, 2)] * 998, (2, 2, 1)]
    state = S([rng.normal(size=(*shape, 2)) @ [0.36, 0.36j] for shape in shapes], A("x", 2**1000))
    assert (state.round(1e-13) - state).norm() < 1e-13 * state.norm()
    with pytest.warns(qtt.AccuracyWarning, match="too near the precision"):
        state.round(1e-14)
