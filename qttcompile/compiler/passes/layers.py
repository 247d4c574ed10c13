"""Puts side by side the gates that are worth fusing: regions on the same wires, then layers."""

import heapq

import networkx as nx

from ...gates.gate import Gate
from ...ir.graph import Graph


def layers(graph: Graph[Gate]) -> Graph[Gate]:
    """Order the gates by layer, but let each be followed by those that stay within its wires."""
    dag = graph.dag.subgraph(graph.numbers())
    depth = {n: k for k, layer in enumerate(nx.topological_generations(dag)) for n in layer}
    waiting = dict(dag.in_degree)
    ready = [(0, number) for number in graph.numbers() if not waiting[number]]
    order: list[int] = []
    while ready:
        region = [heapq.heappop(ready)[1]]
        wires = graph[region[0]].wires
        for number in region:
            for later in sorted(dag.succ[number]):
                waiting[later] -= 1
                if not waiting[later] and graph[later].wires & ~wires:
                    heapq.heappush(ready, (depth[later], later))
                elif not waiting[later]:
                    region.append(later)
        order += region
    return graph.reordered(order)
