import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.chains import assert_truthful, true_error

S = qtt.State
X = np.arange(4096) / 4096
BUMP, PEAK = np.exp(np.sin(2 * np.pi * X)), 1 / (1 + (300 * (X - 0.3)) ** 4)
SECOND = qtt.Derivative("x", 2)


MAGNIFIERS = {
    "a reciprocal": lambda u, p: 1 / (p + 1e-4),
    "a difference": lambda u, p: u[1:] - u[:-1],
    "a slice of a tail": lambda u, p: p[2000:2500],
    "a product with a far factor": lambda u, p: p * p[::-1],
    "a power": lambda u, p: u**6,
    "a mean that cancels": lambda u, p: (u - BUMP.mean() + 1e-4).reshape(64, 64).mean(0),
    "a function undone": lambda u, p: np.log(np.exp(3 * u)),
}


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("name", MAGNIFIERS)
def test_an_operation_carries_errors_as_it_magnifies_them(name):
    f = MAGNIFIERS[name]
    found = f(S.from_dense(BUMP, tol=1e-7), S.from_dense(PEAK, tol=1e-7))
    assert_truthful(found, f(BUMP, PEAK), excess=1e4)


def test_to_overwrite_the_large_values_leaves_their_error():
    state, exact = S.from_dense(PEAK, tol=1e-6), PEAK.copy()
    state[1000:1500] = exact[1000:1500] = 0
    assert true_error(state, exact) > 1e-4
    assert_truthful(state, exact)
    state[:] = 1
    assert state.error == 0


def test_a_sum_over_a_wave_magnifies_errors():
    a, wave = 1 / (1.2 + np.add.outer(X[::16], X[::16])), np.cos(2 * np.pi * 20 * X[::16])
    found = qtt.einsum("xy,y->x", S.from_dense(a, tol=1e-5), S.from_dense(wave, tol=0))
    assert true_error(found, a @ wave) > 5e-5
    assert_truthful(found, a @ wave, excess=1000)


def test_a_small_imaginary_part_has_the_error_of_the_whole():
    a = BUMP * np.exp(1e-3j * PEAK + 0.5j)
    assert_truthful((S.from_dense(a, tol=1e-7) * np.exp(-0.5j)).imag, (a * np.exp(-0.5j)).imag)


def test_a_faint_piece_counts_by_its_share_of_the_whole():
    state, exact = S.from_dense(PEAK, tol=1e-8), PEAK.copy()
    assert_truthful(qtt.concatenate([state[-8:], state[:-8]]), np.roll(PEAK, 8))
    state[-8:], exact[-8:] = state[:8], PEAK[:8]
    assert_truthful(state, exact)


def test_a_faint_diagonal_has_the_error_of_the_whole():
    a = np.exp(-100 * (np.subtract.outer(X[::8], X[::8]) - 0.45) ** 2)
    assert_truthful(qtt.einsum("ii->i", S.from_dense(a)), a.diagonal(), 1000)


@pytest.mark.parametrize("max_rank", [None, 60])
def test_an_exact_product_magnifies_errors_too(max_rank):
    result = qtt.run(SECOND, S.from_dense(BUMP, tol=1e-8), tol=0, max_rank=max_rank)
    assert_truthful(result, d2(BUMP))


def test_a_cast_adds_its_rounding():
    single = S.from_dense(BUMP + 1e4, tol=1e-12).to(torch.float32)
    assert_truthful(single - 1e4, BUMP)


def test_a_states_error_cancels_against_itself():
    u, p = S.from_dense(BUMP, tol=1e-5), S.from_dense(PEAK, tol=1e-9)
    assert_truthful((2 * u + 1e-4 * p) - u - u, 1e-4 * PEAK)
    assert_truthful(((u + 1e-11 * p) - u) * 1e11, PEAK)  # by rounding alone
    assert (u - u).error == 0


def test_a_batch_has_the_error_of_its_worst_member_at_any_scales():
    u, v = S.from_dense(BUMP, tol=1e-5), S.from_dense(BUMP, tol=1e-9)
    batch = S.stack([1e-30 * u, 1e30 * u])
    assert batch[0].error == pytest.approx(u.error) == batch[1:].error
    assert (batch - S.stack([1e-30 * v, 0 * v])).error > 0.1


def d2(a):
    return np.roll(a, 1) + np.roll(a, -1) - 2 * a
