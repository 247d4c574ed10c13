import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile.runtime import dense
from tests.reference import assert_close, noise


@pytest.fixture
def taken(monkeypatch):
    """The calls that went through the whole array."""
    calls, run = [], dense.run_dense
    monkeypatch.setattr(dense, "run_dense", lambda *given: calls.append(1) or run(*given))
    return calls


@pytest.mark.parametrize("tol", [1e-1, 1e-10])
def test_a_small_state_of_full_rank_goes_through_the_array(rng, taken, tol):
    array = noise(rng, (128, 128))
    result = qtt.run(qtt.Fourier(("x", "y")), qtt.State.from_dense(array), tol)
    assert taken and result.error <= tol
    assert_close(result, np.fft.fft2(array, norm="ortho"), tol)


def test_low_ranks_and_gradients_take_sweeps(rng, taken):
    qtt.Fourier("x")(qtt.State.sin(qtt.Axis("x", 2**16), 0.1))
    array = torch.tensor(noise(rng, (2**12,)), requires_grad=True)
    (qtt.Fourier("x")(qtt.State.from_dense(array)).norm() ** 2).backward()
    assert not taken and torch.allclose(array.grad, 2 * array)


def test_the_dense_limit_closes_the_route(rng, taken, monkeypatch):
    state = qtt.State.from_dense(noise(rng, (2**14,)))
    program = qtt.compile(qtt.Fourier("x"), state.layout)
    monkeypatch.setattr(qtt.settings, "dense_limit", 2**13)
    assert float(program(state).norm()) == pytest.approx(float(state.norm())) and not taken
