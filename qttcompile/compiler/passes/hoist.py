"""Moves slices and sums earlier, so that other gates work on fewer sites."""

import math

from ...gates.gate import Gate
from ...ir.graph import Graph, Node


def hoist(graph: Graph[Gate]) -> Graph[Gate]:
    """Run the gates that shrink the array, and what they depend on, before all others."""
    first: set[int] = set()
    for number in reversed(graph.numbers()):
        if _shrinks(graph[number]) or not first.isdisjoint(graph.dag.succ[number]):
            first.add(number)
    return graph.reordered(sorted(graph.numbers(), key=lambda number: number not in first))


def _shrinks(node: Node[Gate]) -> bool:
    if node.before is node.after:
        return False
    sizes = [math.prod(axis.size for axis in axes.values()) for axes in (node.before, node.after)]
    return len(node.after) < len(node.before) or sizes[1] < sizes[0]
