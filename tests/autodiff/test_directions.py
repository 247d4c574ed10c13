import pytest
import torch

import qttcompile as qtt
from tests.training import Loop, assert_same_gradients, parameter


def test_a_loop_that_rebuilds_its_state_from_cores_keeps_low_ranks():
    loop, weight, ranks = Loop(16, (0.01, 0.0, 0.0)), parameter(1.01), []

    def rebuilt(u):
        first, *rest = u.cores
        ranks.append(max(u.ranks))
        return qtt.State([weight * first, *[core.clone() for core in rest]], u.layout)

    found, wanted = loop.state(10, rebuilt).norm(), loop.dense(10, lambda u: weight * u).norm()
    assert_same_gradients(found, wanted, [loop.theta, weight])
    assert max(ranks) <= 2 * ranks[1]


class Doubled(torch.autograd.Function):
    @staticmethod
    def forward(ctx, tensor):
        return 2 * tensor

    @staticmethod
    def backward(ctx, given):
        return torch.tensor(2 * given.detach().numpy())


def test_a_weight_that_cannot_be_differentiated_twice(rng):
    raw, noise = parameter([0.0, 0.5, 0.0]), torch.tensor(rng.normal(size=256))
    spike = qtt.State.delta(qtt.Axis("x", 256), 127)
    u = qtt.Convolve("x", Doubled.apply(raw), "same")(spike)
    (slope,) = torch.autograd.grad(qtt.State(u.cores, u.layout).to_dense() @ noise, raw)
    torch.testing.assert_close(slope, 2 * noise[126:129])


@pytest.mark.parametrize("read", [lambda u: u, lambda u: qtt.State(u.cores, u.layout)])
def test_the_gradient_in_a_tensor_that_is_no_leaf(rng, read):
    x, noise = qtt.Axis("x", 2**14), torch.tensor(rng.normal(size=2**14))
    kernel = parameter(0.5) * torch.ones(8).double()
    u = read(qtt.Convolve("x", kernel, "same")(qtt.State.delta(x, 99)))
    torch.testing.assert_close(torch.autograd.grad(u.to_dense() @ noise, kernel)[0], noise[96:104])
