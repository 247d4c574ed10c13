import copy
import pickle

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close

pytestmark = pytest.mark.usefixtures("both_paths")
SHIFT = qtt.Shift("x", 3)


@pytest.fixture
def pair(rng):
    """A result whose cores nothing has read yet, and its array."""
    array = rng.standard_normal(64)
    return SHIFT(qtt.State.from_dense(array)), np.roll(array, 3)


def test_a_change_to_the_cores_is_seen_by_the_next_sweep(pair):
    state, array = pair
    state.cores[2].mul_(3)
    assert_close(SHIFT(state), 3 * np.roll(array, 3))
    assert float(state.norm()) == pytest.approx(3 * np.linalg.norm(array))


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda s: pickle.loads(pickle.dumps(s))])
def test_copies_are_whole_and_apart(pair, clone):
    state, array = pair
    other = clone(state)
    state.cores[0].zero_()
    assert_close(other, array)


def test_cores_first_read_in_inference_mode_can_be_trained(pair):
    state, array = pair
    with torch.inference_mode():
        first = state.cores[0]
    first.requires_grad_()
    (state.norm() ** 2).backward()
    assert float((first.grad * first.detach()).sum()) == pytest.approx(2 * (array**2).sum())


def test_members_of_a_batch_may_need_different_ranks(rng):
    arrays = np.stack([np.ones(64), rng.standard_normal(64), np.zeros(64)])
    batch = qtt.State.stack([qtt.State.from_dense(array) for array in arrays])
    assert_close(SHIFT(SHIFT(batch)), np.roll(arrays, 6, 1))


@pytest.mark.parametrize("factor", [0, -1, 0.3, 1e-300, 1e300, 2 - 1j, True, np.float32(3)])
def test_multiples_and_differences(pair, factor):
    state, array = pair
    assert_close((factor * state).to_dense() / (factor or 1), array * bool(factor), scale=1)
    turned = SHIFT(1j * SHIFT(qtt.State.from_dense(array)))
    assert_close(
        SHIFT((2 - 1j) * turned - SHIFT(turned)),
        np.roll((2j + 1) * array - 1j * np.roll(array, 3), 9),
    )


def test_many_small_factors_do_not_underflow(rng):
    state = SHIFT(qtt.State.from_dense(array := rng.standard_normal(64).astype("float32")))
    for _ in range(400):
        state = 1.9 * (state * (1 / 1.9))
    assert_close(state, np.roll(array, 3), 1e-4)


def test_cores_first_read_within_a_transform_do_not_outlive_it(pair):
    state, array = pair
    slope = torch.func.grad(lambda weight: (state * weight).sum())(torch.tensor(1.0).double())
    assert float(slope) == pytest.approx(array.sum())
    assert_close(pickle.loads(pickle.dumps(state)), array)
