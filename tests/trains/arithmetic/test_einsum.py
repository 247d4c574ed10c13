import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close

FORMS = [
    "xy,yz->xz", "xy,zy", "xy,xy->", "xy,xy->y", "x,y->yx", "xyz->zx", "xx->x", "xx",
    "xy,yz,zw->wx", "xy,yz,zx->", "xyx,y->x", "x,x,x->x", "xy,z->x",
]  # fmt: skip


def test_it_follows_numpy(case):
    for form in case.rng.permutation(FORMS)[:5].tolist():
        terms = form.partition("->")[0].split(",")
        pairs = [
            case.make("xyz"[: len(term)], shift=1, **dict(zip("xyz", map(case.sizes.get, term))))
            for term in terms
        ]
        states, arrays = zip(*pairs)
        assert_close(qtt.einsum(form, *states), np.einsum(form, *arrays), case.tol)


def test_batches_ellipses_and_unit_axes(case):
    (s, a), (t, b), (u, c) = case.make(batch=(3,)), case.make("y"), case.make("x", x=1)
    for form in ("bij,j->bi", "bij,j->i", "...j,j->...", "bij,j->b"):
        assert_close(qtt.einsum(form, s, t), np.einsum(form, a, b), case.tol, np.linalg.norm(a) * 4)
    assert_close(qtt.einsum("i,i->i", t, u), b * c, case.tol)


def test_a_huge_matrix_product_with_digits_in_other_orders():
    x, y, k = qtt.Axis("x", 2**40), qtt.Axis("y", 2**40), 2 * np.pi / 2**40
    a = qtt.State.cos(qtt.Layout.interleaved(x, y), (k, -k))
    b = qtt.State.cos(qtt.Layout.serial(y, x), (k, -k))
    product = qtt.einsum("ij,jk->ik", a, b)
    assert [axis.name for axis in product.layout.axes] == ["i", "k"]
    assert_close(product.at([(0, 0), (2**39, 2**37)]) / 2**39, [1, -(0.5**0.5)], 1e-9)


def test_gradients(rng):
    a = torch.ones(6, 11, dtype=torch.float64, requires_grad=True)
    b = torch.zeros(11, 4, dtype=torch.float64, requires_grad=True)
    c = torch.tensor(rng.normal(size=(6, 4)))
    s, t, u = map(qtt.State.from_dense, (a, b, c))
    found = qtt.einsum("ij,jk->ik", s, t + 1).inner(u.rename({"x": "i", "y": "k"}))
    wanted = torch.autograd.grad((a @ (b + 1) * c).sum(), (a, b))
    for got, right in zip(torch.autograd.grad(found, (a, b)), wanted):
        assert_close(got, right)


@pytest.mark.parametrize("form", ["ij,jk->ik", "i,j", "ij,ik->ii", "ij,ik->z", "ii,ij"])
def test_subscripts_that_do_not_fit(form):
    s = qtt.State.from_dense(np.ones((2, 3)))
    with pytest.raises(qtt.QTTError, match="einsum"):
        qtt.einsum(form, s, s)
