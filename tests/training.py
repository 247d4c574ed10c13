"""What the tests of gradients share."""

import numpy as np
import torch

import qttcompile as qtt

UNIT = {"x": (0, 1)}


def parameter(values, dtype=torch.float64):
    return torch.nn.Parameter(torch.tensor(values, dtype=dtype))


def assert_same_gradients(found, wanted, parameters, tol=1e-8):
    """Of two losses."""
    ours, theirs = (
        torch.cat([g.flatten() for g in torch.autograd.grad(loss, parameters, retain_graph=True)])
        for loss in (found, wanted)
    )
    assert (ours - theirs).norm() <= tol * theirs.norm()


class Loop:
    """Multiply by three trained modes and smooth, on a state and on a tensor."""

    def __init__(self, bits, start=(0.0, 0.0, 0.0)):
        self.x, self.gap, self.theta = qtt.Axis("x", 2**bits), 2 ** (bits - 6), parameter(start)
        self.start = qtt.State.from_function(
            lambda x: torch.exp(-30 * (x - 0.5) ** 2), self.x, UNIT
        )
        self.waves = [qtt.State.cos(self.x, 2 * np.pi * k, domain=UNIT) for k in (1, 2, 3)]
        smooth = qtt.Convolve("x", [0.25, 0.5, 0.25], "circular", dilation=self.gap)
        self.smooth = qtt.compile(smooth, self.x)

    def state(self, steps, after=lambda u: u):
        u, v = self.start, 1 + sum(weight * wave for weight, wave in zip(self.theta, self.waves))
        for _ in range(steps):
            u = after(self.smooth(qtt.multiply(u, v)))
        return u

    def dense(self, steps, after=lambda u: u):
        u = self.start.to_dense()
        v = 1 + self.theta @ torch.stack([wave.to_dense() for wave in self.waves])
        for _ in range(steps):
            u = u * v
            u = after(0.5 * u + 0.25 * (u.roll(self.gap) + u.roll(-self.gap)))
        return u
