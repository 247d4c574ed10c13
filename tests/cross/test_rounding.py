import numpy as np
import pytest
import torch

from qttcompile.cross.rounding import round_measured
from qttcompile.tt.budget import Truncation
from qttcompile.tt.dense import contract, exact_cores
from qttcompile.tt.train import Train


def rounded(values, goal):
    """The result, and its true error."""
    found = round_measured(Train(exact_cores(torch.as_tensor(values), [2] * 12)), goal)
    return found, np.linalg.norm(contract(found.cores).numpy() - values) / np.linalg.norm(values)


@pytest.mark.parametrize("scale", [1, 1e-100])
def test_noise_below_tol_is_paid_for_once(both_paths, rng, scale):
    wave = np.sqrt(2) * np.sin(np.arange(2**12) / 99)
    values, goal = scale * (wave + 8e-7 * rng.standard_normal(2**12)), Truncation(1e-6)
    found, error = rounded(values, goal)
    assert max(found.ranks) <= 4
    assert error <= 1e-6
    assert found.error.truncation == pytest.approx(error, rel=1e-3)


@pytest.mark.parametrize("noise", [0, 0.5, 1, 1.5, 3])
@pytest.mark.parametrize("tol", [0.3, 1e-4, 1e-12])
def test_tol_is_met_whatever_the_noise(both_paths, rng, noise, tol):
    values = np.sqrt(np.linspace(0, 2, 2**12)) + noise * tol * rng.standard_normal(2**12)
    found, error = rounded(values, Truncation(tol))
    assert error <= tol
    assert error <= 1.1 * found.error.total()


def test_a_cap_still_shows(rng):
    found, _ = rounded(rng.standard_normal(2**12), Truncation(1e-6, 3))
    assert found.error.capped
    assert max(found.ranks) == 3
