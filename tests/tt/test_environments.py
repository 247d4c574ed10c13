import pytest
import torch

from qttcompile.tt.algebra import exact_apply
from qttcompile.tt.dense import contract
from qttcompile.tt.environments import core_gradients
from qttcompile.tt.train import Train


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128])
@pytest.mark.parametrize("first", [0, 2, 4])
@pytest.mark.parametrize("batch", [(), (3,)])
@pytest.mark.parametrize("recording", [False, True])
def test_against_autograd(both_paths, dtype, first, batch, recording):
    generator = torch.Generator().manual_seed(first)

    def random(*shape):
        return torch.randn(shape, dtype=dtype, generator=generator)

    def train(rank, lead):
        bonds = [1, *[rank] * 5, 1]
        return [random(*lead, a, 2, b) for a, b in zip(bonds, bonds[1:])]

    bra, ket, operator = train(3, batch), train(2, ()), [None] * 6
    operator[first : first + 2] = own = [random(1, 2, 2, 3), random(3, 2, 2, 1)]
    image = 32 * contract(
        exact_apply([c if c is None else c.requires_grad_() for c in operator], ket)
    )
    wanted = torch.autograd.grad((contract(bra).conj() * image).real.sum(), own)
    with torch.set_grad_enabled(recording):
        found = core_gradients(Train(bra), operator, Train(ket), [first, first + 1], 5)
    for ours, theirs in zip(found, wanted):
        ours = ours.sum(0) if batch else ours
        assert (ours - theirs).norm() <= 300 * torch.finfo(dtype).eps * theirs.norm()
