"""A circuit, with one wire for each axis that it names."""

import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ..gates.gate import Circuit, Combination, Gate, Power, Scale
from ..gates.predicates import Controlled
from .canvas import Canvas, shorten
from .wires import Column, WireDiagram

_COLUMNS = 36  # more would not fit a page, and are folded


class Item(NamedTuple):
    """A gate, or a mark between gates, before the wires are known."""

    label: str
    names: Sequence[str] | None = None  # None for every axis
    notes: Sequence[str] = ()
    mark: bool = False


def draw_circuit(canvas: Canvas, circuit: Gate) -> str:
    """Draw the gates, with sums, powers and conditions between marks, and return the title."""
    items = list(_items(circuit))
    names = list({name: 0 for item in items for name in item.names or ()}) or ["all axes"]
    row, columns = {name: k for k, name in enumerate(names)}, []
    for item in items:
        wires = sorted(row[name] for name in item.names) if item.names else range(len(names))
        notes = tuple(shorten(item.notes, 4))
        columns.append(Column(item.label, () if item.mark else wires, len(names), notes))
    WireDiagram(names, (), columns, _COLUMNS).draw(canvas)
    return "Circuit"


def _items(gate: Gate) -> Iterator[Item]:
    if isinstance(gate, Circuit):
        for part in gate:
            yield from _items(part)
    elif isinstance(gate, Controlled):
        condition = re.sub(r"indices\(\['(\w+)'\]\)", r"\1", repr(gate.when))  # as bare names
        yield Item("where(", gate._support_().names, [condition], mark=True)
        yield from _items(gate.gate)
        yield Item(")", mark=True)
    elif isinstance(gate, Combination):
        several = len(gate.factors) > 1
        for k, (factor, part) in enumerate(zip(gate.factors, gate._branches_())):
            yield from [Item("+" if k else "(", mark=True)] * several
            yield from _items(part)
            yield from [Item(Scale(factor)._label_())] * (factor != 1)
        yield from [Item(")", mark=True)] * several
    elif isinstance(gate, Power):
        yield Item("(", mark=True)
        yield from _items(Circuit(*gate.body))
        yield Item(f")^{gate.count}", mark=True)
    else:
        label = gate._label_()
        digits = [str(digit) for digit in gate._support_().named_digits if str(digit) not in label]
        yield Item(label, gate._support_().names, digits)
