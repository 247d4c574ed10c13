"""`solve` on other operators, and what it promises for every operator."""

import copy

import numpy as np
import pytest
import scipy.linalg
import torch

import qttcompile as qtt
from qttcompile.linalg import solve
from tests.equations import ONE, check, distance, flat, kron_sum, laplace, second_difference, smooth

X = qtt.Layout.serial(qtt.Axis("x", 96))
WEIGHT = smooth(X, 1) + 2
DIAGONAL, EYE = np.diag(flat(WEIGHT)), np.eye(96)
OPERATORS = {
    "variable coefficient": (
        ONE - qtt.Multiply(WEIGHT) @ qtt.Derivative("x", 2, boundary="zero"),
        EYE - DIAGONAL @ second_difference(96),
    ),
    "diagonal": (qtt.Multiply(WEIGHT), DIAGONAL),
    "a number": (2j * ONE, 2j * EYE),
    "indefinite": (qtt.Flip("x") + 0.1 * qtt.Multiply(WEIGHT), EYE[::-1] + 0.1 * DIAGONAL),
    "around the origin": (
        qtt.Multiply(WEIGHT) @ qtt.Shift("x", 7) + 0.3 * qtt.Flip("x"),
        DIAGONAL @ np.roll(EYE, 7, 0) + 0.3 * EYE[::-1],
    ),
    "too wide to invert": (
        qtt.Shift("x", 40) / 2 + ONE - qtt.Derivative("x", 2, boundary="zero"),
        np.roll(EYE, 40, 0) / 2 + EYE - second_difference(96),
    ),
    "known inverse": (qtt.Cumsum("x"), np.tri(96)),
    "with a reordering": (2 * ONE + qtt.Fourier("x"), 2 * EYE + scipy.linalg.dft(96, "sqrtn")),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("dense", [True, False])
def test_against_numpy(request, name, dense):
    if not dense:
        request.getfixturevalue("no_dense")
    operator, matrix = OPERATORS[name]
    check(solve(operator, smooth(X), 1e-9), np.linalg.solve(matrix, flat(smooth(X))), 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_random_circuits_against_scipy(no_dense, seed):
    rng = np.random.default_rng(seed)
    by, mix, x = int(rng.integers(64)), rng.normal(size=(2, 2)), qtt.Axis("x", 64)
    b, eye = smooth(qtt.Layout.serial(x), seed), np.eye(64)
    gates = [qtt.Shift("x", by), qtt.Flip("x"), qtt.Matrix([x[0]], mix), qtt.Multiply(b)]
    adjoints = [qtt.Shift("x", -by), gates[1], qtt.Matrix([x[0]], mix.T), gates[3]]
    dense = [np.roll(eye, by, 0), eye[::-1], np.kron(mix, np.eye(32)), np.diag(flat(b))]
    pairs = rng.permutation(4).reshape(2, 2)
    operator = 3 * ONE + sum(gates[i] @ gates[j] for i, j in pairs)
    matrix = 3 * eye + sum(dense[i] @ dense[j] for i, j in pairs)
    check(solve(operator, b, 1e-8), np.linalg.solve(matrix, flat(b)), 1e-8)
    check(
        qtt.linalg.expm_multiply(operator, b, tol=1e-8), scipy.linalg.expm(matrix) @ flat(b), 1e-8
    )
    hermitian = operator + 3 * ONE + sum(adjoints[j] @ adjoints[i] for i, j in pairs)
    least = float(qtt.linalg.eigsh(hermitian, x, tol=1e-8)[0])
    assert least == pytest.approx(np.linalg.eigvalsh(matrix + matrix.T)[0], rel=1e-8)


def test_variable_coefficients_on_a_padded_axis():
    n = 5003
    x = qtt.Layout.serial(qtt.Axis("x", n))
    weight = smooth(x) + 2
    u = solve(ONE - qtt.Multiply(weight) @ laplace("x", n), qtt.State.full(x, 1.0), 1e-5)
    a = flat(weight) * (n + 1) ** 2
    bands = [-np.roll(a, 1), 1 + 2 * a, -np.roll(a, -1)]
    check(u, scipy.linalg.solve_banded((1, 1), bands, np.ones(n)), 1e-5)


def test_an_indefinite_sum_on_a_coarse_grid(no_dense):
    layout = qtt.Layout.serial(qtt.Axis("x", 30), qtt.Axis("y", 24))
    operator = 0.1 * ONE + sum(qtt.Derivative(name, 2, boundary="zero") for name in "xy")
    matrix = kron_sum(second_difference(30), second_difference(24)) + 0.1 * np.eye(720)
    want = np.linalg.solve(matrix, flat(smooth(layout)))
    check(solve(operator, smooth(layout), 1e-8), want, 1e-8)


def test_programs_and_mpos(no_dense):
    operator, matrix = OPERATORS["variable coefficient"]
    program, want = qtt.compile(operator, X), np.linalg.solve(matrix, flat(smooth(X)))
    for form in (program, copy.deepcopy(program), program.to_mpo()):
        check(solve(form, smooth(X)), want)


def test_a_program_keeps_its_stencils():
    x = qtt.Axis("x", 2**40)
    u = solve(qtt.compile(-laplace("x", 2**40), x), qtt.State.full(x, 1.0))
    assert float(u[2**39]) == pytest.approx(1 / 8, rel=1e-10)


def test_a_hopeless_condition_gives_one_warning():
    x = qtt.Axis("x", 2**32)
    mpo = qtt.compile(ONE - laplace("x", 2**32), x).to_mpo()
    with pytest.warns(qtt.AccuracyWarning, match="ill-conditioned") as caught:
        u = solve(mpo, qtt.State.full(x, 1.0))
    assert len(caught) == 1 and caught[0].filename == __file__ and u.error > 0.1


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64, torch.complex128])
def test_batches_scales_and_dtypes(both_paths, dtype):
    inverse = np.linalg.inv(EYE - second_difference(96))
    given = [smooth(X), smooth(X, 2) * 1e-20, smooth(X) * 0]
    u = solve(ONE - qtt.Derivative("x", 2, boundary="zero"), qtt.State.stack(given).to(dtype))
    assert u.dtype == dtype and u.shape == (3, 96)
    for found, b in zip(u.to(torch.float64).unbind()[:2], given):
        assert distance(found, inverse @ flat(b)) < (1e-10 if dtype == torch.complex128 else 1e-5)
    assert not flat(u.unbind()[2]).any()


