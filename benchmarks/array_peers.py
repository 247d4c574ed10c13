"""The other libraries' elementwise maps, each with the settings that most affect its cost."""

import json
import os
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .exact import Cores
from .functions import FUNCTIONS
from .timing import timed

_PATIENCE = 5  # a variant is stopped after this many times our own time
_TIMEOUT = 120  # seconds, for trainsum
Variants = Iterator[tuple[str, Callable[[], Any], Callable[[Any], Cores]]]


def maps(
    name: str, cores: Cores, tol: float, ours: float, options: Namespace
) -> Iterator[tuple[str, float, Cores]]:
    """For each variant: its name, its time, and the cores that it gives for a function."""
    for module, variants in (("seemps", _seemps), ("torchtt", _torchtt)):
        if find_spec(module):
            for label, call, result in variants(FUNCTIONS[name], cores, tol, _PATIENCE * ours):
                seconds, found = timed(call, options)
                yield label, seconds, result(found)
    if options.trainsum_python:
        yield from _trainsum(name, cores, tol, options.trainsum_python)


def _seemps(f: Any, cores: Cores, tol: float, patience: float) -> Variants:
    from seemps.analysis import cross
    from seemps.state import MPS

    state = MPS([np.array(core, order="C") for core in cores])

    def interpolate(kind: Any, **settings: Any) -> Any:
        generator = np.random.default_rng(0)
        strategy = kind(
            tol=tol, error_norm=2, error_relative=True, max_time=patience, rng=generator, **settings
        )
        box = cross.BlackBoxComposeMPS(lambda values: f(values[0]), [state])
        return cross.cross_interpolation(box, strategy, generator.integers(2, size=len(cores))).mps

    for cut in (1e-9, 1e-10, 1e-12, 1e-14):  # its tolerance is squared, and for one bond
        strategy = cross.CrossStrategyDMRG().strategy.replace(tolerance=cut**2)
        call = partial(interpolate, cross.CrossStrategyDMRG, strategy=strategy)
        yield f"SeeMPS DMRG, cut {cut:g}", call, list
    for kick in (2, 5, 10):
        call = partial(interpolate, cross.CrossStrategyMaxvol, rank_kick=(kick, kick))
        yield f"SeeMPS maxvol, kick {kick}", call, list


def _torchtt(f: Any, cores: Cores, tol: float, patience: float) -> Variants:
    import torchtt

    state = torchtt.TT([torch.from_numpy(np.array(core)) for core in cores])

    def interpolate(method: str, eps: float) -> Any:
        torch.manual_seed(0)
        end = time.perf_counter() + patience
        return torchtt.interpolate.function_interpolate(
            lambda values: torch.from_numpy(f(values.numpy())),
            state,
            eps,
            method=method,
            callback=lambda *sweep: time.perf_counter() < end,
        )

    for method in ("dmrg", "amen"):
        for eps in (tol, tol / 100):
            call = partial(interpolate, method, eps)
            yield f"torchTT {method}, eps {eps:g}", call, lambda t: [c.numpy() for c in t.cores]


def _trainsum(name: str, cores: Cores, tol: float, python: str) -> Iterator[Any]:
    python = os.path.abspath(python) if os.sep in python else python
    given = json.dumps([name, [core.tolist() for core in cores], tol])
    command, root = [python, "-m", f"{__package__}.trainsum_map"], Path(__file__).parent.parent
    try:
        text = subprocess.check_output(command, input=given, text=True, cwd=root, timeout=_TIMEOUT)
    except subprocess.TimeoutExpired:
        print(f"trainsum was stopped after {_TIMEOUT} s", file=sys.stderr)
        return
    for label, seconds, found in json.loads(text.splitlines()[-1]):
        yield label, seconds, list(map(np.array, found))
