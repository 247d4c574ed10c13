"""`expm_multiply` against closed forms and SciPy."""

import numpy as np
import pytest
import scipy.linalg
import torch

import qttcompile as qtt
from qttcompile.linalg import expm_multiply
from tests.equations import (
    ONE,
    check,
    distance,
    flat,
    kron_sum,
    laplace,
    second_difference,
    smooth,
    trap,
)


def test_heat_from_ones_on_a_huge_grid():
    x, k = qtt.Axis("x", 2**40), np.pi * np.arange(1, 400, 2)
    u = expm_multiply(laplace("x", 2**40), qtt.State.full(x, 1.0), 0.01)
    for place in (0.5, 0.125, 2.0**-10):
        want = (4 / k * np.sin(k * place) * np.exp(-0.01 * k**2)).sum()
        assert float(u[int(place * 2**40)]) == pytest.approx(want, abs=1e-10)


def test_a_long_decay_keeps_its_relative_accuracy():
    x, angle = qtt.Axis("x", 2**30), np.pi / (2**30 + 1)
    u = expm_multiply(laplace("x", 2**30), qtt.State.full(x, 1.0), 20)
    check(u, qtt.State.sin(x, angle, angle) * (4 / np.pi * np.exp(-20 * np.pi**2)))


def test_a_coherent_state_swings_for_one_period():
    x, domain, hamiltonian = trap(30)
    left, right = (
        qtt.State.from_function(lambda x, c=c: torch.exp(-((x - c) ** 2) / 2), x, domain)
        for c in (-2, 2)
    )
    half, whole = expm_multiply(hamiltonian, right, [-0.5j * np.pi, -1j * np.pi], 1e-6).unbind()
    check(half, -1j * left, 1e-6)
    check(whole, -right, 1e-6)


def test_imaginary_time_in_the_trap():
    x, domain, hamiltonian = trap(24)
    ground, excited = (
        qtt.State.from_function(lambda x, n=n: x**n * torch.exp(-(x**2) / 2), x, domain)
        for n in (0, 1)
    )
    found = expm_multiply(hamiltonian, ground + excited, -0.5, 1e-6)
    check(found, ground * np.exp(-0.5) + excited * np.exp(-1.5), 1e-6)


def test_advection_on_a_huge_grid():
    x, rate = qtt.Axis("x", 2**30), 6 * np.pi / 2**30
    found = expm_multiply(-qtt.Derivative("x", 1, 2.0**-30), qtt.State.sin(x, rate), 0.3)
    assert found.dtype == torch.float64
    check(found, qtt.State.sin(x, rate, -1.8 * np.pi))


PLANE = qtt.Layout.interleaved(qtt.Axis("x", 13), qtt.Axis("y", 12))
V = smooth(PLANE, 3)
LAPLACE = qtt.Derivative("x", 2, boundary="zero") + qtt.Derivative("y", 2, boundary="reflect")
MATRIX, DIAGONAL = (
    kron_sum(second_difference(13), second_difference(12, "reflect")),
    np.diag(flat(V)),
)
FLIP = np.kron(np.eye(13)[::-1], np.eye(12))
CASES = {
    "heat": (LAPLACE, MATRIX, 30),
    "waves": (LAPLACE, MATRIX, 3j),
    "complex time": (LAPLACE, MATRIX, 2 + 2j),
    "short": (LAPLACE, MATRIX, -0.3),
    "reaction": (LAPLACE + qtt.Multiply(V), MATRIX + DIAGONAL, 2),
    "potential": (LAPLACE - qtt.Multiply(V), MATRIX - DIAGONAL, 2j),
    "diagonal": (qtt.Multiply(V) + ONE, DIAGONAL + np.eye(156), 5j),
    "other gates": (qtt.Flip("x") @ qtt.Multiply(V), FLIP @ DIAGONAL, 3),
}


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize("dense", [True, False])
def test_against_scipy(request, name, dense):
    if not dense:
        request.getfixturevalue("no_dense")
    operator, matrix, t = CASES[name]
    found = expm_multiply(operator, smooth(PLANE), t, 1e-7)
    check(found, scipy.linalg.expm(t * matrix) @ flat(smooth(PLANE)), 1e-7)


def test_times_and_batches():
    start, times = smooth(PLANE), [0.5, 0, 0.1]
    want = np.array([scipy.linalg.expm(t * MATRIX) @ flat(start) for t in times])
    assert distance(expm_multiply(LAPLACE, start, np.array(times)), want) < 1e-10
    batch = qtt.State.stack([start, 2 * start, 3 * start])
    assert distance(expm_multiply(LAPLACE, batch, times), want * [[1], [2], [3]]) < 1e-10
    single = expm_multiply(LAPLACE, batch.to(torch.float32), 0.5)
    assert single.dtype == torch.float32 and single.shape == (3, 13, 12)
    with pytest.raises(ValueError, match="one time"):
        expm_multiply(LAPLACE, batch, [1, 2])


def test_modes_too_fast_to_follow_warn():
    x = qtt.Axis("x", 2**20)
    with pytest.warns(qtt.AccuracyWarning, match="max_rank|too fast") as caught:
        found = expm_multiply(laplace("x", 2**20), qtt.State.full(x, 1.0), 0.01j, 1e-8, 8)
    assert len(caught) == 1 and found.error > 1e-3


def test_bad_input():
    ones = qtt.State.full(qtt.Axis("x", 2**30), 1.0)
    with pytest.raises(ValueError, match="overflows.*signs"):
        expm_multiply(laplace("x", 2**30), ones, -0.01)
    with pytest.raises(ValueError, match="NaN|finite"):
        expm_multiply(ONE, ones, np.nan)
    with pytest.raises(ValueError, match="no gradient"):
        expm_multiply(ONE, ones, torch.tensor(1.0, requires_grad=True))
