import numpy as np
import pytest

from qttcompile.cross.features import Features, bumps, measure_features, round_values

BOUNDS, EPS = np.array([[-1.0], [1.0]]), 2.0**-52
LINE = round_values(-1, 1, 16381)


def peaks(centres, widths):
    return lambda a: np.cos(a[:, 0]) + np.exp(-(((a - centres) / widths) ** 2)).sum(1)


def tops(f, floor=1e-8):
    return measure_features(f, LINE[bumps(f(LINE[:, None]), EPS), None], BOUNDS, floor)


def test_round_values_hold_the_ends_and_short_decimals():
    assert {-1, -0.5, 0, 0.3, 0.1234, 1} <= set(LINE.tolist())
    assert 8000 < len(LINE) < 16384
    assert not len(round_values(2.0, 2.0, 100))


@pytest.mark.parametrize("f", [np.exp, np.abs, np.sign, lambda a: np.sin(3000 * a)])
def test_smooth_functions_kinks_and_jumps_have_no_bumps(f):
    assert not len(bumps(f(LINE - 0.01234), EPS))


def test_each_of_many_peaks_is_measured(rng):
    centres = np.linspace(-0.9, 0.9, 50) + rng.uniform(0, 0.005, 50)
    widths = 10 ** rng.uniform(-4.3, -3, 50)
    found = tops(peaks(centres, widths)).join()
    nearest = np.abs(found.centres - centres).argmin(0)
    assert (np.abs(found.centres[nearest, 0] - centres) < widths / 4).all()
    assert (np.abs(np.log2(found.widths[nearest, 0] / widths)) < 2).all()


def test_a_peak_below_the_floor_is_passed_over():
    assert not len(tops(peaks(0.3, 1e-4), floor=2).centres)


def test_peaks_on_each_others_flanks_lie_in_the_surroundings(rng):
    for _ in range(100):
        widths = 10 ** rng.uniform(-4.3, -3.5, 2)
        centres = rng.uniform(-0.9, 0.9) + np.array([0, rng.uniform(0, 2e-3)])
        found = tops(peaks(centres, widths)).surroundings(0, 2.0)
        covers = (np.abs(found.centres - centres) < found.widths) & (found.widths < 100 * widths)
        assert covers.any(0).all()


def test_join_drops_repeats_and_what_is_broad():
    first = Features(np.array([[0.3, 0], [0.3, 0]]), np.array([[0.01, np.inf], [np.inf] * 2]))
    second = Features(np.array([[0.301, 5], [0.3, 0]]), np.array([[0.01, np.inf], [1e-4, np.inf]]))
    found = first.join(second)
    assert sorted(found.widths[:, 0]) == [1e-4, 0.01]
    assert not found.joint
