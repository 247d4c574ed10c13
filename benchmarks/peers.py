"""The other libraries' operator-state products. Conversions are kept out of the timed call."""

import functools
import importlib
import warnings
from collections.abc import Callable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import torch

from . import states, workloads
from .exact import Cores


class Request(NamedTuple):
    """The accuracy asked of one product. Only a method that needs it is told `rank`."""

    tol: float
    max_rank: int | None
    rank: int


class Method(NamedTuple):
    """One way to apply an operator, in one library."""

    peer: str
    name: str
    state: Callable[[Cores], Any]
    operator: Callable[[Cores], Any]
    apply: Callable[[Any, Any, Request], Any]
    cores: Callable[[Any], Cores]
    caps_rank: bool = True


@functools.cache
def methods() -> list[Method]:
    """The methods of the peers that are installed, already warmed up."""
    found = []
    for module, make in (("quimb.tensor", _quimb), ("seemps", _seemps), ("torchtt", _torchtt)):
        if library := _imported(module):
            found += make(library)
    state, operator = states.flat(16, 12), workloads.convolution(12).fused()
    with warnings.catch_warnings(action="ignore"):  # quimb suggests optional packages
        for method, request in product(found, (Request(1e-6, None, 16), Request(0.0, 16, 16))):
            if method.caps_rank or request.tol:
                method.apply(method.operator(operator), method.state(state), request)
    return found


def note() -> str:
    """Which peers took part."""
    names = {method.peer for method in methods()}
    notes = [f"{n} is not installed." for n in ("quimb", "SeeMPS", "torchTT") if n not in names]
    if torchtt := _imported("torchtt"):
        notes.append(f"torchTT's C++ part was {'' if torchtt.cpp_enabled() else 'not '}built.")
    return " ".join(notes)


def _imported(module: str) -> Any:
    with warnings.catch_warnings(action="ignore"):  # torchTT warns of its missing C++ part
        try:
            return importlib.import_module(module)
        except ImportError:
            return None


def _copies(cores: Cores) -> Cores:
    return [np.array(core, order="C") for core in cores]


def _quimb(qtn: Any) -> list[Method]:
    def open_ended(cores: Cores) -> Cores:
        return _copies([cores[0][0], *cores[1:-1], cores[-1][..., 0]])

    def apply(name: str, operator: Any, state: Any, request: Request) -> Any:
        sketched = name == "src-oversample"
        return qtn.tensor_network_1d_compress(
            state.gate_with_op_lazy(operator),
            method=name,
            max_bond=request.max_rank or (request.rank if sketched else None),
            cutoff=request.tol**2 / (state.L - 1),
            cutoff_mode="rsum1" if name == "dm" else "rsum2",  # dm's values are already squares
            inplace=True,
            **({"seed": 0} if sketched else {}),
        )

    def cores(state: Any) -> Cores:
        state = state.copy()
        state.permute_arrays("lpr")
        first, *middle, last = state.arrays
        return [first[None] * 10.0**state.exponent, *middle, last[..., None]]

    return [
        Method(
            "quimb",
            name,
            lambda c: qtn.MatrixProductState(open_ended(c), shape="lpr"),
            lambda c: qtn.MatrixProductOperator(open_ended(c), shape="ludr"),
            functools.partial(apply, name),
            cores,
        )
        for name in ("src-oversample", "zipup", "dm")
    ]


def _seemps(seemps: Any) -> list[Method]:
    kinds = seemps.state.Simplification

    def apply(kind: int, operator: Any, state: Any, request: Request) -> Any:
        strategy = seemps.state.DEFAULT_STRATEGY.replace(
            method=seemps.state.Truncation.RELATIVE_NORM_SQUARED_ERROR,
            tolerance=request.tol**2 / (state.size - 1),
            simplification_tolerance=max(request.tol**2, np.finfo(float).eps),
            max_bond_dimension=request.max_rank or 2**30,
            max_sweeps=2,
            simplify=kind,
        )
        return operator.apply(state, strategy=strategy)

    return [
        Method(
            "SeeMPS",
            name,
            lambda c: seemps.state.MPS(_copies(c)),
            lambda c: seemps.operators.MPO(_copies(c)),
            functools.partial(apply, kind),
            list,
        )
        for name, kind in (("canonical", kinds.CANONICAL_FORM), ("variational", kinds.VARIATIONAL))
    ]


def _torchtt(torchtt: Any) -> list[Method]:
    def train(cores: Cores) -> Any:
        return torchtt.TT([torch.from_numpy(core) for core in _copies(cores)])

    def apply(operator: Any, state: Any, request: Request) -> Any:
        torch.manual_seed(0)
        return operator.fast_matvec(state, eps=request.tol)

    def cores(state: Any) -> Cores:
        return [core.numpy(force=True) for core in state.cores]

    return [Method("torchTT", "fast_matvec", train, train, apply, cores, caps_rank=False)]
