import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile.trains.shaping import shapes
from tests.reference import assert_close, random_layout


@pytest.mark.parametrize("dense", [True, False])
def test_reshape_follows_numpy(case, dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(shapes, "_DENSE", 0)
    s, a = case.make()
    for shape in [(-1,), a.shape[::-1], (1, a.shape[0], 1, -1)]:
        assert_close(s.reshape(*shape), a.reshape(shape), case.tol)
    layout = random_layout(case.rng, a.shape[::-1])
    assert s.reshape(layout).layout == layout
    assert_close(s.reshape(layout), a.reshape(layout.shape), case.tol)
    batch, b = case.make(batch=(2,))
    assert_close(batch.reshape((2, -1)), b.reshape(2, -1), case.tol)


def test_transpose_and_rename(case):
    s, a = case.make("xyz", z=case.sizes["x"])
    assert_close(s.T, a.T, case.tol)
    assert_close(2 * s - s.T, 2 * a - a.T, case.tol)
    assert_close(s + s.rename({"x": "z", "z": "x"}), a + a.T, case.tol)


def test_reshape_is_a_relabelling_where_the_digits_split():
    s = qtt.State.sin(qtt.Axis("x", 3 * 2**40), 2.0**-30)
    matrix = s.reshape(3 * 2**10, -1)
    assert all(map(torch.equal, matrix.cores, s.cores))
    assert float(matrix[7, 2**29]) == pytest.approx(np.sin(7.5))
    assert float(s.reshape(-1, 3)[2**30, 2]) == pytest.approx(np.sin(3 + 2.0**-29))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.reshape(5), "cannot put"),
        (lambda s: s.reshape(-1, -1), "cannot put"),
        (lambda s: s.rename({"x": "y"}), "two axes"),
        (lambda s: s.rename({"t": "u"}), "no axis"),
        (lambda s: qtt.State.stack([s, s]).T, "unbind"),
        (lambda s: qtt.State.stack([s, s]).reshape(8), "start with"),
    ],
)
def test_bad_shapes(call, message):
    with pytest.raises(qtt.QTTError, match=message):
        call(qtt.State.from_dense(np.eye(2)))
