import pytest
import torch

from tests.training import Loop, assert_same_gradients


@pytest.mark.parametrize("count", [1, 20, 500])
def test_few_and_many_points(rng, count):
    loop, points = Loop(14), rng.integers(2**12, 3 * 2**12, size=count)
    losses = (u[points].sin().sum() for u in (loop.state(4), loop.dense(4)))
    assert_same_gradients(*losses, loop.theta, 1e-7)


@pytest.mark.parametrize("noise", [0, 1])
def test_a_misfit_to_smooth_and_to_noisy_data(both_paths, rng, noise):
    loop, data = Loop(14), 1 + noise * torch.tensor(rng.normal(size=2**14))
    losses = ((u - data).square().sum() for u in (loop.state(4).to_dense(), loop.dense(4)))
    assert_same_gradients(*losses, loop.theta)
