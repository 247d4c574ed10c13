"""Lowers each gate, on the layout that it finds or on one that is worth moving the state to."""

import math
from collections.abc import Iterable

from ...axes.layout import Layout, named_axes
from ...common.errors import LimitError
from ...gates.gate import Context, Gate
from ...ir.route import route
from ...ir.steps.base import Lowered
from ...ir.steps.oversized import Oversized, overflow
from ..cost import MODEL

_CHEAP_RANK = 48  # up to this, no other layout is tried
_CANDIDATES = 16  # input layouts tried, each of which lowers the whole circuit


def lower_gate(gate: Gate, layout: Layout, context: Context, state_rank: int) -> Lowered:
    """The cheapest steps found for `gate`, credited to it; or one step that is `Oversized`."""
    options = _options(gate, layout, context)
    steps, end = (
        min(options, key=lambda o: MODEL.steps(o[0], state_rank)) if options[1:] else options[0]
    )
    return [step if step.gates else step.credited((gate._label_(),)) for step in steps], end


def _options(gate: Gate, layout: Layout, context: Context) -> list[Lowered]:
    def attempt(other: Layout, limit: int) -> tuple[Lowered, str]:
        try:
            steps, end = gate._lower_(other, context._replace(rank_limit=limit))
        except LimitError as error:  # on memory or a site's size, which another layout may avoid
            steps, end = [Oversized(str(error))], other
        steps = route(layout, other, limit) + steps if other is not layout else steps
        return (steps, end), overflow(steps, limit)

    limit = context.rank_limit
    found, reason = attempt(layout, min(limit, _CHEAP_RANK))
    if not reason:
        return [found]
    others = [other for other in dict.fromkeys(gate._layouts_(layout, limit)) if other != layout]
    # A first round at a low limit finds a good layout without waiting for bad ones to fail.
    for trial in dict.fromkeys((min(limit, 4 * _CHEAP_RANK) if others else limit, limit)):
        tried = [attempt(other, trial) for other in (layout, *others)]
        if options := [found for found, reason in tried if not reason]:
            return options
    return [([Oversized(f"{gate._label_()}: {tried[0][1]}")], layout)]


def input_layouts(gates: Iterable[Gate], start: Layout, limit: int) -> list[Layout]:
    """Layouts worth trying for the input: the usual ones, and those that the gates favour."""
    found = [start, Layout.serial(*start.axes)]
    found += [Layout.fused(*start.axes)] if math.prod(max(a.bases) for a in start.axes) <= 8 else []
    for gate in gates:
        last = list(gate._out_axes_(named_axes(start)).values()) != list(start.axes)
        if last or len(found) < _CANDIDATES:
            found += gate._layouts_(start, limit)
        if last:
            break
    return [layout for layout in dict.fromkeys(found) if layout.axes == start.axes]
