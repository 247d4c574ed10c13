"""Cancels and merges gates, reaching past those that they commute with."""

from ...axes.axis import Axes
from ...gates.gate import Gate
from ..graph import Graph, gates_of, rewired

_REACH = 32  # gates looked back over, which keeps the pass linear


def merge(graph: Graph) -> Graph:
    """Drop identities, cancel inverse pairs, and make one gate of two where their rules allow."""
    return rewired(graph, merged(gates_of(graph), graph.graph["axes"]))


def merged(gates: list[Gate], axes: Axes) -> list[Gate]:
    """`merge`, on a list of gates."""
    done: list[tuple[Gate, Axes]] = []  # with the axes before each
    waiting = gates[::-1]
    while waiting:
        gate = waiting.pop()
        if gate._trivial(axes):
            continue
        if found := _partner(done, gate):
            k, both = found
            axes = done[k][1]
            waiting += [*[passed for passed, _ in done[:k:-1]], *both]
            del done[k:]
        else:
            done.append((gate, axes))
            axes = gate._out(axes)
    return [gate for gate, _ in done]


def _partner(done: list[tuple[Gate, Axes]], gate: Gate) -> tuple[int, list[Gate]] | None:
    for k in range(len(done) - 1, max(len(done) - _REACH, 0) - 1, -1):
        earlier, axes = done[k]
        if (both := merge_pair(earlier, gate, axes)) is not None:
            return k, both
        if not _commute(earlier, gate):
            break
    return None


def _commute(first: Gate, second: Gate) -> bool:
    a, b = first._names(), second._names()
    if a is None or b is None:
        return False
    return set(a).isdisjoint(b) or (first._family() or 0) == second._family()


def merge_pair(first: Gate, second: Gate, axes: Axes) -> list[Gate] | None:
    """No gate or one that equals the two, down to the digits that it leaves the axes in."""
    both = first._merge(second, axes)
    if both is None:
        return None
    gates, after = both._flat(axes)
    same = list(after.values()) == list(second._out(first._out(axes)).values())
    return gates if same else None
