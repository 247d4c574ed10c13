"""`eigsh` against closed forms and LAPACK."""

import numpy as np
import pytest
import scipy.linalg
import torch

import qttcompile as qtt
from qttcompile.linalg import eigsh
from tests.equations import ONE, flat, kron_sum, laplace, second_difference, smooth, trap


def check(operator, layout, matrix, k, tol=1e-9):
    values, states = eigsh(operator, layout, k, tol)
    want = np.linalg.eigvalsh(matrix)[: k + 1]
    assert np.linalg.norm(values.numpy() - want[:k]) <= tol * np.linalg.norm(want)
    vectors = states.to_dense().numpy().reshape(k, -1)
    assert np.allclose(vectors.conj() @ vectors.T, np.eye(k), atol=1e-5)
    assert np.allclose(vectors.conj() @ matrix @ vectors.T, np.diag(want[:k]), atol=1e-5)


def test_the_oscillator_on_a_huge_grid():
    x, domain, hamiltonian = trap(40)
    values, states = eigsh(hamiltonian, x, 4, 1e-9)
    assert np.allclose(values, [1, 3, 5, 7], rtol=0, atol=1e-9)
    ground = qtt.State.from_function(lambda x: torch.exp(-(x**2) / 2), x, domain)
    ground, found = ground / ground.norm(), states.unbind()[0]
    assert (found - ground * ground.inner(found)).norm() <= states.error < 1e-3


def test_a_box_much_wider_than_the_state():
    x, _, hamiltonian = trap(24, 200)
    assert float(eigsh(hamiltonian, x, tol=1e-7)[0]) == pytest.approx(1, rel=1e-7)


def test_the_singular_potential_of_hydrogen():
    x = qtt.Axis("x", 2**22)
    coulomb = qtt.State.from_function(lambda r: -2 / r, x, {"x": (40 / (2**22 + 1), 40)}, 1e-12)
    values, _ = eigsh(qtt.Multiply(coulomb) - laplace("x", 2**22, 40), x, tol=1e-6)
    assert float(values) == pytest.approx(-1, rel=1e-6)


def test_a_tunnel_splitting_is_resolved():
    x, domain, _ = trap(12, 10)
    potential = qtt.State.polynomial(x, [39.0625, 0, -12.5, 0, 1], domain)
    scale = (4097 / 10) ** 2
    want = scipy.linalg.eigvalsh_tridiagonal(
        flat(potential) + 2 * scale, np.full(4095, -scale), "i", (0, 1)
    )
    assert 1e-8 < want[1] - want[0] < 1e-5
    found = eigsh(qtt.Multiply(potential) - laplace("x", 4096, 10), x, tol=1e-9)[0]
    assert float(found) == pytest.approx(want[0], rel=1e-9)


def test_degenerate_values_and_zero_on_padded_axes(no_dense):
    layout = qtt.Layout.interleaved(qtt.Axis("x", 11), qtt.Axis("y", 11))
    operator = -qtt.Derivative("x", 2) - qtt.Derivative("y", 2)
    check(operator, layout, -kron_sum(*[second_difference(11, "periodic")] * 2), 4)


@pytest.mark.parametrize("size", [8, 2**20])
def test_a_repeated_value_of_zero(size):
    layout = qtt.Layout.serial(qtt.Axis("x", size), qtt.Axis("y", 4))
    assert abs(float(eigsh(-laplace("x", size, boundary="periodic"), layout)[0])) < 1e-10


