"""Inverses of stencils with trained factors."""

import copy

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.expressions import second_difference
from tests.reference import assert_close
from tests.training import UNIT, assert_same_gradients, parameter

ONE = qtt.Circuit()


@pytest.mark.parametrize("phase", [1, 1j])
@pytest.mark.parametrize("start", [0.0, 0.03])
def test_crank_nicolson_on_a_vast_grid_against_its_closed_form(both_paths, phase, start):
    x, nu, steps = qtt.Axis("x", 2 ** (30 if start else 8)), parameter(start), 8
    half = nu * (phase / (2 * steps) * qtt.Derivative("x", 2, 1 / x.size))
    program = qtt.compile((ONE - half).inverse() @ (ONE + half), x)
    u = wave = qtt.State.cos(x, 2 * np.pi, domain=UNIT)
    for _ in range(steps):
        u = program(u)
    rate = phase * nu * (2 * x.size * np.sin(np.pi / x.size)) ** 2 / (2 * steps)
    values = wave.inner(u) / wave.inner(wave), ((1 - rate) / (1 + rate)) ** steps
    assert program.report.stages == 1 and abs(values[0] - values[1]) < 1e-8
    assert_same_gradients(*[(value * (1 + 1j)).real for value in values], nu)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("adjoint", [False, True])
def test_products_and_quotients_of_weights(rng, tmp_path, dense, adjoint):
    x, a, b = qtt.Axis("x", 21), parameter(0.3 + 0.1j, torch.complex128), parameter(2.0)
    d2, shift = qtt.Derivative("x", 2, boundary="zero"), qtt.Shift("x", 1, "zero")
    program = qtt.compile((b * (ONE - a * d2) + shift / b).inverse() @ (ONE + a * shift), x)
    eye, lower = torch.eye(21).double(), torch.tensor(np.eye(21, k=-1))
    matrix = (b * (eye - a * second_difference(21)) + lower / b).inverse() @ (eye + a * lower)
    program, matrix = (program.adjoint(), matrix.mH) if adjoint else (program, matrix)
    values = torch.tensor(rng.normal(size=21), dtype=torch.complex128)
    found = program(values) if dense else program(qtt.State.from_dense(values, x)).to_dense()
    assert_same_gradients(found.sin().real.sum(), (matrix @ values).sin().real.sum(), [a, b])
    qtt.save(program, tmp_path / "program")
    for twin in (qtt.load(tmp_path / "program"), copy.deepcopy(program)):
        assert len(list(twin.parameters())) == 2
        assert_close(twin(values).detach(), (matrix @ values).detach())


def test_torch_func():
    wave, d2 = qtt.State.sin(qtt.Axis("x", 16), 0.3), qtt.Derivative("x", 2, boundary="zero")
    found = torch.func.grad(lambda nu: (ONE - nu * d2).inverse()(wave).sum())
    wanted = torch.func.grad(
        lambda nu: ((torch.eye(16) - nu * second_difference(16)).inverse() @ wave.to_dense()).sum()
    )
    torch.testing.assert_close(*[slope(torch.tensor(0.4).double()) for slope in (found, wanted)])


def test_a_second_derivative_in_the_numerator_warns():
    wave, d2 = qtt.State.sin(qtt.Axis("x", 16), 0.3), qtt.Derivative("x", 2, boundary="zero")

    def loss(w):
        return ((ONE - d2).inverse() @ (ONE + w[0] * d2))(w[1] * wave).sum()

    with pytest.warns(qtt.AccuracyWarning, match="second derivative"):
        torch.autograd.functional.hessian(loss, parameter([0.3, 0.7]))
