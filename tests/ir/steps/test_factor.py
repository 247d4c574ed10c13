import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close
from tests.training import assert_same_gradients, parameter

X = qtt.Axis("x", 12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
@pytest.mark.parametrize("dense", [False, True])
def test_a_factor_and_its_inverse_and_adjoint(both_paths, rng, dtype, dense):
    weight = parameter(0.5 - 2j, torch.complex128)
    a = torch.tensor(rng.normal(size=(2, 12))).to(dtype)
    gate, given = weight * qtt.Shift("x", 1), a if dense else qtt.State.from_dense(a, X)
    for program, wanted in (
        (qtt.compile(gate, X), weight * a.roll(1, 1)),
        (qtt.compile(gate.inverse(), X), a.roll(-1, 1) / weight),
        (qtt.compile(gate, X).adjoint(), weight.conj() * a.roll(-1, 1)),
    ):
        found = program(given) if dense else program(given).to_dense()
        assert found.dtype == dtype.to_complex() and list(program.parameters()) == [weight]
        assert_close(found.detach(), wanted.detach(), 1e-5)
        assert_same_gradients((found + 1).norm(), (wanted + 1).norm(), weight, 1e-4)


def test_bad_factors():
    with pytest.raises(qtt.QTTError, match="no dimensions"):
        parameter([1.0, 2.0]) * qtt.Flip("x")
    with pytest.raises(qtt.QTTError, match="weight that is zero"):
        (qtt.Flip("x") / parameter(0.0))([1, 2])