X = qtt.Layout.serial(qtt.Axis("x", 90))
V, EYE = smooth(X), np.eye(90)
SLOPE = (np.eye(90, k=1) - np.eye(90, k=-1)) / 2
D1, D2 = (qtt.Derivative("x", order, boundary="zero") for order in (1, 2))
OPERATORS = {
    "oscillating ground state": (
        D2 + 0.01 * qtt.Multiply(V),
        second_difference(90) + 0.01 * np.diag(flat(V)),
    ),
    "two least wavenumbers": (-D1 @ D1, -SLOPE @ SLOPE),
    "complex": (0.3j * D1 - D2, 0.3j * SLOPE - second_difference(90)),
    "no stencil": (qtt.Flip("x") + qtt.Multiply(V), EYE[::-1] + np.diag(flat(V))),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dense", [True, False])
def test_against_lapack(request, name, dense):
    if not dense:
        request.getfixturevalue("no_dense")
    check(OPERATORS[name][0], X, OPERATORS[name][1], 2)


def test_an_operator_with_no_mpo(no_dense):
    x = qtt.Layout.serial(qtt.Axis("x", 32))
    matrix, fourier = scipy.linalg.dft(32, "sqrtn"), qtt.Fourier("x")
    operator = fourier + fourier.inverse() + qtt.Multiply(smooth(x))
    check(operator, x, matrix + matrix.conj() + np.diag(flat(smooth(x))), 1, 1e-7)


def test_the_ising_chain_against_free_fermions():
    x, field = qtt.Axis("x", 2**14), 1.5
    bonds = sum(qtt.Matrix([x[k], x[k + 1]], np.diag([1, -1, -1, 1])) for k in range(13))
    flips = sum(qtt.Matrix([digit], [[0, 1], [1, 0]]) for digit in x)
    want = -scipy.linalg.svdvals(field * np.eye(14) + np.eye(14, k=1)).sum()
    assert float(eigsh(-bonds - field * flips, x)[0]) == pytest.approx(want, rel=1e-10)


def test_wells_of_one_point_are_found():
    x = qtt.Layout.serial(qtt.Axis("x", 2**20))
    wells = smooth(x) - 5 * qtt.State.delta(x, 123456) - 7 * qtt.State.delta(x, 999999)
    values, _ = eigsh(qtt.Multiply(wells), x, 2)
    assert np.allclose(values, np.sort(flat(wells))[:2], rtol=1e-10)
    mask = qtt.Mask(qtt.indices("x") == 123456)
    hop = mask @ qtt.Shift("x", -77777) + qtt.Shift("x", 77777) @ mask
    pair = np.diag(flat(smooth(x))[[123456, 201233]]) + 9 * np.eye(2)[::-1]
    values, _ = eigsh(qtt.Multiply(smooth(x)) + 9 * hop, x)
    assert float(values) == pytest.approx(np.linalg.eigvalsh(pair)[0], rel=1e-10)


def test_a_deep_potential_that_is_least_at_an_end():
    x = qtt.Layout.serial(qtt.Axis("x", 2500))
    potential, scale = -1e5 * smooth(x, 3), 2501.0**2
    want = scipy.linalg.eigvalsh_tridiagonal(flat(potential) + 2 * scale, np.full(2499, -scale))
    values, _ = eigsh(qtt.Multiply(potential) - laplace("x", 2500), x, 2, 1e-8)
    assert np.allclose(values, want[:2], rtol=1e-8)


def check_tridiagonal(values, k, tol):
    """`-D² + values` on the unit interval."""
    n, potential = len(values), qtt.State.from_dense(values, tol=1e-13)
    scale, x = (n + 1.0) ** 2, potential.layout
    want = scipy.linalg.eigvalsh_tridiagonal(
        values + 2 * scale, np.full(n - 1, -scale), "i", (0, k - 1)
    )
    found = eigsh(qtt.Multiply(potential) - laplace(x.axes[0].name, n), x, k, tol)[0].numpy()
    assert np.linalg.norm(found - want) <= tol * np.linalg.norm(want)


@pytest.mark.parametrize("height", [-1e4, -1e6, 1e5])
def test_spikes_of_one_point(height):
    values = np.zeros(6561)
    values[[700, 3000, 5111]] = height * np.array([1, 0.6, 0.8])
    check_tridiagonal(values, 2, 1e-8)


def test_a_lattice_of_equal_wells_at_a_loose_tol():
    check_tridiagonal(1e4 * np.cos(31 * np.arange(1, 2**14 + 1) / (2**14 + 1) + 1), 1, 1e-4)


def test_a_state_drains_into_the_lowest_of_many_wells():
    points = np.arange(1, 2501) / 2501
    check_tridiagonal(1e4 * (np.cos(80 * points + 1) + 0.01 * points), 1, 1e-6)


def test_more_states_than_the_deepest_wells_hold():
    values = np.zeros(4096)
    values[[5, 900, 2000, 3333]] = [-4e12, -3e12, -1e12, -0.9e12]
    check_tridiagonal(values, 3, 1e-6)


@pytest.mark.parametrize("operator", ["complex", "with no mpo"])
def test_guesses_may_be_dependent(no_dense, operator):
    gate, matrix = OPERATORS["complex"]
    if operator == "with no mpo":
        gate, matrix = qtt.Fourier("x") + qtt.Fourier("x").inverse(), scipy.linalg.dft(90, "sqrtn")
        matrix = 2 * matrix.real
    values, _ = eigsh(gate, X, 2, 1e-6, guess=qtt.State.stack([V, V, 2 * V]))
    assert np.allclose(values, np.linalg.eigvalsh(matrix)[:2], rtol=1e-6)


def test_taps_that_wrap_half_way_round_are_hermitian(no_dense):
    layout = qtt.Layout.serial(qtt.Axis("x", 8), qtt.Axis("y", 5))
    along_x = qtt.Shift("x", 4) - qtt.Derivative("x", 2, 0.3)
    matrix = np.roll(np.eye(8), 4, 0) - second_difference(8, "periodic") / 0.09
    operator = along_x - qtt.Derivative("y", 2, boundary="zero")
    check(operator, layout, kron_sum(matrix, -second_difference(5)), 1)


def test_a_guess_gives_the_precision_and_cannot_hide_the_ground_state():
    x = qtt.Axis("x", 2**20)
    excited = qtt.State.sin(x, 2 * np.pi / (2**20 + 1), 2 * np.pi / (2**20 + 1)).to(torch.float32)
    values, states = eigsh(-laplace("x", 2**20), x, guess=excited)
    assert values.dtype == states.dtype == torch.float32
    assert float(values) == pytest.approx(np.pi**2, rel=1e-5)


@pytest.mark.parametrize("size", [64, 2**40])
def test_what_is_not_hermitian_is_refused(size):
    x = qtt.Layout.serial(qtt.Axis("x", size))
    for term in (qtt.Derivative("x", 1, 1 / size), 1j * qtt.Multiply(smooth(x)), 1j * ONE):
        with pytest.raises(ValueError, match="not Hermitian"):
            eigsh(term - laplace("x", size), x)
    with pytest.raises(ValueError, match="not Hermitian"):
        eigsh(qtt.Cumsum("x"), x)


def test_bad_input():
    with pytest.raises(ValueError, match="at most 90"):
        eigsh(D2, X, 91)
    with pytest.raises(ValueError, match="no gradient"):
        eigsh(qtt.Convolve("x", torch.nn.Parameter(torch.ones(3)), "same"), X)


@pytest.mark.parametrize("size", [2500, 4096])
def test_several_modes_of_diffusion_with_a_varying_coefficient(size):
    a = 2 + np.cos(np.arange(size) / size)
    back, forth = (qtt.Circuit() - qtt.Shift("x", by, "zero") for by in (1, -1))
    flux = forth @ qtt.Multiply(qtt.State.from_dense(a, tol=1e-14)) @ back
    expected = scipy.linalg.eigvalsh_tridiagonal(a + np.append(a[1:], 0), -a[1:], "i", (0, 2))
    values, _ = qtt.linalg.eigsh(flux, qtt.Axis("x", size), k=3, tol=1e-6)
    assert np.linalg.norm(values.numpy() - expected) < 1e-6 * np.linalg.norm(expected)


@pytest.mark.parametrize("k", [1, 3])
def test_a_periodic_mpo_gives_its_least_wavenumbers_and_no_others(k):
    layout = qtt.Layout.serial(qtt.Axis("x", 1024), qtt.Axis("y", 3))
    second, symbol = qtt.Derivative("x", 2), -4 * np.sin(np.pi * np.arange(1024) / 1024) ** 2
    pattern = (second + 0.5 * ONE) ** 2
    for gate, values in ((-second, -symbol), (pattern, (symbol + 0.5) ** 2)):
        found, _ = eigsh(qtt.compile(gate + 1e-3 * ONE, layout).to_mpo(), layout, k, tol=1e-8)
        assert np.allclose(found, np.sort(np.repeat(values, 3))[:k] + 1e-3, 1e-7, 0)


@pytest.mark.parametrize(("bits", "copies"), [(8, 7), (12, 5), (18, 2)])
def test_a_value_of_zero_is_not_given_up_for_a_higher_one(bits, copies):
    layout = qtt.Layout.serial(qtt.Axis("x", 2**bits), qtt.Axis("y", copies))
    assert abs(float(eigsh(-laplace("x", 2**bits, boundary="periodic"), layout)[0])) < 1e-10


@pytest.mark.parametrize("level", [0.3, 1, 2.2])
def test_the_least_of_a_ring_of_wavenumbers_is_found(level):
    layout = qtt.Layout.interleaved(qtt.Axis("x", 128), qtt.Axis("y", 128))
    pattern = (qtt.Derivative("x", 2) + qtt.Derivative("y", 2) + level * ONE) ** 2 + 0.01 * ONE
    symbol = -4 * np.sin(np.pi * np.arange(128) / 128) ** 2
    least = ((symbol[:, None] + symbol + level) ** 2).min() + 0.01
    assert float(eigsh(pattern, layout, tol=1e-8)[0]) == pytest.approx(least, rel=1e-7)


def test_a_stencil_whose_least_value_takes_many_bisections():
    pattern = (qtt.Derivative("x", 2) + 0.5 * ONE) ** 2 + 1e-3 * ONE
    least = ((0.5 - 4 * np.sin(np.pi * np.arange(2**14) / 2**14) ** 2) ** 2).min() + 1e-3
    found, _ = eigsh(pattern, qtt.Axis("x", 2**14), tol=1e-8)
    assert float(found) == pytest.approx(least, rel=1e-7)


def test_a_periodic_mpo_too_large_to_read(monkeypatch):
    monkeypatch.setattr("qttcompile.linalg.starts.READABLE", 0)
    layout = qtt.Layout.interleaved(qtt.Axis("x", 64), qtt.Axis("y", 64))
    gate = qtt.Derivative("x", 2) + qtt.Derivative("y", 2)
    found, _ = eigsh(qtt.compile(gate, layout).to_mpo(), layout)
    assert float(found) == pytest.approx(-8, rel=1e-9)
