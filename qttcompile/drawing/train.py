"""A state or an operator as a Penrose diagram: a node for each core, a line for each index."""

import math

from ..axes.layout import Site, axis_sizes
from ..trains.base import batch_shape
from ..trains.mpo import MPO, core_digits
from ..trains.state import State
from .canvas import BLUE, FAINT, GREEN, LEADING, SMALL, Canvas, fold, shorten, sizes_text, width_of

_NODES, _RADIUS, _LEG = 16, 8, 22  # the cores that fit a page, and two lengths in points


def draw_train(canvas: Canvas, train: State | MPO) -> str:
    """Draw the cores, an operator's with their outputs above, and return the title."""
    pairs: list[tuple[Site, Site]]
    if isinstance(train, State):
        pairs, fill = [((), site) for site in train.layout.sites], BLUE
        title = f"State {sizes_text(axis_sizes(train.layout))}"
        title += f", batch of {batch_shape(train)[0]:,}" if batch_shape(train) else ""
    else:
        pairs, fill = core_digits(train), GREEN
        into, out = (sizes_text(axis_sizes(end)) for end in (train.in_layout, train.out_layout))
        title = f"MPO {into} → {out}"
    ranks, last = train.ranks, len(pairs) - 1
    peak = ranks.index(max(ranks)) if ranks else 0
    ends = [k for step in range(_NODES) for k in (step, last - step)]
    runs = fold(len(pairs), [0, last, peak, peak + 1, *ends], _NODES)
    legs = {
        run.start: [shorten(list(map(str, site)), 4) for site in pairs[run.start]]
        for run in runs
        if len(run) == 1
    }
    height = max(len(above) for above, _ in legs.values())
    x, y = 0.0, height * LEADING + (_LEG + 2 if height else 16)
    for run in runs:
        if run.start in legs:
            above, below = legs[run.start]
            width = max(width_of(above + below, SMALL) + 10, 42)
            _node(canvas, x + width / 2, y, above, below, fill)
        else:
            inner = ranks[run.start : run.stop - 1]
            notes = [f"{len(run):,} sites", f"ranks ≤ {max(inner)}"]
            width = width_of(notes, SMALL) + 16
            canvas.text(x + width / 2, y, "···")
            canvas.notes(x + width / 2, y + 14, notes, FAINT)
        # Each run draws its own half of the bonds on either side.
        for bond, edge, side in ((run.start - 1, x, -1), (run.stop - 1, x + width, 1)):
            if 0 <= bond < last:
                start = x + width / 2 + side * (0 if run.start in legs else 15)
                canvas.line((start, edge), (y, y), min(0.9 + 0.4 * math.log2(ranks[bond]), 5))
        x += width
        if run.stop <= last:
            canvas.text(x, y - 9, str(ranks[run.stop - 1]), SMALL)
    return f"{title}, largest rank {max(ranks, default=1)}"


def _node(
    canvas: Canvas, x: float, y: float, above: list[str], below: list[str], fill: str
) -> None:
    canvas.circle(x, y, _RADIUS, fill)
    canvas.line((x, x), (y - _LEG * bool(above), y + _LEG * bool(below)))
    canvas.notes(x, y - _LEG + 4 - len(above) * LEADING, above)
    canvas.notes(x, y + _LEG + 7, below)
