"""Random array expressions against dense autograd."""

import pytest
import torch

import qttcompile as qtt
from tests import expressions, trials
from tests.training import Loop, assert_same_gradients, parameter

STARTS = (*trials.STARTS, "random")


@pytest.mark.parametrize("start", STARTS)
def test_random_expressions(both_paths, start):
    for seed in range(STARTS.index(start), 60, 5):
        error, done = expressions.expression_trial(seed, start)
        assert error < 1e-7, (seed, done)


@pytest.mark.parametrize("name", expressions.OPERATIONS)
def test_each_operation_after_a_truncation(name):
    for seed in range(3):
        assert expressions.expression_trial(seed, STARTS[seed], names=[name, "multiply"])[0] < 1e-7


@pytest.mark.parametrize("seed", [*range(20), 5023, 5213, 5393])
def test_second_derivatives_are_right_or_warn(seed, recwarn):
    error, done = expressions.expression_trial(seed, STARTS[seed % 5], second=True)
    if {"cores", "implicit", "solve"}.isdisjoint(done):
        assert error < 1e-7 and not recwarn.list
    else:
        assert error < 1e-7 or recwarn.pop(qtt.AccuracyWarning)


def test_a_perfect_fit_has_no_gradient_beside_a_near_one():
    loop = Loop(14, (0.01, -0.02, 0.005))
    target = loop.dense(10).detach()
    data = qtt.State.from_dense(target, loop.x, 1e-13)
    (at_fit,) = torch.autograd.grad((loop.state(10) - data).norm() ** 2, loop.theta)
    loop.theta.data += 1e-5
    found, wanted = (loop.state(10) - data).norm() ** 2, (loop.dense(10) - target).norm() ** 2
    assert_same_gradients(found, wanted, loop.theta, 1e-5)
    assert at_fit.norm() < 1e-5 * torch.autograd.grad(wanted, loop.theta)[0].norm()


def test_a_weight_of_zero_warns_of_the_noise_that_it_hides():
    x, nu = qtt.Axis("x", 2**40), parameter(0.0)
    wave = qtt.State.sin(x, 6.283185307179586, domain={"x": (0, 1)})
    u = (qtt.Circuit() + nu * qtt.Derivative("x", 2, 1 / x.size))(wave)
    with pytest.warns(qtt.AccuracyWarning, match="gradient.*fine grid"):
        u.inner(wave).backward()
