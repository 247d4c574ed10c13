"""Losses that read a truncated state's raw cores."""

import pytest
import torch

import qttcompile as qtt
from tests.training import Loop, assert_same_gradients, parameter


def contracted(state):
    first, *rest = state.cores
    for core in rest:
        first = torch.tensordot(first, core, 1)
    return first.flatten()


@pytest.mark.parametrize("start", [(0.0, 0.0, 0.0), (0.01, -0.02, 0.005)])
def test_after_a_loop(both_paths, rng, start):
    loop, noise = Loop(12, start), torch.tensor(rng.normal(size=2**12))
    assert_same_gradients(
        contracted(loop.state(8)) @ noise, loop.dense(8) @ noise, loop.theta, 1e-7
    )


def test_weights_of_very_different_effect_all_get_room(rng):
    x, w = qtt.Axis("x", 1024), parameter([0.0, 0.0])
    a, b, noise = qtt.State.sin(x, 0.3), 1e14 * qtt.State.cos(x, 0.05), rng.normal(size=1024)
    first, second = w[0].clone(), parameter(0.0)
    u = (qtt.State.full(x, 1.0) + first * a + second * b).round()
    slopes = torch.autograd.grad(contracted(u) @ torch.tensor(noise), [first, second])
    for slope, wave in zip(slopes, (a, b)):
        assert float(slope) == pytest.approx(wave.to_dense().numpy() @ noise, rel=1e-8)


def test_ranks_stay_if_the_cores_have_room():
    wave = qtt.State.sin(qtt.Axis("x", 2**20), 0.1)
    u = qtt.Convolve("x", parameter([0.2, 0.5, 0.1]), "circular")(parameter(2.0) * wave.detach())
    v = (parameter(2.0) * wave + wave).round()
    assert max(core.shape[-1] for core in v.cores) == 2
    assert max(core.shape[-1] for core in u.cores) <= 12
