import numpy as np
import pytest

from qttcompile.tt.apply.ranks import choose_ranks


def test_the_lightest_directions_of_all_bonds_go_first():
    weights = np.array([1, 1e-3, 1e-9, 1, 1e-7, 1e-8, 1e-12])
    ranks, dropped, forced, _ = choose_ranks(weights, [3, 4], [3, 4], 2e-8**0.5)
    assert ranks == [2, 2] and forced == 0
    assert dropped == pytest.approx(1e-9 + 1e-8 + 1e-12, rel=1e-9, abs=0)


def test_a_light_direction_stays_if_a_heavy_one_follows_in_any_member():
    weights = np.array([[1, 0, 0, 0], [1, 1e-20, 1e-2, 1e-3]])
    ranks, dropped, forced, _ = choose_ranks(weights, [4], [3], 1e-6)
    assert ranks == [3] and dropped.tolist() == [0, 0] and forced.tolist() == [0, 1e-3]
