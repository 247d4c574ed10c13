import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close


@pytest.mark.parametrize("size", [64, 37])
def test_an_optimiser_fits_the_cores(size):
    x = qtt.Axis("x", size)
    start, target = qtt.State.sin(x, 0.12), qtt.Shift("x", 3)(qtt.State.sin(x, 0.1))
    field = qtt.TrainableState(start)
    assert_close(field().detach(), start.to_dense())
    optimiser = torch.optim.LBFGS(field.parameters(), max_iter=60, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        value = (qtt.Shift("x", 3)(field()) - target).norm() ** 2
        value.backward()
        return value

    first = optimiser.step(loss)
    assert loss() < 1e-4 * first
    assert_close(start, qtt.State.sin(x, 0.12).to_dense())


def test_it_takes_only_a_state():
    with pytest.raises(qtt.QTTError, match="expected a State"):
        qtt.TrainableState(torch.ones(4))
