"""Takes powers of gates by squaring, where gates merge, and writes short ones out."""

from ...axes.axis import Axes
from ...common.settings import check_limit
from ...gates.gate import Circuit, Gate, Power
from ..graph import Graph, gates_of, rewired, wired
from .merge import merge_pair, merged

_ROUNDED = 256  # past this power, squaring a gate that rounds loses too much unseen
_WRITTEN_OUT = 4  # so that their gates can meet their neighbours


def powers(graph: Graph) -> Graph:
    """Replace each power by one gate, or by a few copies, where that is possible."""
    gates: list[Gate] = []
    for node in (graph.nodes[k] for k in graph.graph["order"]):
        if not (repeats := node["gate"]._repeats()):
            gates.append(node["gate"])
            continue
        axes, count = node["before"], repeats[1]
        body = merged(gates_of(powers(wired(repeats[0], axes))), axes)
        safe = len(body) == 1 and (count <= _ROUNDED or not body[0]._rounds)
        whole = _by_squaring(body[0], count, axes) if safe else None
        if whole is not None:
            gates += whole
        elif body:
            gates += body * count if count <= _WRITTEN_OUT else [Power(Circuit(*body), count)]
    return rewired(graph, gates)


def _by_squaring(gate: Gate, count: int, axes: Axes) -> list[Gate] | None:
    factors = []
    while True:
        factors += [gate] * (count & 1)
        if not (count := count >> 1):
            return merged(factors, axes)
        square = merge_pair(gate, gate, axes)
        if not square:
            return None if square is None else merged(factors, axes)
        (gate,) = square


def written_out(gates: list[Gate], axes: Axes) -> list[Gate]:
    """`gates` with every power replaced by copies."""
    found: list[Gate] = []
    for gate in gates:
        body, count = [gate], 1
        if repeats := gate._repeats():
            body, count = written_out(repeats[0], axes), repeats[1]
        check_limit("gate_limit", len(found) + len(body) * count, "the circuit has {} gates")
        found += body * count if body else []
        axes = gate._out(axes)
    return found
