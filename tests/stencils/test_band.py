"""Exact stencil matrices against padded NumPy ones."""

from fractions import Fraction

import numpy as np
import pytest

from qttcompile.stencils.band import Band
from qttcompile.stencils.definite import is_positive, lower_bound

MODES = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric"}


def dense(band):
    matrix = np.zeros((band.size, band.size))
    for i in range(band.size):
        for j, value in band.row(i).items():
            matrix[i, j] = value
    return matrix


def random_band(rng, size, boundary):
    taps = rng.integers(-9, 10, 5).tolist()
    padded = np.pad(np.eye(size), ((2, 2), (0, 0)), MODES[boundary])
    matrix = sum(tap * padded[k : k + size] for k, tap in enumerate(taps))
    return Band.of(size, dict(enumerate(taps, -2)), boundary), matrix


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("size", [1, 2, 5, 23])
def test_algebra(rng, size, boundary):
    (a, first), (b, second) = random_band(rng, size, boundary), random_band(rng, size, "reflect")
    assert np.array_equal(dense(a @ b + a.adjoint * 3), first @ second + 3 * first.T)
    assert a.norm_bound >= abs(first).sum(1).max()


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize("size", [3, 16, 61])
def test_where_the_spectrum_starts(rng, size, boundary):
    band, matrix = random_band(rng, size, boundary)
    least, band = np.linalg.eigvalsh(matrix + matrix.T)[0] / 2, band.hermitian_part
    assert is_positive(band.shifted(Fraction(1e-9 - least)))
    assert not is_positive(band.shifted(Fraction(-1e-9 - least)))
    assert -1e-9 <= least - lower_bound(band, Fraction(1, 100)) <= 0.01 + 1e-9


def test_the_identity_is_not_lost_beside_a_fine_difference():
    scale = (2**40 + 1) ** 2
    band = Band.of(2**40, {-1: -scale, 0: 2 * scale, 1: -scale})
    assert is_positive(band.shifted(Fraction(-9.869)))
    assert not is_positive(band.shifted(Fraction(-9.870)))
