"""The compiler's entry points."""

import copy
import threading
import weakref
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from typing import Any, overload

import torch
from torch import Tensor

from ..autodiff.weights import reading
from ..axes.axis import Axis, by_name
from ..axes.layout import Layout, as_layout, default_layout, named_axes
from ..backend.inputs import as_tensor
from ..common.arguments import integer, sequence
from ..common.errors import InputTypeError
from ..common.settings import settings
from ..compiler.cost import engine_model
from ..compiler.schedule import Scheduler, compiling
from ..gates.gate import Circuit, Gate, as_gate, is_repeatable, most_repeats
from ..gates.trained import weights_of
from ..ir.route import check_same_array
from ..ir.steps.base import leaves
from ..trains.state import State
from .executable import Executable
from .program import Program

_CACHED_PROGRAMS, _CACHED_ENTRIES = 32, 2**25  # a quarter of a gigabyte in double precision
_programs: OrderedDict[Hashable, "_Cached"] = OrderedDict()
_lock = threading.Lock()
_dropped: list[Hashable] = []  # keys to remove; a finalizer may run while the lock is held
# After this many calls, a circuit is compiled again for this many runs. One that may not truncate
# is compiled so at once, since the ranks of its unfused stages would multiply.
_RECOMPILE_AFTER, _EXPECTED_RUNS = 32, 200
_USUAL_RUNS = 100  # the default of `compile`
_USUAL_RANK, _HIGH_RANK = 32, 128  # the ranks that `run` plans for; few, so that plans are shared


@dataclass
class _Cached:
    executable: Executable
    entries: int
    key: Hashable
    calls: int = 0


def _uses(runs: int, gates: Iterable[Gate]) -> int:
    """The runs to plan for. What a power repeats is used many times even in one."""
    return max(runs, min(runs * max(map(most_repeats, gates), default=1), _USUAL_RUNS))


def compile(
    circuit: Gate,
    layout: Layout | Axis | Iterable[Axis],
    out_layout: Layout | Axis | None = None,
    optimize: bool = True,
    state_rank: int = 32,
    rank_limit: int = 1024,
    runs: int = _USUAL_RUNS,
) -> Program:
    """A `Program` that applies `circuit` to states on `layout`.

    It plans for the engine that runs states on torch's default device.

    Args:
        circuit: A circuit or a lone gate.
        layout: The input's layout. Given a list of axes, the compiler chooses one.
        out_layout: The output's layout. By default it stays as the gates leave it.
        optimize: If false, no gate is rewritten or fused with another.
        state_rank: The rank of state to plan for. It changes the speed, not the meaning.
        rank_limit: The largest rank of any operator.
        runs: How many calls to plan for. Gates are fused only if that repays its own time.

    Returns:
        A `torch.nn.Module`, whose `report` says what the compiler did.

    Raises:
        LayoutError: If a gate does not fit the axes that reach it.
        LimitError: If an operator needs a rank above `rank_limit`.

    Example:
        >>> program = qtt.compile(qtt.Shift("x", 1) @ qtt.Flip("x"), qtt.Axis("x", 4))
        >>> program.report.stages, program([1, 2, 3, 4]).tolist()
        (1, [1.0, 4.0, 3.0, 2.0])
    """
    if isinstance(layout, State):
        raise InputTypeError("compile: expected a layout, got a State. Pass state.layout.")
    start: Layout | list[Axis]
    if isinstance(layout, Layout | Axis):
        start = as_layout(layout, "compile")
        axes = named_axes(start)
    else:
        axes = by_name(sequence(layout, "compile: layout"), "compile: layout")
        start = list(axes.values())
    gates, after = as_gate(circuit, "compile: circuit")._flatten_(axes)
    end = None if out_layout is None else as_layout(out_layout, "compile: out_layout")
    if end is not None:
        check_same_array(end, Layout.serial(*after.values()), "compile: out_layout")
    rank, limit = (
        integer(state_rank, "compile: state_rank", 1),
        integer(rank_limit, "compile: rank_limit", 1),
    )
    uses = _uses(integer(runs, "compile: runs", 1), gates)
    scheduler = Scheduler(
        bool(optimize), engine_model(torch.get_default_device()), rank, limit, uses
    )
    with compiling(), reading(weights_of(gates)):
        return Program(scheduler.schedule(gates, start, end))


@overload
def run(
    circuit: Gate, state: State, tol: float | None = None, max_rank: int | None = None
) -> State: ...


@overload
def run(
    circuit: Gate, state: Any, tol: float | None = None, max_rank: int | None = None
) -> Tensor: ...


def run(circuit: Gate, state: Any, tol: float | None = None, max_rank: int | None = None) -> Any:
    """Compile `circuit` for the state's layout, or find it in a small cache, and apply it.

    It plans for a single run, and compiles a circuit again once it has been run 32 times.

    Args:
        circuit: A circuit or a lone gate.
        state: A `State`, a batch, or a dense array, whose axes are called x, y, z, x3 and so on.
        tol: The relative 2-norm error of the result; by default 1e-10, or 1e-5 in float32.
        max_rank: A cap on the result's ranks.

    Returns:
        A `State` for a `State`, and a tensor for a dense array.

    Raises:
        LayoutError: If a gate does not fit the axes that reach it.
        LimitError: If an operator needs a rank above `settings.rank_limit`.

    Example:
        >>> ones = qtt.State.full(qtt.Axis("x", 2**40), 1)
        >>> round(float(qtt.run(qtt.Cumsum("x"), ones)[2**39]) / 2**40, 9)
        0.5
    """
    circuit = as_gate(circuit, "run: circuit")
    if not isinstance(state, State):
        state = as_tensor(state, "run: state", finite=False)
    layout = state.layout if isinstance(state, State) else default_layout(state.shape)
    # The key is the built-in gates, by value: they cannot change, whatever the user's own do.
    flat = Circuit(*circuit._flatten_(named_axes(layout))[0])
    high = isinstance(state, State) and max(state.ranks, default=1) >= _HIGH_RANK
    exact = max_rank is None and isinstance(tol, int | float) and not tol
    model = engine_model(state.device)
    key = (flat, layout, settings.rank_limit, high, exact, model)
    with _lock:
        while _dropped:
            _programs.pop(_dropped.pop(), None)
        found = _programs.pop(key, None)
    if found is None or found.calls == _RECOMPILE_AFTER:
        rank, runs = _HIGH_RANK if high else _USUAL_RANK, _EXPECTED_RUNS if found or exact else 1
        with compiling(), reading(weights_of(flat)):
            plan = Scheduler(True, model, rank, settings.rank_limit, _uses(runs, flat)).schedule(
                list(flat), layout, None
            )
        size = sum(step.entries for step in set(leaves(plan.steps)))
        executable = Executable(plan.steps, layout, plan.out_layout, held=plan.held)
        if any(not isinstance(w, Tensor) or not w.is_leaf for w in executable.weights):
            # It holds a part of autograd's graph, so it goes when the caller's circuit does.
            key = (Circuit(*map(copy.copy, flat)), *key[1:])
            weakref.finalize(circuit, _dropped.append, key)
        found = _Cached(executable, size, key, _RECOMPILE_AFTER * bool(found))
    found.calls += 1
    if found.calls > 1 or is_repeatable(flat):
        with _lock:
            _programs[found.key] = found
            while len(_programs) > _CACHED_PROGRAMS or (
                len(_programs) > 1 and sum(c.entries for c in _programs.values()) > _CACHED_ENTRIES
            ):
                _programs.popitem(last=False)
    return found.executable(state, tol, max_rank)
