import pytest

import qttcompile as qtt
from tests.exact import random_cores
from tests.training import parameter


def test_a_cap_that_cuts_a_cotangent_warns(both_paths, rng):
    x, kernel = qtt.Axis("x", 2**16), parameter([0.0, 1.0, 0.0])
    blur, rough = qtt.Convolve("x", kernel, "same"), qtt.State(random_cores(rng, 16, 100), x)
    loss = blur(blur(qtt.State.full(x, 1.0), max_rank=4), max_rank=4).inner(rough)
    with pytest.warns(qtt.AccuracyWarning, match="gradient.*max_rank"):
        loss.backward()
