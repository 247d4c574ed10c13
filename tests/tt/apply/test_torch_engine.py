"""What is particular to the torch engine. The promises of both are in test_product.py."""

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.exact import arrays, distance, exact_product, random_state
from tests.reference import assert_close

pytestmark = pytest.mark.usefixtures("torch_path")


def test_a_result_that_outgrows_several_guesses(rng):
    s, t = (random_state(rng, 18, 16) for _ in range(2))
    found = qtt.multiply(s, t, 1e-12)
    assert max(found.ranks) == 256
    assert_close(found, (s.to_dense() * t.to_dense()).numpy(), 1e-12)


@pytest.mark.parametrize("options", [{"tol": 1e-9}, {"tol": 0, "max_rank": 40}])
def test_a_term_that_underflows_from_both_ends_is_kept(options):
    x, signs = qtt.Axis("x", 2**16), np.repeat([-1, 1, 1, -1], 4)
    hidden = qtt.State([np.reshape([1.0, 2.0], (1, 2, 1)) * 1e90**sign for sign in signs], x)
    expected = 2.0 ** np.array([k.bit_count() for k in range(x.size)]) + 1000
    assert_close(qtt.run(qtt.Flip("x"), hidden + 1000, **options), expected[::-1], 1e-9)


def test_a_result_can_meet_trained_cores(rng):
    result, trained = random_state(rng, 8, 3).round(), random_state(rng, 8, 2)
    core = trained.cores[3].requires_grad_()
    values = [result.inner(trained), qtt.multiply(result, trained).sum()]
    values += [result.to_dense() @ trained.to_dense()]
    *slopes, expected = (torch.autograd.grad(value, core)[0] for value in values)
    for slope in slopes:
        assert_close(slope, expected.numpy(), 1e-8)


def test_two_batches_multiply_member_by_member(rng):
    a, b = rng.standard_normal((2, 5, 64))
    s, t = (qtt.State.from_dense(array, qtt.Axis("x", 64)) for array in (a, b))
    for options in ({}, {"tol": 0, "max_rank": 8}):
        assert_close(qtt.multiply(s, t, **options), a * b)
        assert_close(qtt.multiply(s[:1], t, **options), a[:1] * b)


def test_a_long_complex_train_meets_its_tolerance(rng):
    state = random_state(rng, 200, 12, graded=True, is_complex=True)
    program = qtt.compile(qtt.Convolve("x", rng.standard_normal(9), "circular"), state.layout)
    exact = exact_product(arrays(program.to_mpo()), arrays(state))
    assert distance(arrays(program(state, 1e-5)), exact) < 1e-5


def test_a_generous_first_guess_keeps_within_the_memory_limit(monkeypatch):
    x = qtt.Axis("x", 2**20)
    wave = sum(qtt.State.sin(x, 2.0**-10) for _ in range(16))
    monkeypatch.setattr(qtt.settings, "memory_limit", 10**7)
    assert_close(qtt.multiply(wave, wave), (16 * np.sin(np.arange(x.size) / 2**10)) ** 2, 1e-9)
