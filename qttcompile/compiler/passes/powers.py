"""Takes powers of gates by squaring, where gates merge, and writes short ones out."""

import math

from ...axes.axis import Axes
from ...common.settings import check_limit
from ...gates.gate import Circuit, Gate, Power
from ...ir.graph import Graph
from .merge import merge, merge_pair

_WRITTEN_OUT = 4  # powers up to this are unrolled, so that their gates can merge with neighbours


def powers(graph: Graph[Gate]) -> Graph[Gate]:
    """Replace each power by one gate, or by a few copies, where that is possible."""
    if not any(isinstance(gate, Power) for gate in graph.gates()):
        return graph
    gates: list[Gate] = []
    error = graph.error
    for node in map(graph.__getitem__, graph.numbers()):
        if not isinstance(node.gate, Power):
            gates.append(node.gate)
            continue
        count, once = node.gate.count, merge(powers(Graph(node.before, node.gate.body)))
        body, own = once.gates(), 0.0
        if len(body) == 1 and (whole := _by_squaring(body[0], count, node.before)):
            gates, own = gates + whole.gates(), whole.error
        elif body:
            gates += body * count if count <= _WRITTEN_OUT else [Power(Circuit(*body), count)]
        # Every repeat makes the same error, so the errors add linearly.
        error = min(math.hypot(error, own + once.error * min(count, 2**100)), 1.0)
    return Graph(graph.axes, gates, error)


def _by_squaring(gate: Gate, count: int, axes: Axes) -> Graph[Gate] | None:
    factors, square, error = [], [gate], 0.0
    while True:
        factors += square * (count & 1)
        if not (count := count >> 1) or not square:
            return merge(Graph(axes, factors, error))
        if not (found := merge_pair(square[0], square[0], axes)):
            return None
        square, error = found[0], error + found[1] * min(count, 2**100)


def write_out(gates: list[Gate]) -> list[Gate]:
    """`gates` with every power replaced by copies."""
    found: list[Gate] = []
    for gate in gates:
        body, count = (write_out(gate.body), gate.count) if isinstance(gate, Power) else ([gate], 1)
        check_limit("gate_limit", len(found) + len(body) * count, "the circuit has {} gates")
        found += body * count if body else []
    return found
