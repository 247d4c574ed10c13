"""The compiler's view of a circuit: gates as nodes, digits as wires."""

from collections.abc import Iterable, Sequence
from typing import Any, TypeAlias

import networkx as nx

from ..axes.axis import Axes, Axis, Digit
from ..axes.layout import Layout, as_layout, named_axes
from ..gates.gate import Gate, as_gate

Graph: TypeAlias = nx.MultiDiGraph
Wires = dict[Digit, int]  # the node that each digit last left


def to_graph(circuit: Gate, layout: Layout | Axis) -> Graph:
    """The circuit as a `networkx.MultiDiGraph` whose edges are keyed by digit.

    Nodes are numbered in order and have a `kind` ("input", "gate", "fork", "join" or "output"), a
    `label`, and a `gate` or None. A sum of gates runs in branches from a fork to a join.
    """
    axes = named_axes(as_layout(layout, "to_graph"))
    return wired(as_gate(circuit, "to_graph: circuit")._flat(axes)[0], axes)


def wired(gates: Iterable[Gate], axes: Axes) -> Graph:
    """The graph of flattened `gates` on an array with `axes`."""
    graph = Graph(axes=axes, order=[])
    wires = dict.fromkeys([d for axis in axes.values() for d in axis], _node(graph, "input"))
    for gate in gates:
        node, axes = _add(graph, gate, axes, wires)
        graph.graph["order"].append(node)
    _connect(graph, wires, list(wires), _node(graph, "output"))
    return graph


def gates_of(graph: Graph) -> list[Gate]:
    """The gates in order; a sum is one of them."""
    return [graph.nodes[node]["gate"] for node in graph.graph["order"]]


def rewired(graph: Graph, gates: Sequence[Gate]) -> Graph:
    """The graph of `gates` on the same input; `graph` itself if they are its own."""
    own = gates_of(graph)
    same = len(own) == len(gates) and all(a is b for a, b in zip(own, gates))
    return graph if same else wired(gates, graph.graph["axes"])


def _node(graph: Graph, kind: str, gate: Gate | None = None) -> int:
    node = len(graph)
    graph.add_node(node, kind=kind, gate=gate, label=kind if gate is None else gate._label())
    return node


def _connect(graph: Graph, wires: Wires, digits: Iterable[Digit], node: int) -> None:
    for digit in digits:
        graph.add_edge(wires.pop(digit), node, digit, digit=digit)


def _wire(graph: Graph, start: int, end: int, digit: Digit) -> None:
    # Two branches that both leave a digit alone give the same wire twice.
    graph.add_edge(start, end, None if graph.has_edge(start, end, digit) else digit, digit=digit)


def _add(graph: Graph, gate: Gate, axes: Axes, wires: Wires) -> tuple[int, Axes]:
    after = gate._out(axes)
    taken, given = gate._wires(axes), gate._wires(after)
    branches = gate._branches()
    node = _node(graph, "fork") if branches else _node(graph, "gate", gate)
    _connect(graph, wires, taken, node)
    if branches:
        ends = []
        for branch in branches:
            own, here = dict.fromkeys(taken, node), axes
            for part in branch._flat(axes)[0]:
                here = _add(graph, part, here, own)[1]
            ends.append(own)
        node = _node(graph, "join", gate)
        for own in ends:
            for digit, last in own.items():
                _wire(graph, last, node, digit)
    graph.nodes[node].update(before=axes, after=after)
    wires.update(dict.fromkeys(given, node))
    return node, after


def graph_record(graph: Graph) -> dict[str, Any]:
    """JSON for the graph's shape and labels."""
    nodes = [[data["kind"], data["label"]] for data in graph.nodes.values()]
    edges = [
        [a, b, [list(data["digit"]) for data in keyed.values()]]
        for a, after in graph.adjacency()
        for b, keyed in after.items()
    ]
    return {"nodes": nodes, "edges": edges}


def graph_from(record: dict[str, Any]) -> Graph:
    """The inverse of `graph_record`."""
    graph = Graph()
    for node, (kind, label) in enumerate(record["nodes"]):
        graph.add_node(node, kind=kind, gate=None, label=label)
    for a, b, digits in record["edges"]:
        for digit in digits:
            _wire(graph, a, b, Digit(*digit))
    return graph


def mirrored(graph: Graph) -> Graph:
    """The graph of the adjoint."""
    record, last = graph_record(graph), len(graph) - 1
    turned = {"input": "output", "output": "input", "fork": "join", "join": "fork"}
    nodes = [[turned.get(k, k), turned.get(k, f"{label}†")] for k, label in record["nodes"][::-1]]
    edges = [[last - b, last - a, digits] for a, b, digits in record["edges"]]
    return graph_from({"nodes": nodes, "edges": edges})
