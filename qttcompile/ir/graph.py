"""A circuit as a networkx graph, whose nodes are gates and whose edges are the digits between them.

All the digits that go from one gate to the same next one share an edge, as the bits of an integer.
Nodes are numbered in an order in which they can run.
"""

import heapq
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import networkx as nx

from ..axes.axis import Axes, Digit

Wire = str | Digit  # a digit, or by its name all of an axis's
_INPUT, _OUTPUT, _EVERY = -1, math.inf, -1


class Link(NamedTuple):
    """Digits that a gate ties together: a cut among them adds `bits` to log2 of its rank."""

    digits: Sequence[Digit]
    bits: float = 1.0


def chain_links(digits: Iterable[Digit], bits: float = 1.0) -> list[Link]:
    """A link from each digit to the next, as for a carry."""
    return [Link(pair, bits) for pair in itertools.pairwise(digits)]


class Support(NamedTuple):
    """What a gate touches. It commutes with every linear gate on the other digits."""

    targets: Sequence[Wire] | None = None  # what it changes; with None, no gate may pass it
    controls: Sequence[Wire] = ()  # what it only reads, so that it is diagonal there
    family: str = ""  # a name shared by gates that all commute with one another
    rebases: bool = False  # it splits axes into digits anew, and forgets how they were split
    scalar: bool = False  # it only multiplies by a number, so any gate with targets may pass it

    @property
    def names(self) -> Sequence[str] | None:
        """The axes that it touches, or None for all."""
        if self.targets is None:
            return None
        return tuple(
            {w if isinstance(w, str) else w.axis: 0 for w in (*self.targets, *self.controls)}
        )

    @property
    def named_digits(self) -> list[Digit]:
        """The digits that it names, by which its meaning depends on how the axes are split."""
        return [w for w in (*(self.targets or ()), *self.controls) if isinstance(w, Digit)]

    def digits(self, axes: Axes) -> list[Digit]:
        """The digits of `axes` that it touches."""
        found: list[Digit] = []
        for w in axes if self.targets is None else [*self.targets, *self.controls]:
            found += axes.get(w, ()) if isinstance(w, str) else [axes[w.axis][w.position]]
        return list(dict.fromkeys(found))


def join_supports(parts: Sequence[Support]) -> Support:
    """The support of gates taken together."""
    targets = list({wire: 0 for part in parts for wire in part.targets or ()})
    controls = list({wire: 0 for part in parts for wire in part.controls})
    rebases = any(part.rebases for part in parts)
    if any(part.targets is None for part in parts):
        return Support(None, targets + controls, rebases=rebases)
    return Support(targets, controls, rebases=rebases)


class Operation(Protocol):
    """What the graph asks of a gate."""

    def _support_(self, axes: Axes | None = None) -> Support: ...

    def _out_axes_(self, axes: Axes) -> Axes: ...


G = TypeVar("G", bound=Operation)


class Node(NamedTuple, Generic[G]):
    """A gate in its place."""

    gate: G
    before: Axes  # the axes that it takes and gives; only those that it touches are kept current
    after: Axes
    support: Support
    wires: int
    targets: int  # the wires on which it is not diagonal

    def commutes(self, other: "Node[G]") -> bool:
        """Whether the two may change places."""
        if not self.wires & other.wires & (self.targets | other.targets):
            return True
        if self.support.scalar or other.support.scalar:
            return self.support.targets is not None or other.support.targets is not None
        return bool(self.support.family) and self.support.family == other.support.family


