import numpy as np
import pytest
import torch

import qttcompile as qtt

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize("size", [64, 2**30])
@pytest.mark.parametrize(
    "f",
    [
        np.exp,
        lambda x: np.exp(-x * x) * np.cos(np.sqrt(x + 1)),
        lambda x: np.array(x * 2, dtype=complex) + np.array(x),
        lambda x: x * np.full(len(x), 2.0),
        lambda x: np.where(np.less(x, 2), np.sin(x), 0),
    ],
)
def test_numpy_takes_the_arguments_without_a_warning(f, size):
    x, unit = qtt.Axis("x", size), {"x": (0, 1)}
    wanted = f(np.arange(64) / 64)
    ramp = qtt.State.polynomial(x, [0, 1], unit)
    for state in (qtt.State.from_function(f, x, unit), qtt.elementwise(f, ramp)):
        assert all(type(core) is torch.Tensor for core in state.cores)
        np.testing.assert_allclose(state.at(np.arange(64) * (size // 64)), wanted, atol=1e-8)
