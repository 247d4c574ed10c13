import numpy as np
import pytest

import qttcompile as qtt
from qttcompile.trains.wrapper import train_of
from qttcompile.tt.algebra import difference, direct_sum, times
from qttcompile.tt.dense import contract
from tests.reference import assert_close

pytestmark = pytest.mark.usefixtures("both_paths")


@pytest.fixture(params=["plain", "swept"])
def make(request, rng):
    def train_and_array(*batch):
        array = rng.standard_normal((*batch, 64))
        state = qtt.State.from_dense(array, qtt.Axis("x", 64))
        return train_of(state.round() if request.param == "swept" else state), array

    return train_and_array


def test_sums_broadcast_over_a_batch_and_leave_their_terms_as_they_are(make):
    (s, a), (t, b) = make(), make(3)
    forms = s.form, t.form
    assert_close(contract(direct_sum([s, t, s]).cores), 2 * a + b)
    assert_close(contract(difference(s, t).cores), a - b)
    assert s.form is forms[0] and t.form is forms[1]


@pytest.mark.parametrize("factor", [-1, 0.3, 2 - 1j, 1e-300, 1e300])
def test_multiples_leave_the_range_and_come_back(make, factor):
    train, array = make()
    for each in [factor] * 3 + [1 / factor] * 2:
        train = times(train, each)
    assert_close(contract(train.cores) / factor, array)
    assert_close(contract(times(train, 0).cores), np.zeros(64))
