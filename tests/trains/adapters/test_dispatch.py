import numpy as np
import pytest
import scipy.special
import torch

import qttcompile as qtt
from tests.reference import assert_close

A = np.sin(np.arange(33.0)).reshape(3, 11)
B = np.cos(np.arange(33.0)).reshape(3, 11) + 2
S, T = qtt.State.from_dense(A), qtt.State.from_dense(B)


@pytest.mark.parametrize(
    "call",
    [
        lambda a, b: np.exp(a),
        lambda a, b: np.maximum(a, b - 2),
        lambda a, b: np.arctan2(1, b),
        lambda a, b: np.clip(a, -0.5, 0.5),
        lambda a, b: np.round(a, 1),
        lambda a, b: np.angle(a + 1j * b),
        lambda a, b: scipy.special.erf(a),
        lambda a, b: np.subtract(2, np.square(a)),
        lambda a, b: np.divide(a, b),
        lambda a, b: np.transpose(a),
        lambda a, b: np.reshape(a, (11, 3)),
        lambda a, b: np.einsum("ij,kj", a, b),
        lambda a, b: np.linalg.norm(a),
        lambda a, b: np.max(a),
        lambda a, b: b // 0.7 + b % 0.7,
    ],
)
def test_numpys_functions(call):
    assert_close(call(S, T), call(A, B))


@pytest.mark.parametrize(
    "call",
    [
        lambda a, b: torch.exp(a),
        lambda a, b: torch.maximum(a, b - 2),
        lambda a, b: torch.clamp(a, min=0),
        lambda a, b: torch.special.erf(a),
        lambda a, b: torch.nn.functional.relu(a),
        lambda a, b: torch.add(a, b, alpha=2),
        lambda a, b: torch.sum(a, dim=1),
        lambda a, b: torch.cat([a, b], 1),
        lambda a, b: torch.norm(a),
        lambda a, b: torch.max(a, b - 2),
        lambda a, b: torch.tensor(2.0) / b - torch.tensor(1.0) * a,
    ],
)
def test_torchs_functions(call):
    assert_close(call(S, T), call(torch.tensor(A), torch.tensor(B)))


def test_other_functions_of_numpy_get_the_dense_array():
    assert np.allclose(S, A) and np.median(S) == pytest.approx(np.median(A))
    with pytest.raises(qtt.LimitError, match="dense_limit"):
        np.median(qtt.State.full(qtt.Axis("x", 2**40), 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: np.greater(S, 0), "elementwise"),
        (lambda: np.add.reduce(S), "sum"),
        (lambda: np.exp(S, out=A.copy()), "in place"),
        (lambda: A + S, "from_dense"),
        (lambda: np.maximum(S, A), "from_dense"),
        (lambda: torch.norm(S, dim=0), "these arguments"),
        (lambda: torch.norm(S, p=0), "these arguments"),
        (lambda: torch.fft.fft(S), "gate"),
    ],
)
def test_what_is_refused(call, message):
    with pytest.raises(qtt.QTTError, match=message):
        call()
