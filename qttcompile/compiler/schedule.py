"""From a circuit to steps: the passes, in their order."""

from collections.abc import Sequence
from dataclasses import dataclass

from ..axes.axis import Axis
from ..axes.layout import Layout, named_axes, site_dims
from ..common.errors import LimitError
from ..common.progress import progress
from ..gates.gate import Gate
from ..gates.relabel import Reorder
from ..ir.steps import Apply, Lowered, Move, Step, leaves
from ..tt.operators import identity
from .cost import cost, stage_cost
from .graph import Graph, gates_of, wired
from .passes.fuse import Fuser
from .passes.hoist import hoist
from .passes.layouts import input_layouts, lowered
from .passes.merge import merge
from .passes.powers import powers, written_out
from .report import Report, count_gates, reported

_REWRITES = (("powers", powers), ("merge", merge), ("hoist", hoist))


@dataclass
class Schedule:
    """What compiling gives."""

    steps: list[Step]
    in_layout: Layout
    out_layout: Layout
    graph: Graph
    report: Report


class Scheduler:
    """One compilation's options, and what it has already lowered."""

    def __init__(self, optimize: bool, state_rank: int) -> None:
        self.optimize, self.state_rank = optimize, state_rank
        self.fuser = Fuser(state_rank, always=not optimize)
        self.known: dict[tuple[Gate, Layout], Lowered] = {}

    def schedule(
        self, gates: list[Gate], start: Layout | Sequence[Axis], end: Layout | None
    ) -> Schedule:
        """Schedule flattened gates. Given axes for `start`, the input's layout is chosen too."""
        layout = start if isinstance(start, Layout) else Layout.interleaved(*start)
        graph, notes = self._rewritten(gates, layout)
        rewritten = gates_of(graph)
        if not isinstance(start, Layout) and len(start) > 1:
            layout = self._best_input(rewritten, layout, end)
        steps, out = self._ending(rewritten, layout, end)
        staged = self.fuser.fused(steps) if self.optimize else steps
        moves = sum(isinstance(step, Move) for step in leaves(steps))
        relabels = {gate for (gate, _), (found, _) in self.known.items() if not found}
        free = sum(gate in relabels for gate in rewritten) if relabels else 0
        notes.append(("layouts", f"{free} gates only relabel; {moves} reorderings"))
        naive = cost(steps, self.state_rank)
        costs = naive, naive if staged == steps else cost(staged, self.state_rank)
        if (removed := count_gates(gates) - count_gates(rewritten)) > 0:
            # Gates that the rewrites removed were never lowered; each is priced as a shift.
            shift = stage_cost([(2, d, d, 2) for d in site_dims(layout)], self.state_rank)
            costs = naive + min(removed, 2**100) * shift, costs[1]
        report = reported(count_gates(gates), steps, staged, notes, costs, self.state_rank)
        return Schedule(staged, layout, out, graph, report)

    def _rewritten(self, gates: list[Gate], layout: Layout) -> tuple[Graph, list[tuple[str, str]]]:
        if not self.optimize:
            return wired(written_out(gates, named_axes(layout)), named_axes(layout)), []
        graph, notes = wired(gates, named_axes(layout)), []
        for name, rewrite in _REWRITES:
            before, graph = graph, rewrite(graph)
            counts = [count_gates(gates_of(g)) for g in (before, graph)]
            changed = (
                f"{counts[0]:,} gates to {counts[1]:,}" if counts[0] != counts[1] else "rearranged"
            )
            notes.append((name, "no change" if graph is before else changed))
        return graph, notes

    def _best_input(self, gates: list[Gate], start: Layout, end: Layout | None) -> Layout:
        prices = {}
        for layout in input_layouts(gates, start):
            try:
                prices[layout] = cost(self._ending(gates, layout, end)[0], self.state_rank)
            except LimitError:
                continue
        return min(prices, key=prices.__getitem__, default=start)

    def _ending(self, gates: list[Gate], layout: Layout, end: Layout | None) -> Lowered:
        steps, layout = self._in_turn(gates, layout)
        if end is None:
            return steps, layout
        moves = lowered(Reorder(end), layout, self.lower, self.state_rank)[0]
        return steps + moves, end

    def lower(self, circuit: Gate, layout: Layout) -> Lowered:
        """The steps of a part of some gate."""
        graph, _ = self._rewritten(circuit._flat(named_axes(layout))[0], layout)
        return self._in_turn(gates_of(graph), layout)

    def _in_turn(self, gates: list[Gate], layout: Layout) -> Lowered:
        steps: list[Step] = []
        for gate in progress(gates, "compiling"):
            if not (known := self.known.get((gate, layout))):
                found, end = lowered(gate, layout, self.lower, self.state_rank)
                if not self.optimize:
                    found = self.fuser.fused(
                        found or [Apply(identity(site_dims(end)), gates=(gate._label(),))]
                    )
                known = self.known[gate, layout] = found, end
            found, layout = known
            steps += found
        return steps, layout
