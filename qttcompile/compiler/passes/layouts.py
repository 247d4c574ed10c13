"""Lowers each gate, on the layout that it finds or on one that is worth moving the state to."""

import math
from collections.abc import Sequence

from ...axes.layout import Layout, named_axes
from ...common.errors import LimitError
from ...gates.gate import Circuit, Context, Gate
from ...ir.route import route
from ...ir.steps.base import Lowered
from ...ir.steps.oversized import Oversized, overflow
from ..cost import Model
from .ordering import greedy_layout

CHEAP_RANK = 48  # up to this, no other layout is tried
_CANDIDATES = 16  # input layouts tried, each of which lowers the whole circuit
REGION = 8  # later gates whose cost counts in a reordering; each is lowered for each candidate


def lower_gate(
    gate: Gate,
    layout: Layout,
    context: Context,
    model: Model,
    state_rank: int,
    later: Sequence[Gate] = (),
) -> Lowered:
    """The steps for `gate` that make it and the `later` gates cheapest, or an `Oversized` one."""

    def price(option: Lowered) -> float:
        steps = option[0] + (context.lower(Circuit(*later), option[1])[0] if later else [])
        return math.inf if overflow(steps, context.rank_limit) else model.steps(steps, state_rank)

    options = _options(gate, layout, context, later)
    steps, end = min(options, key=price) if options[1:] else options[0]
    return [step if step.gates else step.credited((gate._label_(),)) for step in steps], end


def attempt(gate: Gate, layout: Layout, context: Context, limit: int) -> Lowered:
    """The gate's own steps on `layout`, within `limit`."""
    try:
        return gate._lower_(layout, context._replace(rank_limit=limit))
    except LimitError as error:  # on memory or a site's size, which another layout may avoid
        return [Oversized(str(error))], layout


def _options(gate: Gate, layout: Layout, context: Context, later: Sequence[Gate]) -> list[Lowered]:
    def by_way_of(other: Layout, limit: int) -> tuple[Lowered, str]:
        steps, end = attempt(gate, other, context, limit)
        steps = route(layout, other, limit) + steps if other is not layout else steps
        return (steps, end), overflow(steps, limit)

    limit = context.rank_limit
    found, reason = by_way_of(layout, min(limit, CHEAP_RANK))
    if not reason:
        return [found]
    others = list(gate._layouts_(layout, limit))
    others += [
        greedy_layout([gate, *rest], layout, limit) for rest in dict.fromkeys([(), tuple(later)])
    ]
    others = [other for other in dict.fromkeys(others) if other != layout]
    # A first round at a low limit finds a good layout without waiting for bad ones to fail.
    for trial in dict.fromkeys((min(limit, 4 * CHEAP_RANK) if others else limit, limit)):
        tried = [by_way_of(other, trial) for other in (layout, *others)]
        if options := [found for found, reason in tried if not reason]:
            return options
    return [([Oversized(f"{gate._label_()}: {tried[0][1]}")], layout)]


def input_layouts(gates: Sequence[Gate], start: Layout, limit: int) -> dict[Layout, str]:
    """Layouts worth trying for the input, with their names for the report."""
    found = [(start, "interleaved" if start.axes[1:] else "serial")]
    found += [(Layout.serial(*start.axes), "serial")]
    if math.prod(max(axis.bases) for axis in start.axes) <= 8:
        found += [(Layout.fused(*start.axes), "fused")]
    for gate in gates:
        last = list(gate._out_axes_(named_axes(start)).values()) != list(start.axes)
        if last or len(found) < _CANDIDATES:
            found += [(own, f"{gate._label_()}'s") for own in gate._layouts_(start, limit)]
        if last:
            break
    found += [(greedy_layout(gates, start, limit), "greedy")]
    names: dict[Layout, str] = {}
    for layout, name in found:
        if layout.axes == start.axes:
            names.setdefault(layout, name)
    return names
