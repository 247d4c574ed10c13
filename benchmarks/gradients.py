"""The forward and backward pass together, beside the forward pass alone."""

from argparse import Namespace
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch

import qttcompile as qtt

from .results import Row
from .scaling import peak_bytes
from .timing import ROUNDS, timed

UNIT = {"x": (0, 1)}


class Job(NamedTuple):
    """A loss, made from its parameters anew at each call."""

    loss: Callable[[], torch.Tensor]
    parameters: torch.Tensor

    def forward(self) -> float:
        """The loss, without autograd."""
        with torch.no_grad():
            return float(self.loss())

    def gradient(self) -> torch.Tensor:
        """The loss and its gradient."""
        return torch.autograd.grad(self.loss(), self.parameters)[0]

    def nudge(self) -> None:
        """Move the parameters, as training does, so that nothing is found in a cache."""
        self.parameters.detach().mul_(1 + 1e-12)

    def error(self, step: float = 1e-4) -> float:
        """Of the slope along the gradient, against a central difference of fourth order."""
        gradient, start, losses = self.gradient(), self.parameters.detach().clone(), []
        for multiple in (2, 1, -1, -2, 0):
            self.parameters.detach().copy_(start + multiple * step * gradient / gradient.norm())
            losses.append(self.forward())
        slope = np.dot([-1, 8, -8, 1, 0], losses) / (12 * step)
        return float(abs(slope / gradient.norm() - 1))


def _parameters(values: list[float]) -> torch.Tensor:
    return torch.tensor(values, dtype=torch.float64, requires_grad=True)


def _bump(x: qtt.Axis) -> qtt.State:
    return qtt.State.from_function(lambda x: torch.exp(-100 * (x - 0.5) ** 2), x, UNIT)


def _modes(x: qtt.Axis, theta: torch.Tensor) -> Callable[[], qtt.State]:
    waves = [qtt.State.cos(x, 2 * np.pi * k, domain=UNIT) for k in (1, 2, 3)]
    return lambda: 1 + sum(weight * wave for weight, wave in zip(theta, waves))


def loop(steps: int, values: tuple[float, ...] = (0.01, -0.02, 0.005), sensors: int = 0) -> Job:
    """Multiply by three trained modes, and smooth. The misfit is at all points, or at `sensors`."""
    x, theta = qtt.Axis("x", 2**20), _parameters(list(values))
    start, factor = _bump(x), _modes(x, theta)
    points = np.random.default_rng(0).integers(x.size, size=sensors)
    smooth = qtt.compile(qtt.Convolve("x", [0.25, 0.5, 0.25], "circular", dilation=4096), x)

    def loss() -> torch.Tensor:
        u, v = start, factor()
        for _ in range(steps):
            u = smooth(qtt.multiply(u, v))
        return (u - start).at(points).square().sum() if sensors else (u - start).inner(u - start)

    return Job(loss, theta)


def taps() -> Job:
    """Fit a kernel."""
    x, kernel = qtt.Axis("x", 2**20), _parameters([0.1, -0.2, 0.3, 0.5, 0.1, 0.2, -0.1])
    signal = qtt.State.from_function(lambda x: torch.sin(3000 * x**2) / (1 + x), x, UNIT)
    target = qtt.Convolve("x", np.hanning(9)[1:-1] / 4, "circular")(signal)
    model = qtt.compile(qtt.Convolve("x", kernel, "circular"), x)
    return Job(lambda: (model(signal) - target).norm() ** 2, kernel)


