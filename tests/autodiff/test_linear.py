import torch

from qttcompile.autodiff.algebra import inner
from qttcompile.autodiff.linear import linear
from qttcompile.autodiff.tape import lift
from qttcompile.tt.cores import mirror
from qttcompile.tt.train import Train
from tests.exact import random_cores
from tests.training import assert_same_gradients, parameter


def mirrored(train):
    return Train(mirror(train.plain()))


def test_the_adjoint_gives_what_torch_finds_through_the_cores(rng):
    cores = [parameter(core) for core in random_cores(rng, 5, 3)]
    other = Train([torch.tensor(core) for core in random_cores(rng, 5, 2)])
    results = [linear(mirrored, mirrored, train) for train in (lift(Train(cores)), Train(cores))]
    assert [result.is_recorded for result in results] == [True, False]
    assert_same_gradients(*[inner(result, other) for result in results], cores)
