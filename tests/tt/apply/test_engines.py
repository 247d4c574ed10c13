"""The two engines give the same answers, and take each other's results."""

import numpy as np
import pytest

import qttcompile as qtt
from tests.exact import random_state
from tests.reference import assert_close


def through_matrix(array, k, matrix):
    return np.einsum("oi,air->aor", matrix, array.reshape(2**k, 4, -1)).ravel()


@pytest.mark.parametrize("options", [{"tol": 1e-7}, {"tol": 0, "max_rank": 64}])
@pytest.mark.parametrize("seed", range(4))
def test_local_gates_on_engines_that_alternate(monkeypatch, seed, options):
    rng = np.random.default_rng(seed)
    state = random_state(rng, 12, 8, graded=True, is_complex=seed % 2)
    (x,), array = state.layout.axes, state.to_dense().numpy()
    for turn in range(4):
        gates = []
        for k in rng.integers(11, size=6).tolist():
            matrix = np.linalg.qr(rng.standard_normal((4, 4)))[0] * 10 ** rng.uniform(-9, 9)
            gates.append(qtt.Matrix([x[k], x[k + 1]], matrix))
            array = through_matrix(array, k, matrix)
        monkeypatch.setattr(qtt.settings, "native", (turn + seed // 2) % 2)
        state = qtt.compile(qtt.Circuit(*gates), x, optimize=False)(state, **options)
    assert_close(state, array, 4e-7)


def test_both_choose_nearly_the_same_ranks_and_errors(rng, monkeypatch):
    state, found = random_state(rng, 30, 24, graded=True), []
    program = qtt.compile(qtt.Wavelet("x", "db4", 5), state.layout)
    for native in (True, False):
        monkeypatch.setattr(qtt.settings, "native", native)
        found.append(program(state, 1e-6))
    assert sum(found[0].ranks) == pytest.approx(sum(found[1].ranks), rel=0.03)
    assert found[0].error == pytest.approx(found[1].error, rel=0.2)


@pytest.mark.parametrize("tracked_first", [True, False])
def test_a_program_serves_training_and_evaluation_in_either_order(rng, both_paths, tracked_first):
    array, x = rng.standard_normal(256), qtt.Axis("x", 256)
    cores = qtt.State.from_dense(array).cores
    for gate, expected in [
        (qtt.Fourier("x"), np.fft.fft(array, norm="ortho")),
        (1000 * qtt.Flip("x"), 1000 * array[::-1]),
    ]:
        program = qtt.compile(gate, x)
        for tracked in (tracked_first, not tracked_first, tracked_first):
            state = qtt.State([core.clone().requires_grad_(tracked) for core in cores], x)
            assert_close(program(state).to_dense().detach(), expected)
