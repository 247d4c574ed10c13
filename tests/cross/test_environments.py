import numpy as np
import pytest

from qttcompile.cross.environments import Environments, Evaluator

DIMS = (2, 3, 70, 1, 2, 2, 5)


def train(rng, rank):
    bonds = [1, *[rank] * (len(DIMS) - 1), 1]
    cores = [rng.normal(size=shape) for shape in zip(bonds, DIMS, bonds[1:])]
    dense = cores[0]
    for core in cores[1:]:
        dense = np.tensordot(dense, core, 1)
    return cores, dense.reshape(DIMS)


@pytest.mark.parametrize("ranks", [(1,), (2, 3), (12,), (3, 40)])
@pytest.mark.parametrize("count", [30, 20_000])
def test_values_at_points(ranks, count, rng):
    trains, arrays = zip(*[train(rng, rank) for rank in ranks])
    digits, both = rng.integers(DIMS, size=(count, len(DIMS))), Environments(trains)
    wanted = np.stack([array[tuple(digits.T)] for array in arrays], 1)
    np.testing.assert_allclose(Evaluator(both.cores)(digits), wanted)
    np.testing.assert_allclose(both.pull(both.ends(count), 0, digits)[0], wanted)


def test_no_points():
    assert Evaluator([np.ones((1, 70, 1))] * 2)(np.zeros((0, 2), int)).shape == (0, 1)