class Graph(Generic[G]):
    """Gates on an array with `axes`. `error` is what rewriting them has changed, relatively."""

    def __init__(self, axes: Axes, gates: Iterable[G] = (), error: float = 0.0) -> None:
        self.axes = self.out_axes = axes
        self.error, self.dag = error, nx.DiGraph()
        self.dag.add_edge(_INPUT, _OUTPUT, wires=_EVERY)
        self._bits: dict[Digit, int] = {}
        self._masks: dict[tuple[str, int], int] = {}
        self._numbers = itertools.count()
        for gate in gates:
            self.append(self.place(gate, self.out_axes))

    def __getitem__(self, number: int) -> Node[G]:
        node: Node[G] = self.dag.nodes[number]["node"]
        return node

    def numbers(self) -> list[int]:
        """The gates' nodes, in order."""
        return sorted(self.dag)[1:-1]

    def gates(self) -> list[G]:
        """The gates, in order."""
        return [self[number].gate for number in self.numbers()]

    def cleared(self) -> "Graph[G]":
        """A graph without gates, to which this one's nodes can be added."""
        graph: Graph[G] = Graph(self.axes, error=self.error)
        graph._bits, graph._masks = self._bits, self._masks
        return graph

    def reordered(self, numbers: Sequence[int]) -> "Graph[G]":
        """The same gates in another order, which must follow the wires."""
        same = list(numbers) == self.numbers()
        return self if same else Graph(self.axes, [self[k].gate for k in numbers], self.error)

    def place(self, gate: G, axes: Axes) -> Node[G]:
        """`gate` with its wires, where the array has `axes`."""
        after, support = gate._out_axes_(axes), gate._support_(axes)
        targets = self._mask(support.targets or (), axes) | self._mask(support.targets or (), after)
        wires = targets | self._mask(support.controls, axes) if support.targets is not None else 0
        return Node(gate, axes, after, support, wires or _EVERY, targets if wires else _EVERY)

    def _mask(self, wires: Iterable[Wire], axes: Axes) -> int:
        mask, bits = 0, self._bits
        for wire in wires:
            if isinstance(wire, Digit):
                mask |= bits.setdefault(axes[wire.axis][wire.position], 1 << len(bits))
            elif wire in axes:
                if (key := (wire, len(axes[wire].bases))) not in self._masks:
                    self._masks[key] = self._mask(axes[wire], axes)
                mask |= self._masks[key]
        return mask

    def append(self, node: Node[G]) -> None:
        """Put `node` last."""
        self.insert(next(self._numbers), node)
        self.out_axes = node.after

    def _edges_back(self, wires: int) -> Iterator[tuple[Any, Any, int]]:
        """The edges that carry any of `wires`, and which of them, by their starts from the last."""
        waiting: list[tuple[Any, Any, int]] = []
        end: Any = _OUTPUT
        while True:
            for start, edge in self.dag.pred[end].items():
                if shared := edge["wires"] & wires:
                    heapq.heappush(waiting, (-start, end, shared))
            if not waiting:
                return
            first = waiting[0][0]
            while waiting and waiting[0][0] == first:
                yield -first, *heapq.heappop(waiting)[1:]
            end = -first

    def upstream(self, wires: int) -> Iterator[int]:
        """The gates on any of `wires`, from the last to the first."""
        starts = (start for start, _, _ in self._edges_back(wires) if start != _INPUT)
        return (number for number, _ in itertools.groupby(starts))

    def insert(self, number: int, node: Node[G]) -> None:
        """Put `node` on its wires, at a free place in the order."""
        crossing, left = [], node.wires
        for start, end, wires in self._edges_back(node.wires):
            if start < number < end:
                crossing.append((start, end, wires))
                if not (left := left & ~wires):
                    break
        self.dag.add_node(number, node=node)
        for start, end, wires in crossing:
            for a, b in ((start, end), (start, number), (number, end)):
                self._toggle(a, b, wires)

    def remove(self, number: int) -> None:
        """Take a gate out, and join its wires."""
        for start, into in self.dag.pred[number].items():
            for end, out in self.dag.succ[number].items():
                if wires := into["wires"] & out["wires"]:
                    self._toggle(start, end, wires)
        self.dag.remove_node(number)

    def _toggle(self, start: Any, end: Any, wires: int) -> None:
        """Add `wires` to an edge that lacks them, or take them from one that has them."""
        if (edge := self.dag.get_edge_data(start, end)) is None:
            self.dag.add_edge(start, end, wires=wires)
        elif edge["wires"] == wires:
            self.dag.remove_edge(start, end)
        else:
            edge["wires"] ^= wires
