"""From a circuit to steps: the passes, in their order."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch

from ..axes.axis import Axis
from ..axes.layout import Layout, named_axes, site_dims
from ..backend.threads import one_host_thread
from ..common.errors import LimitError
from ..common.progress import progress
from ..gates.gate import Circuit, Gate
from ..gates.hooks import Lowering
from ..gates.relabel import Reorder
from ..ir.graph import Graph
from ..ir.route import route
from ..ir.steps.apply import Apply, inexact_identity
from ..ir.steps.base import Lowered, Step, leaves
from ..ir.steps.move import Move
from ..ir.steps.oversized import overflow
from ..tt.operators import identity
from .cost import Model
from .held import HeldErrors, held_errors
from .passes.filters import filters
from .passes.fuse import Fuser
from .passes.hoist import hoist
from .passes.layers import layers
from .passes.layouts import REGION, input_layouts, lower_gate
from .passes.merge import merge
from .passes.powers import powers, write_out
from .report import Report, count_gates, make_report
from .unscheduled import Unscheduled

REWRITES: list[Callable[[Graph[Gate]], Graph[Gate]]] = [powers, merge, filters, layers, hoist]
# Layers only prepare for fusion, which seldom pays in one run. A filter takes about four to repay.
_RUNS_TO_PAY: dict[object, int] = {layers: 2, filters: 4}
Notes = list[tuple[str, str]]  # for the report: what each pass did


@dataclass
class Schedule:
    """What compiling gives. The report is made only if it is asked for."""

    steps: list[Step]
    in_layout: Layout
    out_layout: Layout
    graph: Graph[Gate]
    report: Callable[[], Report]
    # The cost of the gates as written, if they have changed.
    unscheduled: Callable[[], float] | None
    held: HeldErrors


@contextmanager
def compiling() -> Iterator[None]:
    """One thread and no autograd. What is compiled under inference mode can still be trained."""
    with torch.inference_mode(False), torch.no_grad(), one_host_thread, np.errstate(under="ignore"):
        yield


class Scheduler:
    """One compilation's options, and what it has already lowered."""

    def __init__(
        self, optimize: bool, model: Model, state_rank: int, rank_limit: int, runs: int
    ) -> None:
        self.model = model
        self.optimize, self.state_rank, self.limit = optimize, state_rank, rank_limit
        self.rewrites = [each for each in REWRITES if runs >= _RUNS_TO_PAY.get(each, 1)]
        self.fuser = Fuser(model, state_rank, rank_limit, runs, always=not optimize)
        self.known: dict[tuple[Gate, Layout, int], Lowered] = {}

    def schedule(
        self, gates: list[Gate], start: Layout | Sequence[Axis], end: Layout | None
    ) -> Schedule:
        """Schedule flattened gates. Given axes for `start`, the input's layout is chosen too."""
        layout = start if isinstance(start, Layout) else Layout.interleaved(*start)
        graph, notes = self._rewrite(gates, layout)
        if not isinstance(start, Layout):
            names = input_layouts(graph.gates(), layout, self.limit)
            if len(names) > 1:
                layout = min(names, key=lambda option: self._price(graph, option, end))
            notes.append(("input layout", f"{names[layout]:.30} order, the best of {len(names)}"))
        steps, out = self._lower_graph(graph, layout, self.limit, end)
        if reason := overflow(steps, self.limit):
            cure = ". Try another layout, or raise compile's rank_limit."
            raise LimitError(reason + cure * (not reason.endswith(".")))
        staged = self.fuser.fuse(steps) if self.optimize else steps

        def report() -> Report:
            moves = sum(isinstance(step, Move) for step in leaves(steps))
            relabels = {key[0] for key, (found, _) in self.known.items() if not found}
            free = sum(gate in relabels for gate in graph.gates()) if relabels else 0
            said = [*notes, ("layouts", f"{free} gates only relabel; {moves} reorderings")]
            costs = (
                self.model.steps(steps, self.state_rank),
                self.model.steps(staged, self.state_rank),
            )
            return make_report(count_gates(gates), steps, staged, said, costs, self.state_rank)

        def unscheduled() -> float:
            with compiling():
                written, last = Unscheduled(self.known, self.limit).lower(
                    Circuit(*gates), layout, 0
                )
                written += route(last, end, self.limit) if end else []
                return self.model.steps(written, self.state_rank)

        rewritten = self.optimize and count_gates(graph.gates()) != count_gates(gates)
        before = unscheduled if rewritten else None
        return Schedule(staged, layout, out, graph, report, before, held_errors(gates))

    def _rewrite(self, gates: list[Gate], layout: Layout) -> tuple[Graph[Gate], Notes]:
        if not self.optimize:
            return Graph(named_axes(layout), write_out(gates)), []
        graph, notes = Graph(named_axes(layout), gates), []
        for rewrite in self.rewrites:
            before, graph = graph, rewrite(graph)
            note = "no change"
            if graph is not before:
                old, new = (count_gates(g.gates()) for g in (before, graph))
                note = f"{old:,} gates to {new:,}" if old != new else "rearranged"
            notes.append((rewrite.__name__, note))
        return graph, notes

    def _price(self, graph: Graph[Gate], layout: Layout, end: Layout | None) -> float:
        steps = self._lower_graph(graph, layout, self.limit, end)[0]
        return math.inf if overflow(steps, self.limit) else self.model.steps(steps, self.state_rank)

    def _lower_part(self, circuit: Gate, layout: Layout, limit: int) -> Lowered:
        graph, _ = self._rewrite(circuit._flatten_(named_axes(layout))[0], layout)
        return self._lower_graph(graph, layout, limit, look_ahead=False)

    def _lower_graph(
        self,
        graph: Graph[Gate],
        layout: Layout,
        limit: int,
        end: Layout | None = None,
        look_ahead: bool = True,
    ) -> Lowered:
        context, gates = Lowering(limit, self._lower_part), graph.gates()
        steps = inexact_identity(site_dims(layout), graph.error)
        for k, gate in enumerate(progress(gates, "compiling"), 1):
            if not (known := self.known.get((gate, layout, limit))):
                later = gates[k : k + REGION] if look_ahead and self.optimize else []
                found, after = lower_gate(gate, layout, context, self.model, self.state_rank, later)
                if overflow(found, limit):
                    return found, layout
                if not self.optimize:
                    idle = Apply(identity(site_dims(after)), gates=(gate._label_(),))
                    found = self.fuser.fuse(found or [idle])
                known = self.known[gate, layout, limit] = found, after
            found, layout = known
            steps += found
        if end is not None:
            found, layout = lower_gate(Reorder(end), layout, context, self.model, self.state_rank)
            steps += found
        return steps, layout
