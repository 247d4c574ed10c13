"""Gradients of `solve` against dense autograd and closed forms."""

import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile.linalg import solve
from tests.equations import ONE, laplace, second_difference, smooth
from tests.training import assert_same_gradients, parameter

D2 = qtt.Derivative("x", 2, boundary="zero")


def same_gradients(found, dense, parameters, rng):
    weights = torch.from_numpy(rng.normal(size=dense.shape))
    losses = [
        (weights * u).abs().square().sum() + (weights * u).real.sum()
        for u in (found.to_dense(), dense)
    ]
    ours, theirs = (torch.autograd.grad(loss, parameters, retain_graph=True) for loss in losses)
    for a, b in zip(ours, theirs):
        assert (a - b).norm() <= 1e-7 * b.norm()


@pytest.mark.parametrize("shift", [1.0, 1 + 2j])
@pytest.mark.parametrize("size", [64, 37])
def test_to_a_constant_right_hand_side(rng, shift, size):
    values = torch.ones(2, size, dtype=torch.float64, requires_grad=True)
    rhs = qtt.State.from_dense(values, qtt.Axis("x", size))
    operator = shift * ONE - D2 + qtt.Shift("x", 1, "zero") / 2
    matrix = shift * np.eye(size) - second_difference(size) + np.eye(size, k=-1) / 2
    inverse = torch.from_numpy(np.linalg.inv(matrix))
    same_gradients(solve(operator, rhs), values.to(inverse.dtype) @ inverse.T, [values], rng)


def test_to_a_kernel_and_a_potential_that_start_at_zero(rng, no_dense):
    x = qtt.Layout.serial(qtt.Axis("x", 64))
    kernel = torch.nn.Parameter(torch.zeros(3, dtype=torch.float64))
    values = torch.zeros(64, dtype=torch.float64, requires_grad=True)
    potential = qtt.Multiply(qtt.State.from_dense(values, x))
    found = solve(ONE - D2 + qtt.Convolve("x", kernel, "same") + potential, smooth(x))
    matrix = torch.from_numpy(np.eye(64) - second_difference(64)) + values.diag()
    matrix = matrix + sum(
        tap * torch.from_numpy(np.eye(64, k=1 - m)) for m, tap in enumerate(kernel)
    )
    same_gradients(found, torch.linalg.solve(matrix, smooth(x).to_dense()), [kernel, values], rng)


def test_through_a_singular_operator(rng):
    values = torch.from_numpy(rng.normal(size=32)).requires_grad_()
    centred = values - values.mean()
    inverse = torch.from_numpy(np.linalg.pinv(second_difference(32, "periodic"), 1e-10))
    found = solve(qtt.Derivative("x", 2), qtt.State.from_dense(centred))
    same_gradients(found, inverse @ centred, [values], rng)


def test_to_a_parameter_on_a_huge_grid():
    x, mass = qtt.Axis("x", 2**30), torch.nn.Parameter(torch.tensor([3.0], dtype=torch.float64))
    u = solve(qtt.Convolve("x", mass) - laplace("x", 2**30), qtt.State.full(x, 1.0))
    want = (1 - 1 / torch.cosh(mass.sqrt() / 2)) / mass
    ours, theirs = (torch.autograd.grad(value.sum(), mass)[0] for value in (u[2**29], want))
    assert float(ours) == pytest.approx(float(theirs), rel=1e-7)


def test_a_trained_difference_on_a_fine_grid_warns():
    x, factor = qtt.Axis("x", 2**30), torch.nn.Parameter(torch.tensor([2.0], dtype=torch.float64))
    with pytest.warns(qtt.AccuracyWarning, match="gradient.*coarser"):
        u = solve(-qtt.Convolve("x", factor) @ laplace("x", 2**30), qtt.State.full(x, 1.0))
    assert float(u[2**29].detach()) == pytest.approx(1 / 16)


@pytest.mark.parametrize("compiled", [False, True])
def test_to_a_factor_on_a_derivative_on_a_huge_grid(compiled):
    x, nu, mass = qtt.Axis("x", 2**30), parameter(0.5), parameter(3.0)
    operator = mass * ONE - nu * laplace("x", 2**30)
    u = solve(qtt.compile(operator, x) if compiled else operator, qtt.State.full(x, 1.0))
    want = (1 - 1 / torch.cosh((mass / nu).sqrt() / 2)) / mass
    assert_same_gradients(u[2**29], want, [nu, mass], 1e-7)


def test_to_a_potential_that_is_a_function_of_a_truncated_state(rng):
    x, weight = qtt.Layout.serial(qtt.Axis("x", 64)), parameter(0.4)
    found = solve(qtt.Multiply(lambda: torch.exp(weight * smooth(x))) - D2 / weight, smooth(x))
    matrix = (weight * smooth(x).to_dense()).exp().diag()
    matrix = matrix - torch.from_numpy(second_difference(64)) / weight
    same_gradients(found, torch.linalg.solve(matrix, smooth(x).to_dense()), [weight], rng)


@pytest.mark.parametrize("bits", [10, 30])
@pytest.mark.parametrize("start", [0.0, 1e-20, 1e-12, 1e-6, 1.0])
def test_a_small_factor_on_a_derivative_is_right_or_warns(recwarn, bits, start):
    x, nu, h = qtt.Axis("x", 2**bits), parameter(start), 1 / (2**bits + 1)
    wave = qtt.State.sin(x, np.pi, domain={"x": (h, 1)})
    solve(ONE - nu * laplace("x", x.size), wave).inner(wave).backward()
    rate = (2 / h * np.sin(np.pi * h / 2)) ** 2
    wanted = -rate / (1 + start * rate) ** 2 * float(wave.inner(wave))
    assert float(nu.grad) == pytest.approx(wanted, rel=1e-6) or recwarn.pop(qtt.AccuracyWarning)
    assert not recwarn.list or (bits == 30 and start < 1e-3)


def test_to_a_factor_in_single_precision():
    x, nu, h = qtt.Axis("x", 1024), parameter(0.1), 1 / 1025
    wave = qtt.State.sin(x, np.pi, domain={"x": (h, 1)}).to(torch.float32)
    found = solve(ONE - nu * laplace("x", 1024), wave).inner(wave)
    assert_same_gradients(found, wave.inner(wave) / (1 + nu * np.pi**2), nu, 1e-4)