def test_a_cap_on_ranks_warns_only_with_tol():
    x = qtt.Axis("x", 2**20)
    b, operator = smooth(qtt.Layout.serial(x)), ONE - laplace("x", 2**20)
    u = solve(operator, b, max_rank=2)
    assert max(u.ranks) == 2 and distance(u, solve(operator, b)) == pytest.approx(u.error, rel=0.5)
    with pytest.warns(qtt.AccuracyWarning, match="max_rank"):
        solve(operator, b, 1e-10, 2)


def test_a_guess_changes_only_the_path(no_dense):
    operator, matrix = OPERATORS["variable coefficient"]
    want = np.linalg.solve(matrix, flat(smooth(X)))
    for guess in (qtt.State.from_dense(want, X), smooth(X) * 1e6, smooth(X) * 0):
        check(solve(operator, smooth(X), guess=guess), want)


def test_singular_operators(request):
    mask = qtt.Mask(qtt.indices("x i")[0] < 40)
    inside = qtt.run(mask, smooth(X), 1e-14)
    assert distance(solve(2 * mask, inside), flat(inside) / 2) < 1e-10
    with pytest.raises(ValueError, match="singular"):
        solve(mask, smooth(X))
    request.getfixturevalue("no_dense")
    with pytest.warns(qtt.AccuracyWarning, match="ill-conditioned"):
        solve(mask, smooth(X))


@pytest.mark.parametrize(
    ("operator", "rhs", "message"),
    [
        (qtt.Slice(x=slice(3)), smooth(X), "square"),
        (qtt.Assign(1.0, x=3), smooth(X), "not linear"),
        (np.eye(96), smooth(X), "MPO.from_dense"),
        (ONE, np.ones(96), "State.from_dense"),
        (0 * ONE, smooth(X), "singular"),
        (qtt.Derivative("y"), smooth(X), "'y'"),
    ],
)
def test_bad_input(operator, rhs, message):
    with pytest.raises(qtt.QTTError, match=message):
        solve(operator, rhs)
