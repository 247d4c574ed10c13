import numpy as np
import pytest

import qttcompile as qtt
from tests.reference import assert_close


@pytest.mark.parametrize("size", [16, 13])
@pytest.mark.parametrize(
    ("boundary", "mode"), [("periodic", "wrap"), ("zero", "constant"), ("reflect", "symmetric")]
)
def test_each_boundary_differences_numpys_padded_array(rng, size, boundary, mode):
    array = rng.standard_normal(size)
    result = qtt.Derivative("x", 2, 0.5, boundary=boundary)(qtt.State.from_dense(array))
    assert_close(result, np.diff(np.pad(array, 1, mode), 2) / 0.25)
