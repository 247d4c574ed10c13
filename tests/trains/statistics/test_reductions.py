import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close


def test_sums_and_means_follow_numpy(case):
    s, a = case.make("xyz", shift=2)
    for axis, position in [("y", 1), (-1, 2), (("z", 0), (0, 2)), ((0, 1, 2), None), ((), ())]:
        assert_close(s.sum(axis), a.sum(position), case.tol)
        assert_close(s.mean(axis), a.mean(position), case.tol)
    assert_close(np.sum(s), a.sum(), case.tol)
    assert_close(np.mean(s, axis=0), a.mean(0), case.tol)


def test_a_batch_counts_as_a_dimension(case):
    s, a = case.make(batch=(3,), shift=2)
    for axis in (0, 1, (0, 2), (1, 2), (0, 1, 2)):
        assert_close(s.mean(axis), a.mean(axis), case.tol)
    assert_close(s.mean(), a.mean((1, 2)), case.tol)
    assert_close(np.sum(s), a.sum(), case.tol)


def test_a_marginal_on_a_huge_grid():
    x, y = qtt.Axis("x", 2**1500), qtt.Axis("y", 10**12 + 39)
    s = qtt.State.polynomial(qtt.Layout.interleaved(x, y), [[0, 1], [2, 0]], {"x": (0, 1)})
    assert_close(s.mean("x").at([0, 10**12]), [1, 10**12 + 1], 1e-12)


def test_gradients(rng):
    a = torch.tensor(rng.normal(size=(6, 11)), requires_grad=True)
    (found,) = torch.autograd.grad(qtt.State.from_dense(a).mean("y").norm(), a)
    assert_close(found, torch.autograd.grad(a.mean(1).norm(), a)[0])


@pytest.mark.parametrize(
    ("axis", "message"), [("t", "no axis"), (2, "bounds"), ((0, "x"), "twice")]
)
def test_bad_axes(axis, message):
    with pytest.raises(qtt.QTTError, match=message):
        qtt.State.from_dense(np.eye(2)).sum(axis)
