"""`gate(state)` and `mpo @ state`, which are `run`."""

from typing import Any

from ..gates.gate import Gate
from ..gates.general import Operator
from ..trains.adapters.calls import run_operator
from ..trains.mpo import MPO
from .entry import run


def _run_mpo(mpo: MPO, state: Any, tol: float | None, max_rank: int | None) -> Any:
    return run(Operator(mpo), state, tol, max_rank)


def register_operators() -> None:
    """Let gates and MPOs apply themselves."""
    run_operator.register(Gate, run)
    run_operator.register(MPO, _run_mpo)
