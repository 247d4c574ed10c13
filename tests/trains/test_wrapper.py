import copy
import pickle

import pytest

import qttcompile as qtt
from tests.exact import random_state

pytestmark = pytest.mark.usefixtures("both_paths")


def test_a_pickle_holds_plain_cores_and_the_error(rng):
    state = random_state(rng, 10, 6).round(max_rank=3)
    data = pickle.dumps(state)
    assert b"qttcompile.tt" not in data
    assert pickle.loads(data).error == state.error > 0.01


@pytest.mark.parametrize(
    "twin", [copy.copy, lambda s: s.rename({}), lambda s: 1 * s, lambda s: s.round(0)]
)
def test_a_result_less_its_twin_is_exactly_zero(rng, twin):
    state = qtt.Shift("x", 1)(random_state(rng, 10, 4))
    other = twin(state)
    state.to_dense()
    assert (state - other).round().norm() == 0 and (state + 2 * other).ranks == state.ranks
