"""Model equations, with the exact solutions of their discrete forms."""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch

import qttcompile as qtt

from .exact import Cores, dense

_POINTS = np.random.default_rng(0).uniform(0.15, 0.85, (3, 32))  # sine series converge fast here
_WAVES = np.arange(1, 200, 2)


class Equation(NamedTuple):
    """A problem. `error` takes the cores of a solution on a serial layout."""

    name: str
    kind: str  # "solve", "eigsh", "diffuse" or "oscillate"
    operator: qtt.Gate
    state: qtt.State
    tol: float
    error: Callable[[Cores], float]
    t: complex = 0.0
    values: Any = None  # the eigenvalues that are asked for


def _laplace(name: str, digits: int, length: float = 1.0) -> qtt.Gate:
    return qtt.Derivative(name, 2, length / (2**digits + 1), boundary="zero")


def _ones(digits: int, names: str = "x") -> qtt.State:
    return qtt.State.full(qtt.Layout.serial(*[qtt.Axis(name, 2**digits) for name in names]), 1.0)


def _sampled(digits: int, count: int, truth: Callable[..., np.ndarray]) -> Callable[[Cores], float]:
    """The relative 2-norm error on 32 points, given the solution on the unit cube."""
    indices = (_POINTS[:count] * 2.0**digits).astype(np.int64)
    want = truth(*((indices + 1) / (2.0**digits + 1)))
    bits = [axis >> k & 1 for axis in indices for k in reversed(range(digits))]

    def error(cores: Cores) -> float:
        found = reduce(np.matmul, [c.swapaxes(0, 1)[bit] for c, bit in zip(cores, bits)]).ravel()
        return float(np.linalg.norm(found - want) / np.linalg.norm(want))

    return error


def _modes(h: float, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The sine series of ones, as `(points, modes)`, and the eigenvalues of -D²."""
    angles = np.pi * _WAVES * h / 2
    return 2 * h / np.tan(angles) * np.sin(np.pi * np.outer(x, _WAVES)), (
        2 / h * np.sin(angles)
    ) ** 2


def _layer(h: float, shifts: Any, x: np.ndarray) -> np.ndarray:
    """The solutions of `(shift - D²) u = 0` that are 1 at both ends, as `(points, shifts)`."""
    rates = 2 / h * np.arcsinh(h / 2 * np.sqrt(shifts))
    return (np.exp(-np.outer(x, rates)) + np.exp(-np.outer(1 - x, rates))) / (1 + np.exp(-rates))


def screened(digits: int) -> Equation:
    """(1 - D²) u = 1."""
    error = _sampled(digits, 1, lambda x: 1 - _layer(1 / (2**digits + 1), 1.0, x)[:, 0])
    operator = qtt.Circuit() - _laplace("x", digits)
    return Equation("(1 − D²)u = 1", "solve", operator, _ones(digits), 1e-10, error)


def poisson(digits: int, names: str = "xy") -> Equation:
    """-Δu = 1 on the unit square or cube."""
    h = 1 / (2**digits + 1)

    def truth(*axes: np.ndarray) -> np.ndarray:
        u, terms, shifts = axes[0] * (1 - axes[0]) / 2, np.ones((len(axes[0]), 1)), np.zeros(1)
        for before, last in zip(axes, axes[1:]):  # each axis takes away its own boundary layers
            own, values = _modes(h, before)
            terms = (terms[:, :, None] * own[:, None]).reshape(len(last), -1)
            shifts = (shifts[:, None] + values).ravel()
            u = u - (terms / shifts * _layer(h, shifts, last)).sum(1)
        return u

    operator, tol = -sum(_laplace(name, digits) for name in names), 10.0 ** (len(names) - 11)
    error = _sampled(digits, len(names), truth)
    return Equation(
        f"Poisson, {len(names)} axes", "solve", operator, _ones(digits, names), tol, error
    )


def heat(digits: int) -> Equation:
    """Diffusion from ones, to t = 0.01."""

    def truth(x: np.ndarray) -> np.ndarray:
        terms, values = _modes(1 / (2**digits + 1), x)
        return terms @ np.exp(-0.01 * values)

    error = _sampled(digits, 1, truth)
    return Equation("Heat", "diffuse", _laplace("x", digits), _ones(digits), 1e-10, error, 0.01)


def _trap(digits: int) -> tuple[qtt.Gate, qtt.State]:
    """-D² + x² on (-8, 8), and a coherent state at x = 2."""
    x, domain = qtt.Axis("x", 2**digits), {"x": (16 / (2**digits + 1) - 8, 8)}
    potential = qtt.Multiply(qtt.State.polynomial(x, [0, 0, 1], domain))
    packet = qtt.State.from_function(lambda x: torch.exp(-((x - 2) ** 2) / 2), x, domain)
    return potential - _laplace("x", digits, 16), packet


def oscillator(digits: int, count: int = 1) -> Equation:
    """The trap's least eigenvalues. The grid lowers them by its first-order perturbation."""
    h, n = 16 / (2**digits + 1), np.arange(count)
    values = 2 * n + 1 - h**2 * (2 * n**2 + 2 * n + 1) / 16

    def error(cores: Cores) -> float:
        v = dense(cores)
        x, slopes = h * np.arange(1, len(v) + 1) - 8, np.diff(np.pad(v, 1)) / h
        energy = (np.vdot(slopes, slopes) + np.vdot(v, x**2 * v)) / np.vdot(v, v)
        return float(abs(energy - values[0]))

    name = "Oscillator" + f", {count} levels" * (count > 1)
    return Equation(name, "eigsh", _trap(digits)[0], _ones(digits), 1e-9, error, values=values)


def coherent(digits: int) -> Equation:
    """One period in the trap. On 2^15 points the grid itself changes the result by about 1e-6."""
    error = _sampled(digits, 1, lambda x: -np.exp(-((16 * x - 10) ** 2) / 2))
    return Equation("Coherent state", "oscillate", *_trap(digits), 1e-6, error, -1j * np.pi)
