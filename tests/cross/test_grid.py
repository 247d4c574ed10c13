import numpy as np
import pytest

import qttcompile as qtt
from qttcompile.axes.points import site_values
from qttcompile.cross.grid import SiteIndexer
from qttcompile.cross.importance import uniform
from tests.reference import STYLES, arranged


@pytest.mark.parametrize("style", STYLES)
@pytest.mark.parametrize("size", [1, 45, 2**62, 3**39, 3 * 10**50 + 1])
def test_points_and_digits_are_inverses(style, size, rng):
    grid = SiteIndexer(arranged(rng, [qtt.Axis("x", size), qtt.Axis("y", 11)], style))
    points = uniform(grid.sizes, 50, rng)
    digits = grid.digits(points)
    assert np.array_equal(digits.T, site_values(list(points.T), grid.layout, 50))
    assert np.array_equal(grid.points(digits), points)
