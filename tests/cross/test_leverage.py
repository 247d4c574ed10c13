import numpy as np
import pytest

import qttcompile as qtt
from qttcompile.cross.grid import SiteIndexer
from qttcompile.cross.leverage import salient_points
from tests.exact import arrays
from tests.reference import STYLES, arranged


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("rounded", [False, True])
def test_needles_are_found_however_small_their_values(style, rounded, rng):
    layout = arranged(rng, [qtt.Axis("x", 2**20), qtt.Axis("y", 3**12)], style)
    state, needles = (
        qtt.State.sin(layout, (1e-5, 2e-5)) + 2,
        rng.integers(layout.shape, size=(9, 2)),
    )
    for point in needles.tolist():
        state = state - qtt.State.delta(layout, point)
    cores = arrays(state.round(1e-12) if rounded else state)
    found = SiteIndexer(layout).points(salient_points(cores, 128))
    assert all(np.equal(found, point).all(1).any() for point in needles)
