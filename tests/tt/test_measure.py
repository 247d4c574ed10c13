import numpy as np
import pytest

import qttcompile as qtt
from qttcompile.trains.wrapper import train_of
from qttcompile.tt import measure
from qttcompile.tt.train import Train

pytestmark = pytest.mark.usefixtures("both_paths")


@pytest.mark.parametrize("swept", [False, True])
def test_numbers_from_a_batch_in_any_form(rng, swept):
    a = rng.standard_normal((3, 64)) * [[1e-100], [1], [1e100j]]
    state = qtt.State.from_dense(a, qtt.Axis("x", 64))
    train, norms = (
        Train(train_of(state.round() if swept else state).form),
        np.linalg.norm(a, axis=1),
    )
    np.testing.assert_allclose(measure.total(train), a.sum(1), 1e-9)
    np.testing.assert_allclose(measure.inner(train, train), norms**2, 1e-9)
    np.testing.assert_allclose(measure.norm(train), norms, 1e-9)
    np.testing.assert_allclose(measure.rough_log_norm(train), np.log2(norms), 1e-9)


def test_a_norm_beyond_the_range_has_a_logarithm():
    ones = qtt.State.full(qtt.Axis("x", 2**3000), 1.0)
    assert measure.log_norm(train_of(ones)) == pytest.approx(1500)
