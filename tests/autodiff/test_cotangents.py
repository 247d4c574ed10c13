import pytest
import torch

import qttcompile as qtt
from tests.training import UNIT, Loop, assert_same_gradients, parameter


def test_a_point_does_not_drown_a_mean_on_a_vast_array():
    loop = Loop(90, (0.01, -0.02, 0.005))
    u = loop.state(3)
    parts = [torch.autograd.grad(v, loop.theta, retain_graph=True)[0] for v in (u[2**89], u.mean())]
    torch.testing.assert_close(torch.autograd.grad(u[2**89] + u.mean(), loop.theta)[0], sum(parts))


def test_promotions_are_undone(both_paths, rng):
    """A real, single, unbatched state meets a complex, double batch."""
    x, values = qtt.Axis("x", 24), parameter(rng.normal(size=24), torch.float32)
    batch = torch.tensor(rng.normal(size=(5, 24)) + 1j * rng.normal(size=(5, 24)))
    found = qtt.multiply(qtt.State.from_dense(values, x), qtt.State.from_dense(batch, x))
    losses = found.unbind()[3].norm() + found.sum().imag.sum(), (wanted := values * batch)[3].norm()
    assert_same_gradients(losses[0], losses[1] + wanted.imag.sum(), values, 1e-4)


@pytest.mark.parametrize(
    ("dtype", "tol", "bits"),
    [
        *[(torch.float64, None, bits) for bits in (30, 68, 200)],
        *[(torch.float64, 1e-4, bits) for bits in (30, 60)],
        (torch.float32, None, 40),
    ],
)
def test_a_spike_and_a_smooth_part_of_one_cotangent(both_paths, dtype, tol, bits):
    x, kernel = qtt.Axis("x", 2**bits), parameter([0.5, 0.5], dtype)
    wave = (qtt.State.cos(x, 2 * torch.pi, domain=UNIT) + 2).to(dtype)
    u = qtt.Convolve("x", kernel, "circular")(wave, tol)
    (qtt.Circuit() + qtt.Cumsum("x") / x.size)(u, tol)[-1].backward()
    assert (kernel.grad - 5).abs().max() < 100 * (
        tol or (1e-5 if dtype == torch.float32 else 1e-10)
    )
