"""A compiled circuit, as a torch module."""

from __future__ import annotations

import functools
import itertools
import json
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self, overload

import networkx as nx
import numpy as np
import torch
from torch import Tensor

from ..autodiff.weights import LazyWeight, Weight, present, reading
from ..axes.layout import Layout, axis_sizes, site_dims
from ..axes.record import layout_from, layout_record
from ..backend.arrays import from_numpy, to_device, to_numpy
from ..backend.precision import full_precision, probe_conversion
from ..backend.threads import one_host_thread
from ..backend.transforms import has_values
from ..common.errors import InputError, LayoutError
from ..compiler.export import adjoint_graph, export_graph, graph_from, graph_record
from ..compiler.held import HeldErrors
from ..compiler.report import Report, Row, with_rows
from ..compiler.schedule import Schedule
from ..gates.computed import Computed
from ..gates.gate import Gate
from ..ir.fusion import one_operator
from ..ir.records import Encoder, constants, decode_steps
from ..ir.steps.base import Record, Step, adjoint, leaves, pick_steps
from ..trains.mpo import MPO, make_mpo
from ..trains.state import State
from ..tt import operators
from ..tt.error import Error
from ..tt.scaling import balance
from ..tt.train import Train
from .executable import Executable

_FLOAT_WIDTH = 24  # characters in the longest float


