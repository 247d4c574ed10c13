import numpy as np
import torch

from qttcompile.tt.cores import side_by_side, spread_scale


def test_side_by_side_keeps_the_left_bonds_apart_and_adds_the_right_ends(rng):
    first = [rng.normal(size=(1, 2, 2, 3)), rng.normal(size=(3, 2, 2, 1))]
    second = [rng.normal(size=(1, 2, 2, 2)), 1j * rng.normal(size=(2, 2, 2, 1))]
    each = [np.tensordot(*train, 1) for train in (first, second)]
    np.testing.assert_allclose(np.tensordot(*side_by_side(first, second), 1), np.concatenate(each))
    assert side_by_side(first, second, add=False)[-1].shape == (5, 2, 2, 2)
    assert side_by_side(add=False) == []


def test_a_scale_beyond_the_dtype_is_shared_among_the_cores():
    exponents = [float(core.log2()) for core in spread_scale([torch.ones(1, 1, 1)] * 7, 500)]
    assert sum(exponents) == 500 and max(exponents) - min(exponents) == 1
