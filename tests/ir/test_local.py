import numpy as np
import pytest

import qttcompile as qtt
from tests.reference import assert_close, noise


@pytest.mark.parametrize("style", ["serial", "interleaved", "fused"])
def test_a_matrix_on_far_digits_in_any_order_is_numpys(rng, style):
    x, y = qtt.Axis("x", bases=(2, 3, 2)), qtt.Axis("y", bases=(2, 2, 2))
    layout, matrix = getattr(qtt.Layout, style)(x, y), noise(rng, (6, 6), True)
    array = noise(rng, layout.shape)
    expected = np.einsum(
        "pqrs,asbcdr->aqbcdp", matrix.reshape(2, 3, 2, 3), array.reshape(2, 3, 2, 2, 2, 2)
    )
    result = qtt.Matrix([y[2], x[1]], matrix)(qtt.State.from_dense(array, layout))
    assert_close(result, expected.reshape(layout.shape))
