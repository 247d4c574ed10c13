import numpy as np
import pytest

import qttcompile as qtt
from qttcompile.cross import radii
from tests.exact import arrays, random_state


@pytest.mark.parametrize("listed", [0, 64])
@pytest.mark.parametrize("noise", [0, 1])
def test_every_completion_is_within_its_bound(listed, noise, rng, monkeypatch):
    monkeypatch.setattr(radii, "_LISTED", listed)
    state = qtt.State.sin(qtt.Axis("x", 2**12), 0.37) - 3
    state = state + random_state(rng, 12, 3) if noise else state
    cores, dense, rows = arrays(state), state.to_dense().numpy(), np.ones((1, 1))
    for core, found in zip(cores, radii.radii(cores)):
        rows = np.tensordot(rows, core, 1).reshape(-1, core.shape[2])
        assert (dense.reshape(len(rows), -1).max(1) <= found.bound(rows) + 1e-12).all()
        if listed and not noise and len(rows) < 2**11:
            assert found.bound(rows).max() <= -2 + 1e-12
