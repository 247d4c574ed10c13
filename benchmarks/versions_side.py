"""Jobs that any version of the package can run. As a script, it times those that it is sent."""

import json
import math
import sys
from argparse import Namespace
from collections.abc import Callable
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pywt
import torch
from timing import clear_caches, timed
from torch import Tensor

import qttcompile as qtt

_SITES = 30


def burgers(quick: bool) -> tuple[Callable[[], Any], Callable[[Any], float]]:
    """u_t + (u² / 2)_x = 0.01 u_xx from a sine, by Euler steps with an integrating factor."""
    x, dt, tol, count = qtt.Axis("x", 2**_SITES), 2e-3, 1e-8, 5 if quick else 100
    spectral = qtt.compile(qtt.Fourier("x"), x).out_layout

    def factor(index: Tensor, size: int, power: int) -> Tensor:
        k = 2 * math.pi * (index - size * (index >= size // 2)).double()
        return (-0.5j * dt * k) ** power * torch.exp(-0.01 * dt * k**2)

    ends = [(1,), (x.size - 1,)]
    factors = [
        qtt.State.from_function(partial(factor, size=x.size, power=p), spectral, pivots=ends)
        for p in (0, 1)
    ]

    def job() -> qtt.State:
        forward, u = qtt.Fourier("x"), qtt.State.sin(x, 2 * math.pi, domain={"x": (0, 1)})
        diffuse, advect = (
            qtt.compile(qtt.Circuit(forward, qtt.Multiply(f), forward.inverse()), x)
            for f in factors
        )
        for _ in range(count):
            square = qtt.multiply(u, u, tol) if hasattr(qtt, "multiply") else (u * u).round(tol)
            u = (diffuse(u, tol) + advect(square, tol)).round(tol)
        return u

    def error(u: qtt.State) -> float:
        index = torch.arange(size := 4096)
        dense = torch.sin(2 * math.pi * index.double() / size)
        for _ in range(count):
            terms = [factor(index, size, p) * torch.fft.fft(dense ** (p + 1)) for p in (0, 1)]
            dense = torch.fft.ifft(terms[0] + terms[1])
        return float((u.at(index * (x.size // size)) - dense).norm() / dense.norm())

    return job, error


def fourier(quick: bool) -> tuple[Callable[[], Any], Callable[[Any], float]]:
    """The transform of a Gaussian on three interleaved axes."""
    size = 64 if quick else 1024
    layout = qtt.Layout.interleaved(*[qtt.Axis(name, size) for name in "xyz"])
    line = torch.exp(-(((torch.arange(size).double() / size - 0.5) / 0.1) ** 2))
    state = qtt.State.from_function(lambda i, j, k: line[i] * line[j] * line[k], layout, tol=1e-6)
    state = qtt.State(state.cores, layout)

    def error(result: qtt.State) -> float:
        near, spectrum = torch.arange(-16, 16) % size, torch.fft.fft(line, norm="ortho")
        points = torch.cartesian_prod(near, near, near)
        exact = spectrum[points].prod(1)
        return float((result.at(points) - exact).norm() / exact.norm())

    return lambda: qtt.run(qtt.Fourier(("x", "y", "z")), state, 1e-6), error


def _random_state(rank: int) -> qtt.State:
    rng = np.random.default_rng(0)
    bonds = [min(rank, 2 ** min(k, _SITES - k)) for k in range(_SITES + 1)]
    weights = [1e-4 ** (np.arange(bond) / rank) for bond in bonds]
    cores = [
        rng.normal(size=(len(a), 2, len(b))) * np.outer(a, b)[:, None] for a, b in pairwise(weights)
    ]
    return qtt.State(cores, qtt.Axis("x", 2**_SITES))


def _calls() -> dict[str, Callable[[], Any]]:
    state, image = _random_state(16), torch.from_numpy(pywt.data.camera()[::2, ::2].astype(float))
    x, points = state.layout, torch.arange(10_000) * 100_003
    smooth, wavelet = qtt.Convolve("x", [0.25, 0.5, 0.25], "circular"), qtt.Wavelet("x", "db4", 8)
    gates = qtt.Circuit(*[smooth] * 16, qtt.Shift("x", 12345), wavelet)
    program, blur = qtt.compile(gates, x), qtt.compile(smooth, qtt.State.from_dense(image).layout)
    taps = torch.tensor([0.3, 0.5, 0.1], dtype=torch.float64, requires_grad=True)
    trained = qtt.compile(qtt.Convolve("x", taps, "same"), x)
    return {
        "compile 25 gates": lambda: qtt.compile(gates, x),
        "compile a wavelet level": lambda: qtt.compile(qtt.Wavelet("x", "db10"), x),
        "compile a Fourier transform": lambda: qtt.compile(qtt.Fourier("x"), x),
        "run 25 gates": lambda: program(state, 1e-6),
        "run 25 gates at a fixed rank": lambda: program(state, 0, 16),
        "a gradient": lambda: torch.autograd.grad(trained(state, 1e-6).inner(state), taps),
        "a dense input": lambda: blur(image),
        "from_dense": lambda: qtt.State.from_dense(image, tol=1e-2),
        "from_function": lambda: qtt.State.from_function(torch.cosh, x, {"x": (0, 1)}),
        "round a product": lambda: (state * state).round(1e-6),
        "at": lambda: state.at(points),
        "a slice": lambda: state[5::3],
    }


JOBS = {"Spectral Burgers, 100 steps": burgers, "3-D Fourier transform, 1024³": fourier}


def _jobs(quick: bool) -> dict[str, tuple[Callable[[], Any], Callable[[Any], float | None]]]:
    """Each call, and what finds the error of its result."""
    found: dict[str, Any] = {name: make(quick) for name, make in JOBS.items()}
    singles = _calls()
    if hasattr(qtt.settings, "native"):  # version 0.1 has one engine
        # Only now, so that the checkout under test has given the package and this one the rest.
        sys.path.insert(0, str(Path(__file__).parents[1]))
        from benchmarks.engines import calls

        for engine in ("compiled", "torch"):
            singles |= {f"{engine} engine: {name}": call for name, call in calls(quick).items()}
    return found | {name: (call, lambda _: None) for name, call in singles.items()}


def serve(quick: bool) -> None:
    """Print the jobs' names, and then the seconds and the error for each name that is read."""
    jobs, options = _jobs(quick), Namespace(quick=quick, device="cpu")
    print(json.dumps(list(jobs)), flush=True)
    for name in map(json.loads, sys.stdin):
        (call, error), cold = jobs[name], name in JOBS or name.startswith("compile ")
        if hasattr(qtt.settings, "native"):
            qtt.settings.native = not name.startswith("torch engine")
        seconds, result = timed(call, options, clear_caches if cold else lambda: None)
        print(json.dumps([seconds, error(result)]), flush=True)


if __name__ == "__main__":
    serve("--quick" in sys.argv)
