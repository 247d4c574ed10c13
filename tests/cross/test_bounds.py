import numpy as np
import pytest

import qttcompile as qtt
from qttcompile.cross.bounds import enclosures, transitions
from tests.exact import arrays, random_state


@pytest.mark.parametrize("smooth", [False, True])
def test_every_completion_is_within_its_bound(smooth, rng):
    x = qtt.Axis("x", 2**14)
    state = qtt.State.sin(x, 0.01) + 2 if smooth else random_state(rng, 14, 5, graded=True)
    cores, dense = arrays(state), state.to_dense().numpy()
    found, rows = enclosures(cores, transitions([np.ones((1, 2, 1))] * 14)), np.ones((1, 1))
    for core, boxes in zip(cores, found):
        rows = np.tensordot(rows, core, 1).reshape(-1, core.shape[2])
        centre, spread = boxes[0]
        reach = np.abs(dense.reshape(len(rows), -1) - (rows @ centre)[:, None]).max(1)
        assert (reach <= np.abs(rows @ spread).sum(1) + 1e-13 * np.abs(dense).max()).all()
