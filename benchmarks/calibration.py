"""Fit each engine's constants in the cost model to timed products."""

import math
from argparse import Namespace
from dataclasses import fields
from functools import partial
from unittest.mock import patch

import numpy as np
import torch
from scipy.optimize import nnls

import qttcompile as qtt
from qttcompile.compiler import cost
from qttcompile.runtime.program import executable_of

from . import exact, states, workloads
from .results import Results, Table
from .timing import timed

_CONSTANTS = [field.name for field in fields(cost.Model)]
_TOL = 1e-8  # a graded state keeps about its rank at this tolerance, as the model supposes


def run(options: Namespace) -> Results:
    """The section."""
    with patch.object(qtt.settings, "native", False):
        in_torch = _fit("The torch engine.", options)
    return [*_fit("The compiled engine.", options) * (options.device == "cpu"), *in_torch]


def _fit(caption: str, options: Namespace) -> Results:
    model = cost.engine_model(torch.device(options.device))
    ranks, widths = ((8, 16), (2, 8)) if options.quick else ((2, 4, 8, 16, 32, 64, 128), (2, 8, 32))
    gates = {f"operator of rank {width}": _near_identity(width) for width in widths}
    gates["sum of two of rank 2"] = _near_identity(2) + _near_identity(2, seed=1)
    gates["rank 2, on 6 sites"] = _near_identity(2, sites=6)  # parts a stage's cost from a site's
    rows, timings = [], []
    for name, gate in gates.items():
        sites = 6 if "sites" in name else workloads.SITES
        program = qtt.compile(gate, workloads.axis(sites), optimize=False).to(options.device)
        for rank in ranks:
            state = states.ours(states.graded(rank, sites), options.device)
            timings.append((timed(partial(program, state, _TOL), options)[0], program, rank))
            rows.append({"step": name, "χ": rank, "ms": 1e3 * timings[-1][0]})
    # The model is linear in each constant or its inverse. Rows are scaled for a relative fit.
    terms = np.array([[_term(n, p, rank) / t for n in _CONSTANTS] for t, p, rank in timings])
    units = np.maximum(np.linalg.norm(terms, axis=0), 1e-300)
    weights = {
        "present": np.array([_weight(name, getattr(model, name)) for name in _CONSTANTS]),
        "fitted": nnls(terms / units, np.ones(len(rows)))[0] / units,
    }
    constants = [{"constant": f"`{name}`"} for name in _CONSTANTS]
    errors = [{"constant": f"{which} error, as a factor"} for which in ("median", "worst")]
    for kind, values in weights.items():
        for row, name, value in zip(constants, _CONSTANTS, values):
            row[kind] = float(_weight(name, value)) if value else "not needed"
        factors = np.exp(np.abs(np.log(terms @ values)))
        errors[0][kind], errors[1][kind] = float(np.median(factors)), float(factors.max())
        for row, ratio in zip(rows, terms @ values):
            row[f"{kind} model, ms"] = float(ratio * row["ms"])
    return [Table(constants + errors, caption), Table(rows, "The timed steps", folded=True)]


def _near_identity(rank: int, seed: int = 0, sites: int = workloads.SITES) -> qtt.Gate:
    """An operator that costs what its rank does, yet leaves the state's rank alone."""
    rng, x = np.random.default_rng(seed), workloads.axis(sites)
    bonds = [1, *[rank - 1] * (sites - 1), 1]
    noise = [rng.standard_normal((a, 2, 2, b)) / (2 * b) ** 0.5 for a, b in zip(bonds, bonds[1:])]
    identity = [np.eye(2)[None, :, :, None]] * len(noise)
    return qtt.Operator(qtt.MPO(exact.added([identity, [1e-11 * noise[0], *noise[1:]]]), x, x))


def _weight(name: str, value: float) -> float:
    """From a constant to the weight of its term, and back."""
    return 1 / value if name.endswith("flops") else value


def _term(name: str, program: qtt.Program, rank: int) -> float:
    """The model's cost with this constant at 1 and the others' terms at nothing."""
    absent = {other: math.inf if other.endswith("flops") else 0.0 for other in _CONSTANTS}
    return cost.Model(**{**absent, name: 1.0}).steps(executable_of(program).steps, rank)
