"""torch's transforms give the right value, or an error that says what to do."""

import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile.backend.arrays import cache_tensors

X = qtt.Axis("x", 60)
BLUR = qtt.Convolve("x", [1, 2, 4], "circular")
RAMPS = torch.arange(180.0, dtype=torch.float64).reshape(3, 60) / 180


def blurred(a):
    return a.roll(-1, -1) + 2 * a + 4 * a.roll(1, -1)


@pytest.mark.parametrize("transform", [torch.func.grad, torch.func.jacfwd, torch.func.hessian])
def test_derivatives_through_from_dense_and_a_program(transform):
    program = qtt.compile(BLUR, X)
    found = transform(lambda a: program(qtt.State.from_dense(a, X)).to_dense().sin().sum())
    expected = transform(lambda a: blurred(a).sin().sum())
    torch.testing.assert_close(found(RAMPS[0]), expected(RAMPS[0]))


def test_vmap_of_a_program_on_dense_input():
    torch.testing.assert_close(torch.vmap(qtt.compile(BLUR, X))(RAMPS), blurred(RAMPS))


def test_vmap_of_a_call_that_reads_values_names_batches():
    with pytest.raises(qtt.QTTError, match="Pass a batch"):
        torch.vmap(lambda a: qtt.State.from_dense(a, X, 0).max())(RAMPS)


def test_torch_compile_goes_round_a_program():
    program, state = qtt.compile(BLUR, X), qtt.State.from_dense(RAMPS[0], X)

    def call(s):
        return 2 * program(s, tol=0, max_rank=8).to_dense()

    np.testing.assert_allclose(torch.compile(call, backend="eager")(state), 2 * blurred(RAMPS[0]))
    torch.compiler.reset()
    if torch.__version__ >= "2.7":
        with pytest.raises(Exception, match="Compile without fullgraph"):
            torch.compile(call, backend="eager", fullgraph=True)(state)


def test_a_cache_keeps_no_tensor_of_a_transform():
    ones = cache_tensors(1)(lambda size: torch.ones(size).double())
    torch.func.grad(lambda a: (a * ones(60)).sum())(RAMPS[0])
    assert ones(60).untyped_storage().nbytes() == 480