def qaoa(depth: int, qubits: int = 30) -> Job:
    """The energy of a ring after some layers. The circuit is built and compiled at each call."""
    x, angles = qtt.Axis("x", 2**qubits), _parameters([0.4, 0.3, 0.7, 0.2][: 2 * depth])
    plus, ring = qtt.State.full(x, 2 ** (-qubits / 2) + 0j), range(qubits)
    pairs, signs = [[x[k], x[(k + 1) % qubits]] for k in ring], torch.tensor([1.0, -1, -1, 1])
    flip = torch.tensor([[0, 1], [1, 0]], dtype=torch.complex128)
    energy = qtt.compile(sum(qtt.Matrix(pair, signs.diag()) for pair in pairs), x)

    def loss() -> torch.Tensor:
        gates = []
        for gamma, beta in angles.reshape(-1, 2):
            phase = torch.exp(-1j * gamma * signs.double()).diag()
            mixer = beta.cos() * torch.eye(2, dtype=torch.float64) - 1j * beta.sin() * flip
            gates += [qtt.Matrix(pair, phase) for pair in pairs]
            gates += [qtt.Matrix([x[k]], mixer) for k in ring]
        state = qtt.run(qtt.Circuit(*gates), plus)
        return state.inner(energy(state)).real

    return Job(loss, angles)


def potential() -> Job:
    """Three trained modes of a potential, in a screened Poisson equation."""
    x, theta = qtt.Axis("x", 2**20), _parameters([0.3, -0.2, 0.1])
    laplace = qtt.Derivative("x", 2, 1 / (x.size + 1), boundary="zero")
    source, modes = _bump(x), _modes(x, theta)

    def loss() -> torch.Tensor:
        u = qtt.linalg.solve(qtt.Multiply(20 * modes()) - laplace, source)
        return u.inner(u)

    return Job(loss, theta)


def diffusivity(steps: int) -> Job:
    """Implicit heat steps with a trained factor."""
    x, nu = qtt.Axis("x", 2**30), _parameters([0.02])
    start, laplace = _bump(x), qtt.Derivative("x", 2, 1 / x.size)
    step = qtt.compile((qtt.Circuit() - nu[0] * (laplace / steps)).inverse(), x)

    def loss() -> torch.Tensor:
        u = start
        for _ in range(steps):
            u = step(u)
        return u.inner(u)

    return Job(loss, nu)


def function() -> Job:
    """The exponential of three trained modes."""
    x, theta = qtt.Axis("x", 2**30), _parameters([0.3, -0.2, 0.1])
    modes, weights = _modes(x, theta), _bump(x)
    return Job(lambda: torch.exp(modes()).inner(weights), theta)


def jobs(quick: bool) -> dict[str, Job]:
    """By their names in the table."""
    found = {
        "Multiply and smooth, 20 steps on 2^20 points": loop(20),
        "Seven taps on 2^20 points": taps(),
    }
    if quick:
        return found
    return found | {
        "Multiply and smooth, 200 steps": loop(200),
        "Multiply and smooth, 20 steps from weights of zero": loop(20, (0.0, 0.0, 0.0)),
        "Multiply and smooth, 200 steps from weights of zero": loop(200, (0.0, 0.0, 0.0)),
        "Multiply and smooth, 20 steps, read at 1,000 points": loop(20, sensors=1000),
        "QAOA on a ring of 30 qubits, depth 1": qaoa(1),
        "QAOA on a ring of 30 qubits, depth 2": qaoa(2),
        "A potential through `solve`, on 2^20 points": potential(),
        "A diffusivity through 200 implicit steps on 2^30 points": diffusivity(200),
        "`torch.exp` of a state on 2^30 points": function(),
    }


def rows(options: Namespace) -> list[Row]:
    """The section."""
    found = []
    for name, job in jobs(options.quick).items():
        calls = job.forward, job.gradient
        turns = [[timed(call, options, job.nudge)[0] for call in calls] for _ in range(ROUNDS)]
        forward, both = map(min, zip(*turns))
        times = {"forward, ms": 1e3 * forward, "with the gradient, ms": 1e3 * both}
        others = {"peak MB": peak_bytes(job.gradient) / 1e6, "error": job.error()}
        found.append({"job": name, **times, "ratio": both / forward, **others})
    return found
