"""Cancels and merges gates, following each one's wires back past those that it commutes with."""

import itertools
import math

from ...axes.axis import Axes
from ...gates.gate import Gate
from ...ir.graph import Graph, Node

_REACH = 32  # gates looked back over, which keeps the pass linear
Found = tuple[list[Gate], float] | None


def merge(graph: Graph[Gate]) -> Graph[Gate]:
    """Drop identities, cancel inverse pairs, and make one gate of two where their hooks allow."""
    if not any(_may_merge(graph, number) for number in graph.numbers()):
        return graph
    result: Graph[Gate] = graph.cleared()
    for node in map(graph.__getitem__, graph.numbers()):
        if not node.gate._is_identity_(node.before) and not _absorb(result, node, math.inf):
            result.append(node)
        result.out_axes = node.after
    return graph if len(result.dag) == len(graph.dag) else result


def _may_merge(graph: Graph[Gate], number: int) -> bool:
    """A look at the gate just before this one, which is quicker than building the graph again."""
    node, last = graph[number], max(graph.dag.pred[number], default=-1)
    if node.gate._is_identity_(node.before):
        return True
    return last >= 0 and (graph[last].commutes(node) or bool(_merge_nodes(graph[last], node)[0]))


def _merge_nodes(earlier: Node[Gate], node: Node[Gate]) -> tuple[Found, Axes]:
    """`merge_pair` on the axes that the two would have side by side, and those axes."""
    axes = node.before if earlier.support.scalar else earlier.before
    if (names := earlier.support.names) is not None:
        axes = {**node.before, **{name: axes[name] for name in names}}
    return merge_pair(earlier.gate, node.gate, axes), axes


def _absorb(graph: Graph[Gate], node: Node[Gate], position: float) -> bool:
    """Merge `node`, which would come at `position`, into an earlier gate if there is one."""
    before = (number for number in graph.upstream(node.wires) if number < position)
    for number in itertools.islice(before, _REACH):
        earlier = graph[number]
        found, axes = _merge_nodes(earlier, node)
        if found:
            graph.remove(number)
            graph.error = math.hypot(graph.error, found[1])
            for both in (graph.place(gate, axes) for gate in found[0]):
                if not _absorb(graph, both, number):
                    graph.insert(number, both)
            return True
        if not earlier.commutes(node):
            break
    return False


def merge_pair(first: Gate, second: Gate, axes: Axes) -> Found:
    """No gate or one that equals the two, down to the digits that it leaves; and its error."""
    if not (merged := first._merge_(second, axes) or second._merge_earlier_(first, axes)):
        return None
    gates, after = merged[0]._flatten_(axes)
    same = list(after.values()) == list(second._out_axes_(first._out_axes_(axes)).values())
    gates = [gate for gate in gates if not gate._is_identity_(axes)]
    return (gates, merged[1]) if same and len(gates) < 2 else None
