"""Boxes on horizontal wires: the picture that circuits and programs share."""

from collections.abc import Sequence
from itertools import groupby
from typing import NamedTuple

from .canvas import BLUE, FAINT, GREY, LEADING, SMALL, Canvas, clip, fold, width_of

_WIDTH, _GAP, _ROWS = 700, 12, 15  # two lengths in points, and the wires that fit a page


class Column(NamedTuple):
    """A box on some of the wires; or, on none, a mark such as a sum's bracket."""

    label: str
    wires: Sequence[int]
    after: int  # how many wires leave it, counted from the top
    notes: tuple[str, ...] = ()
    fill: str = BLUE


class WireDiagram:
    """Wires named `starts` on the left and `ends` on the right, with `columns` between."""

    def __init__(
        self, starts: Sequence[str], ends: Sequence[str], columns: Sequence[Column], room: int
    ) -> None:
        self.starts, self.ends = starts, ends
        self.total = max([1, len(starts), *[column.after for column in columns]])
        self.columns = _fold_columns(columns, room, self.total)
        # Wires where a box begins or ends stay out of the bundles, as far as there is room.
        edges = [k for c in self.columns if c.wires for k in (c.wires[0], c.wires[-1])]
        lasts = [len(starts) - 1, *[column.after - 1 for column in self.columns]]
        near = [k for step in (1, 2, 3) for k in (step, self.total - 1 - step)]
        self.rows = fold(self.total, [0, self.total - 1, *lasts, *edges, *near], _ROWS)
        self.pitch = 30 if len(self.rows) <= 5 else 21

    def draw(self, canvas: Canvas) -> None:
        """Left to right, in as many bands as the width needs."""
        bands: list[list[Column]] = [[]]
        for column in self.columns:
            if bands[-1] and sum(map(_width, [*bands[-1], column])) > _WIDTH:
                bands.append([])
            bands[-1].append(column)
        top, alive = 0.0, len(self.starts)
        for band in bands:
            top += 12 * any(not column.wires for column in band)
            ys = [top + (k + 0.5) * self.pitch for k in range(len(self.rows))]
            # Within a program digits may have moved, so only its two ends have names.
            named = band is bands[0] or not self.ends
            self._names(canvas, -5, ys, self.starts if named else ["…"] * alive, "right")
            right, alive = self._band(canvas, band, ys, alive)
            ends = self.ends if band is bands[-1] else ["…"] * alive
            self._names(canvas, right + 5, ys, ends, "left")
            notes = max([len(column.notes) for column in band], default=0)
            top += len(ys) * self.pitch + notes * LEADING + 18

    def _names(
        self, canvas: Canvas, x: float, ys: list[float], names: Sequence[str], side: str
    ) -> None:
        for y, row in zip(ys, self.rows):
            if len(own := names[row.start : row.stop]) == 1 or set(own) == {"…"}:
                canvas.text(x, y, clip(own[0]), ha=side)
            elif own:
                canvas.text(x, y, f"{len(own):,} more", SMALL, FAINT, side)

    def _band(
        self, canvas: Canvas, band: list[Column], ys: list[float], alive: int
    ) -> tuple[float, int]:
        x, stops, counts = _GAP / 2, [0.0], [alive]
        for column in band:
            centre, x = x + _width(column) / 2, x + _width(column)
            self._column(canvas, column, centre, ys)
            if column.after != counts[-1]:
                stops.append(centre)
                counts.append(column.after)
        stops.append(max(x + _GAP / 2, 60))
        for left, right, count in zip(stops, stops[1:], counts):
            for y, row in zip(ys, self.rows):
                bundle = min(row.stop, count) - row.start
                for offset in (-2.5, 0, 2.5) if bundle > 1 else (0,) * (bundle == 1):
                    canvas.line((left, right), (y + offset, y + offset), 0.6 if bundle > 1 else 0.9)
        return stops[-1], counts[-1]

    def _column(self, canvas: Canvas, column: Column, x: float, ys: list[float]) -> None:
        top, bottom = ys[0] - self.pitch / 2, ys[-1] + self.pitch / 2
        canvas.notes(x, bottom + 7, column.notes)
        if not column.wires:
            canvas.line((x, x), (top + 2, bottom - 2), style="--")
            canvas.text(x, top - 5, column.label)
            return
        touched = set(column.wires)
        hits = groupby(zip(ys, self.rows), lambda pair: not touched.isdisjoint(pair[1]))
        runs = [[y for y, _ in run] for hit, run in hits if hit]
        canvas.line((x, x), (runs[0][0], runs[-1][-1]), 2)
        for run in runs:
            middle, height = (run[0] + run[-1]) / 2, run[-1] - run[0] + 0.75 * self.pitch
            canvas.box(x, middle, width_of([column.label]) + 12, height, column.fill)
            canvas.text(x, middle, column.label)


def _width(column: Column) -> float:
    box = width_of([column.label]) + 12 * bool(column.wires)
    return max(box, width_of(column.notes, SMALL)) + _GAP


def _fold_columns(columns: Sequence[Column], room: int, wires: int) -> list[Column]:
    """At most `room` columns: repeats are counted, and then the middle is left out."""
    runs: list[tuple[Column, int]] = []
    for column, run in groupby(columns):
        repeats = len(list(run))
        runs += [(column, repeats)] if column.wires else [(column, 1)] * repeats
    shown = [c._replace(label=clip(c.label) + f" ×{n:,}" * (n > 1)) for c, n in runs]
    if len(runs) > room:
        middle = slice(room - room // 3 - 1, -(room // 3))
        hidden = sum(n for column, n in runs[middle] if column.wires)
        after = runs[middle][-1][0].after
        shown[middle] = [Column(f"{hidden:,} more", range(wires), after, fill=GREY)]
    return shown
