import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close


@pytest.mark.parametrize("factor", [0.0, -3, 2j, 1e-200, 1e200, torch.tensor(0.5)])
def test_a_multiple_keeps_its_ranks_and_its_relative_error(rng, factor):
    state = qtt.State.from_dense(np.exp(np.sin(np.arange(256) / 20)), tol=1e-5)
    multiple = state * factor
    assert np.allclose(multiple.to_dense(), state.to_dense() * factor, rtol=1e-14, atol=0)
    assert (multiple.ranks, multiple.error) == (state.ranks, state.error * bool(factor))


def test_multiples_of_one_state_add_up_at_its_ranks(rng):
    state = qtt.State.from_dense(a := rng.normal(size=64), tol=0)
    assert (total := 3 * state - state / 2).ranks == state.ranks
    assert_close(total, 2.5 * a)
