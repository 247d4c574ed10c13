"""Random chains of array operations on approximated inputs, beside NumPy on the exact ones."""

import warnings
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch

import qttcompile as qtt

# Each takes x in (0, 1), and a number from 0 to 1 that varies it.
SHAPES = [
    lambda x, p: np.exp(np.sin((3 + 20 * p) * x)),
    lambda x, p: np.exp(-((x - 0.3 - 0.4 * p) ** 2) * 10 ** (1 + 1.5 * p)),
    lambda x, p: 1 / (1 + (x * 10 ** (4 * p)) ** 2),
    lambda x, p: np.sqrt(x + 10 ** (-4 * p)),
    lambda x, p: np.tanh((x - p) * 30) + 1.5,
    lambda x, p: np.cos(9 * x**2 + p),
    lambda x, p: 1 + 10 ** (-7 * p) * np.log(1.1 + np.sin(7 * x)),
    lambda x, p: 1 / (x - p + 0.02j),
]


class Pair(NamedTuple):
    state: qtt.State
    exact: np.ndarray


class Outcome(NamedTuple):
    true: float
    error: float
    tol: float
    warned: bool
    names: list[str]

    @property
    def silent(self):
        return self.true > 10 * max(self.error, self.tol) and not self.warned

    @property
    def false_alarm(self):
        return self.warned and self.true <= self.tol


def approximated(rng, shape, tol):
    grids = np.meshgrid(*[np.arange(n) / n for n in shape], indexing="ij")
    mix = grids[0] if len(shape) == 1 else 0.7 * grids[0] + 0.3 * grids[1] ** 2
    exact = SHAPES[rng.integers(len(SHAPES))](mix, rng.random())
    return Pair(qtt.State.from_dense(exact, tol=tol), exact)


def operations(rng, a, b, tol):
    """By name, a function of two states, and the same for arrays if that is another."""
    size, n = float(np.abs(a).max()), len(a)
    near, k = size * 10 ** rng.uniform(-7, 0), rng.uniform(1, 8) / size
    start, mean = int(rng.integers(n // 2)), a.mean().item()
    window, kernel = slice(start, start + int(rng.integers(4, n // 2 + 5))), rng.normal(size=3)

    def gate(circuit):
        return lambda s, t: qtt.run(circuit, s)

    return {
        "+": [lambda s, t: s + t],
        "-": [lambda s, t: s - t],
        "*": [lambda s, t: s * t],
        "/": [lambda s, t: s / (abs(t) + float(np.abs(b).max()) * near / size)],
        "inverse": [lambda s, t: 1 / (abs(s) + near)],
        "square": [lambda s, t: s**2],
        "centre": [lambda s, t: s - mean],
        "nearly": [lambda s, t: (s + t * (near / float(np.abs(b).max()))) - s * (1 - 1e-9)],
        "sin": [lambda s, t: np.sin(k * s.real)],
        "exp": [lambda s, t: np.exp(k * s)],
        "log": [lambda s, t: np.log(abs(s) + near)],
        "sqrt": [lambda s, t: np.sqrt(abs(s))],
        "tanh": [lambda s, t: np.tanh((s - mean).real / near**0.5 / size**0.5)],
        "slice": [lambda s, t: s[window]],
        "neighbours": [lambda s, t: s[1:] - s[:-1]],
        "mean": [lambda s, t: s.mean(1) if s.ndim > 1 else s[::-1]],
        "round": [lambda s, t: s.round(tol), lambda s, t: s],
        "multiply": [lambda s, t: qtt.multiply(s, t), np.multiply],
        "hypot": [
            lambda s, t: qtt.elementwise(lambda p, q: torch.hypot(p.abs(), q.abs()), s, t),
            lambda s, t: np.hypot(abs(s), abs(t)),
        ],
        "derivative": [
            gate(qtt.Derivative("x", boundary="periodic")),
            lambda s, t: (np.roll(s, -1, 0) - np.roll(s, 1, 0)) / 2,
        ],
        "convolve": [
            gate(qtt.Convolve("x", kernel, mode="circular")),
            lambda s, t: scipy.ndimage.convolve1d(s, kernel, 0, mode="wrap"),
        ],
        "cumsum": [gate(qtt.Cumsum("x")), lambda s, t: s.cumsum(0)],
        "fourier": [gate(qtt.Fourier("x")), lambda s, t: np.fft.fft(s, axis=0, norm="ortho")],
    }


def chain_trial(seed, shapes=((512,), (2048,), (1000,), (64, 32))):
    """Five to eight operations, of which at least one is not linear."""
    rng = np.random.default_rng(seed)
    tol, shape = 10.0 ** -rng.choice([5, 8, 10]), shapes[rng.integers(len(shapes))]
    made, names, count = [approximated(rng, shape, tol)], [], rng.integers(5, 9)
    with warnings.catch_warnings(record=True, action="always") as caught:
        while len(names) < count:
            first = made[-1]
            earlier = [pair for pair in made[:-1] if pair.exact.shape == first.exact.shape]
            fresh = not earlier or rng.random() < 0.5
            second = approximated(rng, first.exact.shape, tol) if fresh else earlier[-1]
            known = operations(rng, first.exact, second.exact, tol)
            name = str(
                rng.choice(["inverse", "sin", "log", "exp"] if len(names) == 2 else [*known])
            )
            name = "round" if max(first.state.ranks, default=1) > 80 else name
            exact = known[name][-1](first.exact, second.exact)
            if len(exact) > 8 and 1e-100 < np.abs(exact).max() < 1e100:
                made.append(Pair(known[name][0](first.state, second.state), exact))
                names.append(name)
        state, exact = made[-1]
        true = np.linalg.norm(state.to_dense().numpy() - exact) / np.linalg.norm(exact)
    warned = any(issubclass(each.category, qtt.AccuracyWarning) for each in caught)
    return Outcome(float(true), state.error, tol, warned, names)


def true_error(state, exact):
    found = qtt.State(state.cores, state.layout).to_dense().numpy()
    return np.linalg.norm(found - exact) / np.linalg.norm(exact)


def assert_truthful(state, exact, excess=100):
    true = true_error(state, exact)
    assert min(true, 1) / 10 <= state.error <= excess * true
