"""A faint seed that grows fastest decides the result."""

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg

import qttcompile as qtt


def test_a_faint_mode_that_outgrows_the_others_is_followed():
    x, k = qtt.Axis("x", 4096), 2 * np.pi * np.arange(4096) / 4096
    state = qtt.State.cos(x, k[700]) + 1e-7
    mpo = qtt.compile(4 * qtt.Circuit() + qtt.Derivative("x", 2), x).to_mpo()
    want = np.exp(40 * np.cos(k[700] / 2) ** 2) * np.cos(700 * k) + 1e-7 * np.exp(40)
    found = qtt.linalg.expm_multiply(mpo, state, 10.0, tol=1e-4).to_dense().numpy()
    assert np.linalg.norm(found - want) < 1e-4 * np.linalg.norm(want)


@pytest.mark.parametrize(("diffusion", "as_mpo"), [(1, False), (100, True)])
def test_a_narrow_source_far_from_the_state_is_followed(diffusion, as_mpo):
    x, t = qtt.Axis("x", 4096), np.arange(4096) / 4096
    a, source = np.exp(-300 * (t - 0.2) ** 2) + 1e-7, 20.0 * (abs(t - 0.8) < 1e-3)
    gate = diffusion * qtt.Derivative("x", 2, boundary="zero")
    gate += qtt.Multiply(qtt.State.from_dense(source))
    matrix = scipy.sparse.diags(
        [diffusion, source - 2 * diffusion, diffusion], [-1, 0, 1], (4096, 4096)
    )
    want = scipy.sparse.linalg.expm_multiply(matrix.tocsr(), a)
    operator = qtt.compile(gate, x).to_mpo() if as_mpo else gate
    found = qtt.linalg.expm_multiply(operator, qtt.State.from_dense(a, tol=1e-14), tol=1e-4)
    assert np.linalg.norm(found.to_dense().numpy() - want) < 1e-4 * np.linalg.norm(want)
