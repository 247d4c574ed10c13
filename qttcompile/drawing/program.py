"""A program, with one wire for each site of the train that runs through it."""

from collections.abc import Iterator, Sequence
from itertools import groupby, takewhile

from ..axes.layout import Layout, axis_sizes, site_dims
from ..ir.steps.apply import Apply
from ..ir.steps.base import Step
from ..ir.steps.branches import Branches
from ..runtime.program import Program, executable_of
from .canvas import AMBER, BLUE, GREEN, Canvas, clip, shorten, sizes_text
from .wires import Column, WireDiagram

_COLUMNS = 15  # more would not fit a page, and are folded


def draw_program(canvas: Canvas, program: Program) -> str:
    """Draw the scheduled steps, each above the gates that it came from, and return the title."""
    starts, ends = _sites(program.in_layout), _sites(program.out_layout)
    columns = list(_columns(executable_of(program).steps))
    WireDiagram(starts, ends, columns, _COLUMNS).draw(canvas)
    sizes = " → ".join(
        sizes_text(axis_sizes(end)) for end in (program.in_layout, program.out_layout)
    )
    stages = program.report.stages
    return f"Program {sizes}, {stages:,} stage{'s' * (stages != 1)}"


def _sites(layout: Layout) -> list[str]:
    """Sites of size 1 hold nothing and get no wire."""
    solid = [site for site, size in zip(layout.sites, site_dims(layout)) if size > 1]
    return [" ".join(map(str, site)) for site in solid]


def _solid(sizes: Sequence[int]) -> int:
    return sum(size > 1 for size in sizes)


def _columns(steps: Sequence[Step]) -> Iterator[Column]:
    known: dict[Step, Column] = {}  # a power repeats one step many times
    for step in steps:
        if isinstance(step, Branches):
            for k, branch in enumerate(step.branches):
                yield Column("+" if k else "(", (), _solid(step.before), () if k else _gates(step))
                yield from _columns(branch)
            yield Column(")", (), _solid(step.after))
        else:
            yield known.get(step) or known.setdefault(step, _column(step))


def _column(step: Step) -> Column:
    idle, (before, after) = step.untouched, map(_solid, step.sites)
    # Where sites come or go, the wires below change places, so the box must cover them.
    lead, trail = (len(list(takewhile(bool, side))) for side in (idle, idle[::-1]))
    total = max(before, after, 1)
    wires = range(lead, total - trail * (before == after)) or range(total)
    kind = "" if isinstance(step, Apply) else step.kind
    label = ", ".join(filter(None, [kind, f"rank {step.rank}" * bool(step.rank)]))
    fill = BLUE if isinstance(step, Apply) else GREEN if step.weights else AMBER
    return Column(label, wires, after, _gates(step), fill)


def _gates(step: Step) -> tuple[str, ...]:
    runs = [(gate, len(list(run))) for gate, run in groupby(step.gates)]
    return tuple(shorten([clip(gate, 22) + f" ×{n:,}" * (n > 1) for gate, n in runs], 5))
