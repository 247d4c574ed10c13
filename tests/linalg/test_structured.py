"""Systems of stencils, against closed forms on huge grids and NumPy on small ones."""

import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile.linalg import solve, systems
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
from tests.reference import STYLES, arranged


@pytest.fixture(autouse=True)
def no_sweeps(no_dense, monkeypatch):
    """The methods for fine grids, on grids small enough to check."""
    monkeypatch.setattr(systems, "prefers_structured_solver", lambda system: True)


@pytest.mark.parametrize("bits", [10, 25, 40, 60])
def test_screened_poisson(bits):
    x, h = qtt.Axis("x", 2**bits), 1 / (2**bits + 1)
    u = solve(ONE - laplace("x", 2**bits), qtt.State.full(x, 1.0))
    rate = 2 * np.arcsinh(h / 2)
    waves = [qtt.State.exp(x, s * rate, s * rate * (1 - 0.5 / h)) for s in (1, -1)]
    check(u, 1 - (waves[0] + waves[1]) / (2 * np.cosh(rate / h / 2)))


def test_poisson_on_the_unit_square():
    square = qtt.Layout.serial(qtt.Axis("x", 2**30), qtt.Axis("y", 2**30))
    u = solve(-laplace("x", 2**30) - laplace("y", 2**30), qtt.State.full(square, 1.0), 1e-9)
    assert float(u[2**29, 2**29]) == pytest.approx(0.0736713532815, rel=1e-9)


def test_poisson_in_the_unit_cube():
    n = 2**12
    cube = qtt.Layout.serial(*[qtt.Axis(name, n) for name in "xyz"])
    u = solve(-sum(laplace(name, n) for name in "xyz"), qtt.State.full(cube, 1.0), 1e-5)
    k = np.arange(1, 60, 2)
    weights, rates = 4 / (np.pi * k) * (-1) ** (k // 2), np.pi * np.hypot(k[:, None], k)
    centre = 1 / 8 - weights @ (1 / rates**2 / np.cosh(rates / 2)) @ weights
    centre -= weights @ (1 / (np.pi * k) ** 2 / np.cosh(np.pi * k / 2))
    assert float(u[n // 2, n // 2, n // 2]) == pytest.approx(centre, rel=1e-5)


@pytest.mark.parametrize("style", STYLES)
def test_mixed_ends_on_padded_axes_in_any_layout(rng, style):
    layout = arranged(rng, [qtt.Axis("x", 13), qtt.Axis("y", 12), qtt.Axis("z", 2)], style)
    drift = 0.4 * qtt.Derivative("x", boundary="zero")
    operator = qtt.Derivative("x", 2, boundary="zero") + qtt.Derivative("y", 2) + drift
    along_x = second_difference(13) + 0.2 * (np.eye(13, k=1) - np.eye(13, k=-1))
    matrix = kron_sum(along_x, second_difference(12, "periodic"), np.zeros((2, 2)))
    b = smooth(layout)
    u = solve(operator, b, 1e-8)
    assert u.layout == layout and u.dtype == torch.float64
    check(u, np.linalg.solve(matrix, flat(b)), 1e-8)


@pytest.mark.parametrize("shift", [1j, -0.3 + 0.2j, 0.21])
def test_complex_and_indefinite_shifts(shift):
    layout = qtt.Layout.serial(qtt.Axis("x", 16), qtt.Axis("y", 8))
    operator = shift * ONE + sum(qtt.Derivative(n, 2, boundary="reflect") for n in "xy")
    matrix = kron_sum(*[second_difference(n, "reflect") for n in (16, 8)]) + shift * np.eye(128)
    check(
        solve(operator, smooth(layout), 1e-6), np.linalg.solve(matrix, flat(smooth(layout))), 1e-6
    )


def test_a_kernel_in_the_shape_of_a_cross_is_recognised():
    layout, h = qtt.Layout.serial(qtt.Axis("x", 2**30), qtt.Axis("y", 2**30)), 2.0**-30
    kernel = np.array([[0, 1, 0], [1, -4, 1], [0, 1, 0]]) / h**2
    wave = qtt.State.sin(layout, [2 * np.pi * h, 4 * np.pi * h])
    u = solve(ONE - qtt.Convolve(("x", "y"), kernel, "circular"), wave, 1e-7)
    check(u, wave / (1 + 20 * np.pi**2), 1e-7)


@pytest.mark.parametrize("shape", [(50,), (12, 10), (6, 5, 4)])
@pytest.mark.parametrize("boundary", ["periodic", "reflect"])
def test_a_singular_operator_gives_the_least_norm(shape, boundary):
    layout = qtt.Layout.serial(*map(qtt.Axis, "xyz", shape))
    operator = sum(qtt.Derivative(axis.name, 2, boundary=boundary) for axis in layout.axes)
    matrix = kron_sum(*[second_difference(n, boundary) for n in shape])
    b = smooth(layout) - smooth(layout).mean()
    check(solve(operator, b, 1e-6), np.linalg.pinv(matrix, 1e-10) @ flat(b), 1e-6)
    with pytest.raises(ValueError, match="singular.*mean"):
        solve(operator, b + 0.01, 1e-3)


def test_periodic_poisson_on_a_huge_grid():
    wave = qtt.State.cos(qtt.Axis("x", 2**40), 2 * np.pi / 2**40)
    check(solve(laplace("x", 2**40, boundary="periodic"), wave), wave / (-4 * np.pi**2))


@pytest.mark.parametrize("size", [2, 9, 50, 64])
def test_singular_stencils_with_any_null_space(size):
    x, eye = qtt.Layout.serial(qtt.Axis("x", size)), np.eye(size)
    slope = (np.roll(eye, -1, 0) - np.roll(eye, 1, 0)) / 2
    d1, d2 = qtt.Derivative("x"), qtt.Derivative("x", 2)
    upwind = np.eye(size, k=1) - np.diag(np.arange(size) < size - 1)
    for operator, matrix in (
        (d2 + 0.5j * d1, second_difference(size, "periodic") + 0.5j * slope),
        (d2 + d1, second_difference(size, "periodic") + slope),
        (d1, slope),  # on an even size, it is zero on the fastest wave too
        (  # its range is not the vectors of zero mean
            qtt.Derivative("x", 2, boundary="reflect") / 2
            + qtt.Derivative("x", boundary="reflect"),
            upwind,
        ),
    ):
        if matrix.any():
            b = matrix @ flat(smooth(x))
            check(
                solve(operator, qtt.State.from_dense(b, x), 1e-8), np.linalg.pinv(matrix) @ b, 1e-8
            )


def test_a_potential_on_a_huge_grid():
    x, domain, hamiltonian = trap(40)
    ground = qtt.State.from_function(lambda x: torch.exp(-(x**2) / 2), x, domain, tol=1e-12)
    assert distance(solve(hamiltonian + ONE, ground), ground / 2) < 1e-10


def test_a_term_of_lower_order_that_is_not_diagonal():
    x = qtt.Axis("x", 2**30)
    mode = qtt.State.sin(x, 2 * np.pi / (2**30 + 1), 2 * np.pi / (2**30 + 1))
    check(solve(3 * qtt.Flip("x") - laplace("x", 2**30), mode), mode / (4 * np.pi**2 - 3))
