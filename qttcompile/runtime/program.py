"""A compiled circuit, as a torch module."""

from __future__ import annotations

import functools
import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Self, overload

import numpy as np
import torch
from torch import Tensor

from ..axes.layout import Layout, axis_sizes, site_dims
from ..axes.record import layout_from, layout_record
from ..backend.arrays import from_numpy, to_numpy
from ..backend.inputs import as_tensor
from ..backend.precision import full_precision
from ..backend.threads import one_host_thread
from ..common.errors import InputError, LayoutError
from ..compiler.graph import Graph, graph_from, graph_record, mirrored
from ..compiler.report import Report, Row, rows
from ..compiler.schedule import Schedule
from ..ir.route import check_same_array, route
from ..ir.steps import Step, adjoint, from_route, leaves
from ..trains.mpo import MPO, make_mpo
from ..trains.state import State, checked_state
from ..trains.train import cores_of
from ..tt import operators
from ..tt.budget import Approximation, Truncation
from ..tt.cores import fit_sites
from ..tt.scaling import balance
from ..tt.site_order import from_sites, to_sites
from .dense import execute_dense
from .execute import execute
from .matrix import one_operator
from .plan import Encoder, Record, constants, decoded


class Program(torch.nn.Module):
    """What `compile` returns. Call it on a `State` or a dense tensor.

    Its constants are buffers, and follow the state's device and precision at each call. Kernels,
    taps and matrices that were given as `nn.Parameter`s are its parameters.
    """

    in_layout: Layout
    out_layout: Layout
    report: Report
    _plan_bytes: Tensor  # so that a state_dict describes its own tensors

    def __init__(self, schedule: Schedule) -> None:
        super().__init__()
        if not isinstance(schedule, Schedule):
            raise InputError("make a Program with qtt.compile(circuit, layout)")
        encoder = Encoder(alone=len(leaves(schedule.steps)) == 1)
        plan = {
            "order": encoder.numbers(schedule.steps),
            "steps": encoder.records,
            "in_layout": layout_record(schedule.in_layout),
            "out_layout": layout_record(schedule.out_layout),
            "report": list(vars(schedule.report).values()),
            "graph": graph_record(schedule.graph),
            "precision": 0.0,
        }
        self._hold(plan, encoder.tensors)
        self.in_layout, self.out_layout = schedule.in_layout, schedule.out_layout
        self.report, self._graph = schedule.report, schedule.graph

    def _hold(self, plan: Record, tensors: Mapping[str, Tensor]) -> None:
        self._plan = plan
        for name, tensor in tensors.items():
            if isinstance(tensor, torch.nn.Parameter):
                self.register_parameter(name, tensor)
            else:
                self._buffers[name] = tensor
        self._write_plan(torch.device("cpu"))

    def _write_plan(self, device: torch.device) -> None:
        text = bytearray(json.dumps(self._plan, check_circular=False).encode())
        self._buffers["_plan_bytes"] = from_numpy(np.frombuffer(text, np.uint8)).to(device)

    def _adopt(self, plan: Record, tensors: Mapping[str, Tensor]) -> None:
        """Become the program that `plan` describes."""
        self._hold(plan, tensors)
        self.in_layout, self.out_layout = (
            layout_from(plan[k]) for k in ("in_layout", "out_layout")
        )
        gates, stages, rank, state_rank, costs, passes, table = plan["report"]
        listed = (tuple(costs), tuple(map(tuple, passes)), tuple(Row(*row) for row in table))
        self.report, self._graph = Report(gates, stages, rank, state_rank, *listed), None

    @classmethod
    def _restored(cls, plan: Record, tensors: Mapping[str, Tensor]) -> Program:
        """From another program's `_plan` and `_tensors()`."""
        program = cls.__new__(cls)
        torch.nn.Module.__init__(program)
        program._adopt(plan, tensors)
        return program

    def _tensors(self) -> dict[str, Any]:
        """The tensors that `_plan` names."""
        found = {**self._buffers, **self._parameters}
        del found["_plan_bytes"]
        return found

    def _move_constants(self, device: torch.device) -> None:
        """Unlike `.to`, leave the user's own weights where they are."""
        with torch.inference_mode(False):
            self._buffers.update({k: v.to(device) for k, v in constants(self._buffers).items()})

    def _steps(self) -> list[Step]:
        found = decoded(self._plan["steps"], self._tensors().__getitem__)
        return [found[k] for k in self._plan["order"]]

    @property
    def graph(self) -> Graph:
        """The rewritten circuit, as from `to_graph`. In a copy, nodes keep only their labels."""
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

    @full_precision
    def forward(self, state: Any, tol: float | None = None, max_rank: int | None = None) -> Any:
        """The circuit applied to `state`, within a relative 2-norm error of `tol`.

        A state in another layout is reordered first. A dense array, which may have leading batch
        dimensions, gives a dense tensor and is not truncated.
        """
        if not isinstance(state, State):
            return self._on_dense(state, tol, max_rank)
        goal = Truncation.of(tol, max_rank, state.dtype)
        steps = self._steps()
        if state.layout != self.in_layout:
            check_same_array(state.layout, self.in_layout, "program")
            steps = from_route(route(state.layout, self.in_layout)) + steps
        result = execute(steps, cores_of(state), goal)
        result.cores = fit_sites(result.cores, site_dims(self.out_layout))
        self._note_precision(result)
        return checked_state(result, self.out_layout, goal, "program")

    def _on_dense(self, array: Any, tol: Any, max_rank: Any) -> Tensor:
        remote = isinstance(array, Tensor) and not array.is_cpu  # checking it would wait for it
        tensor = as_tensor(array, "program: the input", finite=not remote)
        shape, notes = self.in_layout.shape, Approximation([tensor])
        if tensor.ndim < len(shape) or tensor.shape[tensor.ndim - len(shape) :] != shape:
            raise LayoutError(
                f"program: expected an array of shape {shape}, after any batch dimensions, "
                f"got {tuple(tensor.shape)}"
            )
        self._note_precision(notes)
        notes.judged(Truncation.of(tol, max_rank, tensor.dtype), "program")
        vector = execute_dense(self._steps(), to_sites(tensor, self.in_layout).clone())
        return from_sites(vector, self.out_layout)

    def _note_precision(self, result: Approximation) -> None:
        if self._plan["precision"] > torch.finfo(result.cores[0].dtype).eps:
            cause = "the program's constants were cast to a lower precision. Compile it again"
            result.add_noise(self._plan["precision"], cause)

    def to_mpo(self) -> MPO:
        """The whole of a linear program as one operator, for its parameters' present values."""
        with torch.no_grad(), one_host_thread:
            whole = one_operator(self._steps(), site_dims(self.in_layout))
            cores = operators.as_operator(
                balance(operators.as_state(whole.cores), whole.exponent), whole.cores
            )
        mpo = make_mpo(
            [core.to(self._plan_bytes.device) for core in cores], self.out_layout, self.in_layout
        )
        mpo._error = max(whole.slack, self._plan["precision"])
        return mpo

    def adjoint(self) -> Program:
        """The conjugate transpose of a linear program. It shares this one's parameters."""
        steps = adjoint(self._steps())
        report = replace(self.report, _rows=tuple(rows(steps)))
        program = Program(
            Schedule(steps, self.out_layout, self.in_layout, mirrored(self.graph), report)
        )
        program._plan["precision"] = self._plan["precision"]
        program._write_plan(self._plan_bytes.device)
        return program

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """`.to` and its kin, but complex tensors stay complex and real ones real."""
        super()._apply(functools.partial(_converted, fn), recurse)  # type: ignore[no-untyped-call]
        dtypes = {tensor.dtype for tensor in constants(self._buffers).values()} - {torch.int64}
        precision = max((torch.finfo(dtype).eps for dtype in dtypes), default=0)
        if precision > max(self._plan["precision"], 2.0**-52):
            self._plan = {**self._plan, "precision": precision}
            self._write_plan(self._plan_bytes.device)
        return self

    def _load_from_state_dict(
        self, state_dict: Any, prefix: str, *args: Any, **kwargs: Any
    ) -> None:
        """Take on the saved program's stages first, since their ranks may differ from these."""
        saved = state_dict.get(prefix + "_plan_bytes")
        if saved is not None and not saved.is_meta:
            plan, device = json.loads(to_numpy(saved).tobytes()), self._plan_bytes.device
            if layout_from(plan["in_layout"]) != self.in_layout:
                raise LayoutError("load_state_dict: the saved program is for another input layout")
            for name in constants(self._buffers):
                del self._buffers[name]
            own = constants(
                {k[len(prefix) :]: v for k, v in state_dict.items() if k.startswith(prefix)}
            )
            self._adopt(plan, {k: torch.empty_like(v, device=device) for k, v in own.items()})
            self._buffers["_plan_bytes"] = torch.empty_like(saved, device=device)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def __getstate__(self) -> dict[str, Any]:
        # The graph's gates may hold the user's functions, which need not pickle.
        return {**super().__getstate__(), "_graph": None}  # type: ignore[no-untyped-call]

    def extra_repr(self) -> str:
        """The line that `print(program)` shows."""
        sizes = f"{axis_sizes(self.in_layout)} -> {axis_sizes(self.out_layout)}"
        return f"{sizes}, stages={self.report.stages}, max_rank={self.report.max_rank}"


def _converted(fn: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    numeric = tensor.is_floating_point() or tensor.is_complex()
    empty = tensor.new_empty(0, dtype=tensor.dtype.to_real() if numeric else tensor.dtype)
    probe = fn(empty)
    if probe.dtype == empty.dtype and not tensor.is_complex():
        return fn(tensor)
    dtype = probe.dtype.to_real() if numeric else tensor.dtype
    if tensor.is_complex():
        dtype = torch.promote_types(dtype, torch.complex64)
    return tensor.to(probe.device, dtype)
