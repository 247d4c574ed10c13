"""The torch engine beside the compiled one: its time, its operations, and its reads."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any
from unittest.mock import patch

import numpy as np
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import qttcompile as qtt

from . import states, workloads
from .results import Row
from .timing import ROUNDS, timed

_TOL = 1e-6
_READS = {"item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__", "__index__"}


def calls(quick: bool, device: str = "cpu") -> dict[str, Callable[[], Any]]:
    """Single calls on graded states. Release 0.2.0 can make them too."""
    x, count = workloads.axis(), 16 if quick else 256
    taps = qtt.compile(workloads.convolution().circuit, x).to(device)
    turns = np.linalg.qr(np.random.default_rng(0).standard_normal((8, 4, 4)))[0]
    pairs = [qtt.Matrix([x[k], x[k + 1]], turn) for k, turn in zip(range(7, 23, 2), turns)]
    gates = qtt.compile(qtt.Circuit(*pairs), x, optimize=False).to(device)

    def graded(rank: int, seed: int = 0) -> qtt.State:
        return states.ours(states.graded(rank, seed=seed), device)

    found = {f"Nine taps, χ = {rank}": partial(taps, graded(rank), _TOL) for rank in (8, 16, 64)}
    found |= {f"Nine taps, fixed rank {r}": partial(taps, graded(r), 0, r) for r in (8, 16, 64)}
    batch = qtt.State.stack([graded(8, seed) for seed in range(count)])
    return found | {
        f"Nine taps, a batch of {count} at χ = 8": partial(taps, batch, _TOL),
        "Nine taps, a flat state at χ = 16": partial(taps, states.ours(states.flat(16), device)),
        "Eight two-digit gates, χ = 16": partial(gates, graded(16), _TOL),
        "Eight two-digit gates, fixed rank 16": partial(gates, graded(16), 0, 16),
        "`round`, χ = 16": partial(graded(16).round, _TOL),
        "`multiply`, χ = 16": partial(qtt.multiply, graded(16), graded(16, 1), _TOL),
    }


class _Operations(TorchDispatchMode):
    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        self.count += not (func.is_view or func is torch.ops.aten._unsafe_view.default)
        return func(*args, **(kwargs or {}))


class _Reads(TorchFunctionMode):
    count = 0

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in _READS
        return func(*args, **(kwargs or {}))


def _least(jobs: dict[str, Callable[[], Any]], options: Namespace) -> dict[str, float]:
    turns = [[timed(call, options)[0] for call in jobs.values()] for _ in range(ROUNDS)]
    return dict(zip(jobs, map(min, zip(*turns))))


def rows(options: Namespace) -> list[Row]:
    """The section. The compiled engine stays on the CPU."""
    compiled = _least(calls(options.quick), options)
    found = []
    with patch.object(qtt.settings, "native", False):
        jobs = calls(options.quick, options.device)
        for name, seconds in _least(jobs, options).items():
            row = {"call": name, "compiled, ms": 1e3 * compiled[name], "torch, ms": 1e3 * seconds}
            for column, counter in (("operations", _Operations()), ("reads", _Reads())):
                with counter:
                    jobs[name]()
                row[column] = counter.count
            found.append(row)
    return found
