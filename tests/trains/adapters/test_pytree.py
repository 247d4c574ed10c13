import torch
import torch.utils._pytree as pytree

import qttcompile as qtt
from tests.reference import assert_close


def test_the_leaves_are_the_cores(rng):
    s = qtt.State.from_dense(rng.normal(size=(6, 11)), max_rank=2)
    leaves, structure = pytree.tree_flatten({"state": s})
    assert all(a is b for a, b in zip(leaves, s.cores, strict=True))
    again = pytree.tree_unflatten(leaves, structure)["state"]
    assert (again.layout, again.error) == (s.layout, s.error)
    assert pytree.tree_structure(s) == pytree.tree_structure(2 * s)
    assert_close(pytree.tree_map(torch.add, s, s), s.to_dense() * 2 ** len(leaves))
    assert pytree.tree_map(lambda core: core.shape, s).layout == s.layout


def test_torch_func_differentiates_with_respect_to_a_state():
    s = qtt.State.sin(qtt.Axis("x", 16), 0.3)
    found = torch.func.grad(lambda state: state.inner(state))(s)
    cores = [core.clone().requires_grad_() for core in s.cores]
    wanted = torch.autograd.grad(qtt.State(cores, s.layout).to_dense().square().sum(), cores)
    for got, right in zip(found.cores, wanted):
        assert_close(got, right)
