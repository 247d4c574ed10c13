import pytest
import torch

import qttcompile as qtt
from qttcompile.gates.trained import expand, weights_of, with_present_weights
from tests.expressions import second_difference
from tests.reference import assert_close
from tests.training import assert_same_gradients, parameter

X = qtt.Axis("x", 12)
WAVE, D2 = qtt.State.sin(X, 0.3), qtt.Derivative("x", 2)


def test_freezing_and_expanding_keep_the_matrix():
    a, b, kernel = parameter(0.5), parameter(-2.0), parameter([1.0, 2.0])
    inner = (qtt.Circuit() + a * D2) ** 2 @ qtt.Convolve("x", kernel, "same")
    gate = inner / b - qtt.Multiply(lambda: a * WAVE)
    wanted = gate(WAVE).detach().to_dense()
    assert len(weights_of(gate)) == 4 and not weights_of(with_present_weights(gate))
    assert_close(with_present_weights(gate)(WAVE), wanted)
    terms = sum(qtt.Circuit(part, *factors) for factors, part in expand(gate))
    assert_close(terms(WAVE).detach(), wanted)


def test_the_solvers_without_gradients_read_present_values():
    nu, potential = parameter(1.0), qtt.TrainableState(WAVE)
    gate = qtt.Multiply(potential) - (lambda: 2 * nu) * D2
    nu.data += 1
    same = qtt.Multiply(WAVE) - 4 * D2
    with torch.no_grad():
        assert_close(qtt.linalg.eigsh(gate, X)[0], qtt.linalg.eigsh(same, X)[0])
        found, wanted = (qtt.linalg.expm_multiply(each, WAVE, -0.1) for each in (gate, same))
        assert_close(found, wanted.to_dense(), 1e-9)
    with pytest.raises(qtt.QTTError, match="no gradient"):
        qtt.linalg.eigsh(gate, X)


@pytest.mark.parametrize("way", ["run", "inverse", "solve"])
@pytest.mark.parametrize("phase", [1, 1j])
def test_a_complex_weight_that_is_real_just_now(way, phase):
    w = parameter(0.25 * (phase == 1), torch.complex128 if phase == 1 else torch.float64)
    gate = qtt.Circuit() - w * (phase * qtt.Derivative("x", 2, boundary="zero"))
    matrix, a = torch.eye(12) - w * phase * second_difference(12), WAVE.to_dense() + 0j
    found = qtt.linalg.solve(gate, WAVE) if way == "solve" else gate ** (1 if way == "run" else -1)
    found = found if way == "solve" else found(WAVE)
    wanted = (matrix if way == "run" else matrix.inverse()) @ a
    assert_same_gradients((found + 1 + 1j).norm(), (wanted + 1 + 1j).norm(), w)


def test_each_of_many_truncated_potentials_keeps_its_own_gradient():
    w = parameter([0.1] * 12)
    potentials = [(w[k] * qtt.State.cos(X, 0.1 * k)).round() for k in range(12)]
    gate = sum(map(qtt.Multiply, potentials)) + 3 * qtt.Circuit()
    wanted = WAVE.to_dense() / (3 + sum(v.to_dense() for v in potentials))
    assert_same_gradients(qtt.linalg.solve(gate, WAVE).sum(), wanted.sum(), w)
