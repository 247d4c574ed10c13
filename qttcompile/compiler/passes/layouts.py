"""Lowers each gate, on the layout that it finds or on one that is worth moving the state to."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace

from ...axes.layout import Layout, named_axes
from ...common.errors import LimitError
from ...common.settings import limiting_rank, rank_limit
from ...gates.gate import Gate, Lower
from ...ir.route import route
from ...ir.steps import Apply, Lowered, Step, from_route, rank_of
from ..cost import cost

_CHEAP_RANK = 48  # up to this, no other layout is tried


def lowered(gate: Gate, layout: Layout, lower: Lower, state_rank: int) -> Lowered:
    """The cheapest steps found for `gate`, labelled with its name."""
    options = _options(gate, layout, lower)
    steps, end = min(options, key=lambda o: cost(o[0], state_rank)) if options[1:] else options[0]
    return [labelled(step, gate._label()) for step in steps], end


def _options(gate: Gate, layout: Layout, lower: Lower) -> list[Lowered]:
    limit = rank_limit()
    with suppress(LimitError), limiting_rank(min(limit, _CHEAP_RANK)):
        return [_checked(gate, layout, lower)]
    options: list[Lowered] = []
    others = [other for other in dict.fromkeys(gate._layouts(layout)) if other != layout]
    # A first round at a low limit finds a good layout without waiting for bad ones to fail.
    for trial in dict.fromkeys((min(limit, 4 * _CHEAP_RANK) if others else limit, limit)):
        failure = None
        for other in (layout, *others):
            try:
                with limiting_rank(trial):
                    steps, end = _checked(gate, other, lower)
                options.append(([*from_route(route(layout, other)), *steps], end))
            except LimitError as error:
                failure = failure or error
        if options:
            return options
    message = str(failure)
    cure = "" if message.endswith(".") else ". Try another layout, or raise compile's rank_limit."
    raise LimitError(f"{gate._label()}: {message}{cure}")


def _checked(gate: Gate, layout: Layout, lower: Lower) -> Lowered:
    steps, end = gate._lower(layout, lower)
    if (rank := rank_of(steps)) > rank_limit():
        raise LimitError(f"its operator has rank {rank:,}, past the limit of {rank_limit():,}")
    return steps, end


def labelled(step: Step, label: str) -> Step:
    """`step`, credited to a gate unless it already is."""
    if step.gates:
        return step
    return (
        step.changed(gates=(label,)) if isinstance(step, Apply) else replace(step, gates=(label,))
    )


def input_layouts(gates: Iterable[Gate], start: Layout) -> list[Layout]:
    """Layouts worth trying for the input: the usual ones, and those that the gates favour."""
    found = [start, Layout.serial(*start.axes)]
    found += [Layout.fused(*start.axes)] if math.prod(max(a.bases) for a in start.axes) <= 8 else []
    for gate in gates:
        if list(gate._out(named_axes(start)).values()) != list(start.axes):
            found += gate._layouts(start)
            break
        if len(found) < 16:
            found += gate._layouts(start)
    return [layout for layout in dict.fromkeys(found) if layout.axes == start.axes]
