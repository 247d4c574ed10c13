import numpy as np
import pytest

from qttcompile import Axis, Layout, State
from qttcompile.cross.compose import TrainSampler
from qttcompile.cross.features import Features
from qttcompile.cross.levels import LevelSampler, coordinates

UNIT = {"x": (0, 1)}


def draw(state, centres, widths, seed, count=256):
    """Points, their shares, and whether each is on each feature."""
    sampler = TrainSampler(abs, [state.cores], [0.0], state.layout, "test")

    def values(points):
        return coordinates(sampler.inputs(sampler.digits(points)), sampler.parts)

    features = Features(np.array(centres)[:, None], np.array(widths)[:, None])
    levels = LevelSampler(sampler, sampler.parts, values)
    points, shares = levels(features, count, np.random.default_rng(seed))
    assert sampler.contains(points).all()
    return points, shares, np.abs(values(points) - centres) < widths


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("size", [2**40, 10**12 + 39, 2**70])
def test_every_feature_has_points_at_every_crossing(size, seed):
    wave = State.sin(Axis("x", size), 10 * np.pi, domain=UNIT)
    centres, widths = np.array([0.3, -0.5, 0.8]), np.array([1e-8, 0.01, 1e-4])
    points, shares, on = draw(wave, centres, widths, seed)
    quarters = (points[:, 0] / size * 20).astype(int)
    assert [len(set(quarters[each])) for each in on.T] == [10, 10, 10]
    np.testing.assert_allclose(shares @ on, 2 * widths / np.pi / np.sqrt(1 - centres**2), rtol=0.4)


@pytest.mark.parametrize("seed", range(3))
def test_a_slow_crossing_leaves_points_for_a_steep_one(seed):
    cubic = np.polynomial.polynomial.polyfromroots([0.2, 0.2, 0.2, 0.9])
    state = State.polynomial(Axis("x", 2**40), cubic, domain=UNIT)
    points, _, on = draw(state, [0.0], [1e-9], seed)
    assert set(np.round(points[on[:, 0], 0] / 2**40, 1)) == {0.2, 0.9}


def test_features_that_overlap_count_their_area_once():
    line = State.polynomial(Axis("x", 2**30), [0, 1], domain=UNIT)
    _, shares, on = draw(line, [0.3] * 3, [1e-3, 2e-3, 1e-4], 0, 4096)
    np.testing.assert_allclose(shares @ on, [2e-3, 4e-3, 2e-4], rtol=0.1)


def test_the_area_along_a_curve_of_more_blocks_than_are_kept():
    layout = Layout.interleaved(Axis("x", 2**20), Axis("y", 2**20))
    square = State.from_function(lambda x, y: x * x + y * y, layout, {"x": (0, 1), "y": (0, 1)})
    _, shares, on = draw(square, [0.3, 0.6], [1e-5, 1e-2], 0, 4096)
    np.testing.assert_allclose(shares @ on, np.pi / 2 * np.array([1e-5, 1e-2]), rtol=0.25)
