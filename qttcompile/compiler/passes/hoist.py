"""Moves slices and sums earlier, so that other gates work on fewer sites."""

import math

import networkx as nx

from ...axes.axis import Axes
from ..graph import Graph, rewired


def hoist(graph: Graph) -> Graph:
    """Run the gates that shrink the array, and what they depend on, before all others."""
    nodes, order = graph.nodes, graph.graph["order"]
    shrinking = [k for k in order if _shrinks(nodes[k]["before"], nodes[k]["after"])]
    if not shrinking:
        return graph
    # Whole axes, not digits: a gate that names a digit needs its axis to be split as it was.
    needs, last = nx.DiGraph(), dict[str, int]()  # "" is for the last gate that nothing may pass
    for k in order:
        touched = nodes[k]["gate"]._names() or {"", *last}
        needs.add_edges_from((k, last[name]) for name in ("", *touched) if name in last)
        last.update(dict.fromkeys(touched, k))
    needs.add_edges_from((-1, k) for k in shrinking)
    first = nx.descendants(needs, -1)
    return rewired(graph, [nodes[k]["gate"] for k in sorted(order, key=lambda k: k not in first)])


def _shrinks(before: Axes, after: Axes) -> bool:
    sizes = [math.prod(axis.size for axis in axes.values()) for axes in (before, after)]
    return len(after) < len(before) or sizes[1] < sizes[0]
