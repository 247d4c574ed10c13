"""The graph that users see, with an edge for every digit and with the branches of sums."""

from typing import Any

import networkx as nx

from ..axes.axis import Axes, Axis, Digit
from ..axes.layout import Layout, as_layout, named_axes
from ..gates.gate import Gate, as_gate
from ..ir.graph import Graph

Wires = dict[Digit, int]  # the node that each digit last left


def to_graph(circuit: Gate, layout: Layout | Axis) -> nx.MultiDiGraph:
    """The circuit as a `networkx.MultiDiGraph` whose edges are keyed by digit.

    Args:
        circuit: A circuit or a lone gate.
        layout: The input's layout.

    Returns:
        A graph whose nodes are numbered in order. Each has a `kind` ("input", "gate", "fork",
        "join" or "output"), a `label`, and a `gate` or None. A sum of gates runs in branches from a
        fork to a join.

    Raises:
        LayoutError: If a gate does not fit the axes that reach it.

    Example:
        >>> graph = qtt.to_graph(qtt.Flip("x"), qtt.Axis("x", 2))
        >>> [kind for _, kind in graph.nodes(data="kind")]
        ['input', 'gate', 'output']
    """
    axes = named_axes(as_layout(layout, "to_graph"))
    return export_graph(Graph(axes, as_gate(circuit, "to_graph: circuit")._flatten_(axes)[0]))


def export_graph(source: Graph[Gate]) -> nx.MultiDiGraph:
    """The compiler's graph in the form that `to_graph` gives."""
    graph, axes = nx.MultiDiGraph(), source.axes
    wires = dict.fromkeys([d for axis in axes.values() for d in axis], _node(graph, "input"))
    for gate in source.gates():
        axes = _add(graph, gate, axes, wires)
    _connect(graph, wires, _node(graph, "output"))
    return graph


def _node(graph: nx.MultiDiGraph, kind: str, gate: Gate | None = None) -> int:
    node = len(graph)
    graph.add_node(node, kind=kind, gate=gate, label=kind if gate is None else gate._label_())
    return node


def _connect(graph: nx.MultiDiGraph, wires: Wires, node: int) -> None:
    for digit, last in wires.items():
        _wire(graph, last, node, digit)


def _wire(graph: nx.MultiDiGraph, start: int, end: int, digit: Digit) -> None:
    # Two branches that both leave a digit alone give the same wire twice.
    graph.add_edge(start, end, None if graph.has_edge(start, end, digit) else digit, digit=digit)


def _add(graph: nx.MultiDiGraph, gate: Gate, axes: Axes, wires: Wires) -> Axes:
    after = gate._out_axes_(axes)
    taken, given = map(gate._support_().digits, (axes, after))
    branches = gate._branches_()
    node = _node(graph, "fork") if branches else _node(graph, "gate", gate)
    _connect(graph, {digit: wires.pop(digit) for digit in taken}, node)
    if branches:
        ends = []
        for branch in branches:
            own, here = dict.fromkeys(taken, node), axes
            for part in branch._flatten_(axes)[0]:
                here = _add(graph, part, here, own)
            ends.append(own)
        node = _node(graph, "join", gate)
        for own in ends:
            _connect(graph, own, node)
    wires.update(dict.fromkeys(given, node))
    return after


def graph_record(graph: nx.MultiDiGraph) -> dict[str, Any]:
    """JSON for the graph's shape and labels."""
    nodes = [[data["kind"], data["label"]] for data in graph.nodes.values()]
    edges = [
        [a, b, [list(data["digit"]) for data in keyed.values()]]
        for a, after in graph.adjacency()
        for b, keyed in after.items()
    ]
    return {"nodes": nodes, "edges": edges}


def graph_from(record: dict[str, Any]) -> nx.MultiDiGraph:
    """The inverse of `graph_record`."""
    graph = nx.MultiDiGraph()
    for node, (kind, label) in enumerate(record["nodes"]):
        graph.add_node(node, kind=kind, gate=None, label=label)
    for a, b, digits in record["edges"]:
        for digit in digits:
            _wire(graph, a, b, Digit(*digit))
    return graph


def adjoint_graph(graph: nx.MultiDiGraph) -> nx.MultiDiGraph:
    """The graph of the adjoint."""
    record, last = graph_record(graph), len(graph) - 1
    turned = {"input": "output", "output": "input", "fork": "join", "join": "fork"}
    nodes = [[turned.get(k, k), turned.get(k, f"{label}†")] for k, label in record["nodes"][::-1]]
    edges = [[last - b, last - a, digits] for a, b, digits in record["edges"]]
    return graph_from({"nodes": nodes, "edges": edges})
