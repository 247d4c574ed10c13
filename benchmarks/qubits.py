"""Circuits of small matrices on 28 qubits, run once, beside quimb's `CircuitMPS`."""

from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
from scipy.stats import unitary_group

import qttcompile as qtt

from . import exact, states
from .exact import Cores
from .results import Row
from .timing import clear_caches, timed

QUBITS, _TOL = 28, 1e-8
_BAND = 6  # qubits over which the banded transform's controlled phases reach
_HADAMARD = np.array([[1, 1], [1, -1]]) / 2**0.5
Gates = list[tuple[tuple[int, ...], np.ndarray]]


def circuits() -> dict[str, tuple[Gates, int]]:
    """Each circuit's qubits and matrices, and the basis state that it starts from."""
    ghz = [((0,), _HADAMARD), *[((k, k + 1), np.eye(4)[[0, 1, 3, 2]]) for k in range(QUBITS - 1)]]
    rng = np.random.default_rng(0)
    bricks = [
        ((k, k + 1), unitary_group.rvs(4, random_state=rng))
        for layer in range(5)
        for k in range(layer % 2, QUBITS - 1, 2)
    ]
    fourier = []
    for k in range(QUBITS):
        fourier.append(((k,), _HADAMARD))
        for j in range(k + 1, min(k + _BAND, QUBITS)):
            fourier.append(((k, j), np.diag([1, 1, 1, np.exp(1j * np.pi / 2 ** (j - k))])))
    return {"GHZ": (ghz, 0), "5 brickwork layers": (bricks, 0), "banded QFT": (fourier, 123456789)}


def ours(gates: Gates, start: int) -> qtt.State:
    """Build the circuit and run it."""
    q = qtt.Axis("q", 2**QUBITS)
    circuit = qtt.Circuit(qtt.Matrix([q[k] for k in where], matrix) for where, matrix in gates)
    return qtt.run(circuit, qtt.State.delta(q, start), _TOL)


def _quimb(qtn: Any, gates: Gates, start: int) -> Any:
    first = qtn.MPS_computational_state(f"{start:0{QUBITS}b}")
    circuit = qtn.CircuitMPS(psi0=first, cutoff=_TOL**2 / len(gates))
    for where, matrix in gates:
        circuit.apply_gate_raw(matrix, where)
    return circuit.psi


def _truth(gates: Gates, start: int) -> Cores:
    state = [np.eye(2)[int(bit)].reshape(1, 2, 1) for bit in f"{start:0{QUBITS}b}"]
    for where, matrix in gates:
        cores = [np.eye(2).reshape(1, 2, 2, 1)] * QUBITS
        if len(where) == 1:
            cores[where[0]] = matrix.reshape(1, 2, 2, 1)
        else:
            low, high = where
            cores[low] = np.eye(4).reshape(1, 2, 2, 4)
            cores[low + 1 : high] = [np.einsum("ab,oi->aoib", np.eye(4), np.eye(2))] * (
                high - low - 1
            )
            cores[high] = matrix.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 2, 2, 1)
        state = exact.rounded(exact.product(cores, state), 1e-13)
    return exact.canonical(state)


def rows(options: Namespace) -> list[Row]:
    """A row for each circuit."""
    import quimb.tensor as qtn

    found = []
    for name, (gates, start) in list(circuits().items())[: 1 if options.quick else None]:
        truth = _truth(gates, start)
        seconds, state = timed(partial(ours, gates, start), options, clear_caches)
        theirs, result = timed(partial(_quimb, qtn, gates, start), options)
        result.permute_arrays("lpr")
        first, *middle, last = result.arrays
        found.append(
            {
                "job": f"{QUBITS} qubits, run once: {name}",
                "ours, ms": 1e3 * seconds,
                "error": exact.error(states.arrays(state), truth),
                "rank": max(state.ranks),
                "fastest peer": "quimb CircuitMPS",
                "its ms": 1e3 * theirs,
                "its error": exact.error([first[None], *middle, last[..., None]], truth),
                "its rank": result.max_bond(),
                "speed-up": theirs / seconds,
            }
        )
    return found