class Program(torch.nn.Module):
    """What `compile` returns. Call it on a `State` or a dense tensor.

    Its constants are buffers, and follow the state's device and precision at each call. Kernels,
    taps and matrices that were given as `nn.Parameter`s are its parameters, and so are those of a
    module that was given as a function.

    Attributes:
        in_layout: The layout that it reads.
        out_layout: The layout of its results.

    Example:
        >>> taps = torch.nn.Parameter(torch.ones(3))
        >>> len(list(qtt.compile(qtt.Convolve("x", taps), qtt.Axis("x", 8)).parameters()))
        1
    """

    in_layout: Layout
    out_layout: Layout
    _graph: nx.MultiDiGraph | None
    _unscheduled: Callable[[], float] | None = None  # the report's first cost, if it is still due
    _circuit: list[Gate] | None = None  # the rewritten gates, which a copy lacks
    _cache: tuple[list[int], Executable] | None = None  # for the tensors with these ids
    _functions: Mapping[str, LazyWeight] = {}  # the weights that are no tensors
    _plan_bytes: Tensor  # so that a state_dict describes its own tensors

    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        if not isinstance(schedule, Schedule):
            raise InputError("make a Program with qtt.compile(circuit, layout)")
        graph = export_graph(schedule.graph)
        layouts = schedule.in_layout, schedule.out_layout
        plan, tensors = _encode(schedule.steps, *layouts, schedule.report(), graph)
        self._adopt(plan | {"held": list(schedule.held)}, tensors, layouts)
        self._circuit, self._graph = schedule.graph.gates(), graph
        self._unscheduled = schedule.unscheduled

    def _write_plan(self, device: torch.device) -> None:
        text = bytearray(json.dumps(self._plan, check_circular=False).encode())
        # Room for the cost that comes later, so that the buffer has one size in all processes.
        text += b" " * (_FLOAT_WIDTH - len(repr(self._plan["report"][4][0])))
        self._buffers["_plan_bytes"] = from_numpy(np.frombuffer(text, np.uint8)).to(device)

    def _adopt(
        self, plan: Record, tensors: Mapping[str, Weight], layouts: Sequence[Layout] = ()
    ) -> None:
        """Become the program that `plan` describes."""
        self._plan, self._cache, self._circuit = plan, None, None
        for name, tensor in tensors.items():
            if isinstance(tensor, LazyWeight):
                self._functions = {**self._functions, name: tensor}
                if isinstance(tensor.function, torch.nn.Module):
                    self.add_module(name, tensor.function)
            elif isinstance(tensor, torch.nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self._buffers[name] = tensor
        self._write_plan(torch.device("cpu"))
        self.in_layout, self.out_layout = layouts or [
            layout_from(plan[k]) for k in ("in_layout", "out_layout")
        ]
        self._graph = self._unscheduled = None

    @property
    def report(self) -> Report:
        """What the compiler did. Print it.

        Example:
            >>> qtt.compile(qtt.Shift("x", 1), qtt.Axis("x", 2**40)).report.max_rank
            2
        """
        gates, stages, rank, state_rank, costs, passes, table = self._full_plan()["report"]
        listed = (tuple(costs), tuple(map(tuple, passes)), tuple(Row(*row) for row in table))
        return Report(gates, stages, rank, state_rank, *listed)

    def _full_plan(self) -> Record:
        """Pricing the gates that were rewritten away means lowering them, so it waits until now."""
        if price := self._unscheduled:
            report = self._plan["report"]
            report[4], self._unscheduled = (price(), report[4][1]), None
            self._write_plan(self._plan_bytes.device)
        return self._plan

    @property
    def graph(self) -> nx.MultiDiGraph:
        """The rewritten circuit, as from `to_graph`. In a copy, nodes keep only their labels.

        Example:
            >>> graph = qtt.compile(qtt.Shift("x", 1) @ qtt.Shift("x", 2), qtt.Axis("x", 8)).graph
            >>> [gate for _, gate in graph.nodes(data="gate") if gate is not None]
            [Shift('x', 3)]
        """
        if self._graph is None:
            self._graph = graph_from(self._plan["graph"])
        return self._graph

    @overload
    def forward(
        self, state: State, tol: float | None = None, max_rank: int | None = None
    ) -> State: ...

    @overload
    def forward(
        self, state: Any, tol: float | None = None, max_rank: int | None = None
    ) -> Tensor: ...

    def forward(self, state: Any, tol: float | None = None, max_rank: int | None = None) -> Any:
        """The circuit applied to `state`. Call the program itself, as for any module.

        Args:
            state: A `State` or a batch, which is reordered if it has another layout; or a dense
                array, which may have leading batch dimensions and is not truncated.
            tol: The relative 2-norm error of the result; by default 1e-10, or 1e-5 in float32.
            max_rank: A cap on the result's ranks.

        Returns:
            A `State` on `out_layout`, or a tensor for a dense array.

        Raises:
            LayoutError: If the input's axes are not those of `in_layout`.

        Example:
            >>> x = qtt.Axis("x", 2**40)
            >>> qtt.compile(qtt.Shift("x", 5), x)(qtt.State.delta(x, 0), tol=1e-8).argmax()
            (5,)
        """
        return _run(self, state, tol, max_rank)

    def to_mpo(self) -> MPO:
        """The whole of a linear program as one operator, for its parameters' present values.

        Returns:
            An `MPO` from `in_layout` to `out_layout`, without gradients.

        Raises:
            QTTError: If the program is not linear.
            LimitError: If the operator's rank would pass `settings.rank_limit`.

        Example:
            >>> qtt.compile(qtt.Cumsum("x"), qtt.Axis("x", 2)).to_mpo().to_dense().tolist()
            [[1.0, 0.0], [1.0, 1.0]]
        """
        with torch.no_grad(), one_host_thread:
            with reading((executable := executable_of(self)).weights):
                whole = one_operator(executable.steps, site_dims(self.in_layout))
            cores = operators.as_operator(
                balance(operators.as_state(whole.cores), whole.exponent), whole.cores
            )
        error = max(whole.error, self._plan["precision"])
        mpo = make_mpo(Train(cores, Error(error)), self.out_layout, self.in_layout)
        return mpo.to(self._plan_bytes.device)

    def adjoint(self) -> Program:
        """The conjugate transpose of a linear program. It shares this one's parameters.

        Returns:
            A program from `out_layout` to `in_layout`.

        Raises:
            QTTError: If the program is not linear.

        Example:
            >>> qtt.compile(qtt.Cumsum("x"), qtt.Axis("x", 4)).adjoint()([1, 1, 1, 1]).tolist()
            [4.0, 3.0, 2.0, 1.0]
        """
        steps = adjoint(executable_of(self).steps)
        parts = (
            self.out_layout,
            self.in_layout,
            with_rows(self.report, steps),
            adjoint_graph(self.graph),
        )
        plan, tensors = _encode(steps, *parts)
        plan["precision"] = self._plan["precision"]
        plan["held"] = [max(self._plan.get("held", [0.0]))] * 2  # the order is now the other
        return restore_program(plan, tensors, self._plan_bytes.device)

    @property
    def _ddp_params_and_buffers_to_ignore(self) -> list[str]:
        """Every process has compiled its own constants, and not all back ends send complex ones."""
        return ["_plan_bytes", *constants(self._buffers)]

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.to` and its kin, but complex tensors stay complex and real ones real."""
        super()._apply(functools.partial(_convert, fn), recurse)  # type: ignore[no-untyped-call]
        self._cache = None
        dtypes = {tensor.dtype.to_real() for tensor in constants(self._buffers).values()}
        precision = max((torch.finfo(d).eps for d in dtypes if d.is_floating_point), default=0)
        if precision > max(self._plan["precision"], 2.0**-52):
            self._plan = {**self._plan, "precision": precision}
            self._write_plan(self._plan_bytes.device)
        return self

    def _save_to_state_dict(self, *args: Any) -> None:
        self._full_plan()
        super()._save_to_state_dict(*args)

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Take on the saved program's stages first, since their ranks may differ from these."""
        saved = state_dict.get(prefix + "_plan_bytes")
        if saved is not None and not saved.is_meta:
            plan, device = json.loads(to_numpy(saved).tobytes()), self._plan_bytes.device
            if layout_from(plan["in_layout"]) != self.in_layout:
                raise LayoutError("load_state_dict: the saved program is for another input layout")
            given = {k[len(prefix) :]: v for k, v in state_dict.items() if k.startswith(prefix)}
            # It has constants of its own, and may have cores for a state that is recorded here.
            held = {*self._buffers, *self._parameters} - constants(self._buffers).keys()
            own = {k: v for k, v in given.items() if k not in held and "." not in k}
            if own.keys() - constants(own) and any(
                isinstance(f, Computed) for f in self._functions.values()
            ):
                raise InputError(
                    "load_state_dict: the saved program has tensors where this one has a function. "
                    "Load them into that function's own parameters."
                )
            for name in constants(self._buffers):
                del self._buffers[name]
            self._adopt(plan, {k: torch.empty_like(v, device=device) for k, v in own.items()})
            self._buffers["_plan_bytes"] = torch.empty_like(saved, device=device)
        self._cache = None
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        self._full_plan()
        # The graph's gates may hold the user's functions, which need not pickle.
        return {**super().__getstate__(), "_graph": None, "_cache": None, "_circuit": None}  # type: ignore[no-untyped-call]

    def extra_repr(self) -> str:
        """The line that `print(program)` shows.

        Example:
            >>> print(qtt.compile(qtt.Shift("x", 1), qtt.Axis("x", 8)))
            Program({'x': 8} -> {'x': 8}, stages=1, max_rank=2)
        """
        sizes = f"{axis_sizes(self.in_layout)} -> {axis_sizes(self.out_layout)}"
        return f"{sizes}, stages={self.report.stages}, max_rank={self.report.max_rank}"


def _convert(fn: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    probe = probe_conversion(fn, tensor)
    dtype = probe.dtype.to_real() if tensor.is_floating_point() else tensor.dtype
    if tensor.is_complex():
        dtype = torch.promote_types(probe.dtype, torch.complex64)
    if dtype != tensor.dtype:
        return to_device(tensor, dtype, probe.device)
    # `fn` may do more than convert, as for `share_memory`, but must not cast.
    real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    if probe.dtype != real.dtype:
        return tensor.to(probe.device)
    return torch.view_as_complex(fn(real)) if tensor.is_complex() else fn(tensor)


def _encode(
    steps: Sequence[Step], before: Layout, after: Layout, report: Report, graph: nx.MultiDiGraph
) -> tuple[Record, dict[str, Tensor]]:
    encoder = Encoder(alone=len(leaves(steps)) == 1)
    plan = {
        "order": encoder.numbers(steps),
        "steps": encoder.records,
        "in_layout": layout_record(before),
        "out_layout": layout_record(after),
        "report": list(vars(report).values()),
        "graph": graph_record(graph),
        "precision": 0.0,
    }
    return plan, encoder.tensors


def program_plan(program: Program) -> Record:
    """All about a program but its tensors, as plain data."""
    return program._full_plan()


def program_tensors(program: Program) -> dict[str, Any]:
    """The tensors and functions that a program's plan names."""
    found = {**program._functions, **program._buffers, **program._parameters}
    del found["_plan_bytes"]
    return found


def program_snapshot(program: Program) -> tuple[Record, dict[str, Tensor]]:
    """The plan and the tensors, with what each function gives now in its place."""
    plan, tensors, names = program_plan(program), program_tensors(program), {}
    unused = itertools.filterfalse(tensors.__contains__, map("weight_{}".format, itertools.count()))
    with torch.no_grad(), reading(executable_of(program).weights):
        for name in [name for name, value in tensors.items() if isinstance(value, LazyWeight)]:
            value = present(tensors[name])
            parts = value.plain() if isinstance(value, Train) else [value]
            names[name] = [name, *itertools.islice(unused, len(parts) - 1)]
            tensors |= zip(names[name], parts)
    steps = [
        step | {"sources": [new for old in step["sources"] for new in names.get(old, [old])]}
        if "sources" in step
        else step
        for step in plan["steps"]
    ]
    return plan | {"steps": steps}, tensors


def program_circuit(program: Program) -> list[Gate] | None:
    """The gates that the program was compiled from, unless it is a copy or has been loaded."""
    return program._circuit


def restore_program(plan: Record, tensors: Mapping[str, Tensor], device: torch.device) -> Program:
    """From `program_plan` and `program_tensors`."""
    program = Program.__new__(Program)
    torch.nn.Module.__init__(program)
    program._adopt(plan, tensors)
    program._plan_bytes = program._plan_bytes.to(device)
    return program


@full_precision  # around both, so that torch.compile traces neither
def _run(program: Program, state: Any, tol: Any, max_rank: Any) -> Any:
    return executable_of(program).run(state, tol, max_rank)


def executable_of(program: Program) -> Executable:
    """The program's steps, which are decoded again only when one of its tensors is replaced."""
    ids = [*map(id, program._buffers.values()), *map(id, program._parameters.values())]
    if (cache := program._cache) is None or cache[0] != ids:
        plan, tensors = program._plan, program_tensors(program)
        traced = not has_values(program._plan_bytes.data)
        # Broadcasting a model's buffers writes to them, which would void an earlier call's graph.
        tensors |= {name: t if traced else t.data for name, t in constants(tensors).items()}
        steps = pick_steps(decode_steps(plan["steps"], tensors), plan["order"])
        held = HeldErrors(*plan.get("held", ()))
        found = Executable(steps, program.in_layout, program.out_layout, plan["precision"], held)
        if traced:  # its fake tensors must not outlive the trace
            return found
        cache = program._cache = ids, found
    return cache[1]
