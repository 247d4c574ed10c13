import pytest
import torch

import qttcompile as qtt
from qttcompile.tt.dense import contract
from qttcompile.tt.tangent_space import TangentSpace, derivative
from qttcompile.tt.train import Train
from tests.exact import random_cores


def test_a_change_of_the_cores_lies_in_the_space(rng):
    cores, moves = ([torch.tensor(c) for c in random_cores(rng, 8, 2)] for _ in range(2))
    space, change = TangentSpace(Train(cores)), derivative(cores, moves, cores)
    wanted = torch.autograd.functional.jvp(lambda *c: contract(c), tuple(cores), tuple(moves))[1]
    torch.testing.assert_close(contract(change), wanted)
    torch.testing.assert_close(contract(space.wide(space.project(Train(change)))), wanted)


def test_a_cap_under_torch_func_warns():
    wave = qtt.State.sin(qtt.Axis("x", 256), 0.1)

    def loss(w):
        return (w * wave + wave.clone()).round(max_rank=2).inner(wave)

    with pytest.warns(qtt.AccuracyWarning, match="leaves no room"):
        slope = torch.func.grad(loss)(torch.tensor(1.0).double())
    torch.testing.assert_close(slope, wave.inner(wave))
