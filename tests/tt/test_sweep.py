import itertools

import torch

from qttcompile.trains.wrapper import train_of
from qttcompile.tt.dense import contract
from qttcompile.tt.scaling import gauge
from qttcompile.tt.sweep import orthogonalize
from qttcompile.tt.train import Train
from tests.exact import random_state
from tests.reference import assert_close


def test_the_centre_moves_from_any_sites_to_any_others(rng):
    state = random_state(rng, 5, 3, is_complex=True)
    windows = [range(a, b) for a, b in itertools.combinations(range(6), 2)]
    for first, second in itertools.product(windows, repeat=2):
        unit = orthogonalize(orthogonalize(gauge(train_of(state)), first), second)
        assert set(unit.centre) <= set(second)
        bases = [core.flatten(0, 1) for core in unit.cores[: unit.centre[0]]]
        bases += [core.flatten(1).mT for core in unit.cores[unit.centre[-1] + 1 :]]
        for basis in bases:
            assert_close(basis.mH @ basis, torch.eye(basis.shape[1]).numpy())
        assert_close(contract(Train(unit).cores), state.to_dense().numpy())
