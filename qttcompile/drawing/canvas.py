"""Shapes and plain text, placed in points from the top left, and the figure that holds them."""

import functools
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from ..common.arguments import count
from ..common.extras import optional

if TYPE_CHECKING:
    from matplotlib.figure import Figure

INK, FAINT = "#1f2933", "#6b7785"
BLUE, GREEN, AMBER, GREY = "#d6e6fa", "#d5f0dc", "#fde9c4", "#e9ecef"
SIZE, SMALL, LEADING = 9.0, 7.5, 10.5  # of text, of notes, and from one note to the next
_FONT = "DejaVu Sans Mono"  # Matplotlib ships it, so widths need no measuring
_ADVANCE = 0.65  # a letter is 0.6 of the size wide, or a little more once rounded to pixels
_MARGIN = 12  # points


def clip(text: str, length: int = 28) -> str:
    """`text` on one line, with its middle left out if it is longer than `length`."""
    if len(text) > length:
        tail = length // 3
        text = f"{text[: length - tail - 1]}…{text[-tail:]}"
    return "".join(c if c.isprintable() else " " for c in text)


def shorten(items: Sequence[str], length: int) -> list[str]:
    """At most `length` lines for `items`."""
    shown = items if len(items) <= length else items[: length - 1]
    hidden = len(items) - len(shown)
    return [*map(clip, shown), *[f"+{hidden:,} more"] * bool(hidden)]


def sizes_text(sizes: Mapping[str, int]) -> str:
    """Axes and their sizes, for a title."""
    texts = []
    for name, size in sizes.items():
        power = size > 2**12 and size.bit_count() == 1
        texts.append(f"{name}: {f'2^{size.bit_length() - 1}' if power else count(size)}")
    return f"({', '.join(shorten(texts, 4))})"


def width_of(lines: Iterable[str], size: float = SIZE) -> float:
    """The width of the longest line."""
    return max(map(len, lines), default=0) * size * _ADVANCE


def fold(total: int, wanted: Iterable[int], room: int) -> list[range]:
    """`range(total)` in at most `room` runs; as many of `wanted` as fit have a run of their own."""
    runs = [range(k, k + 1) for k in range(total)]
    kept: set[int] = set()
    for k in wanted if total > room else ():
        cuts = sorted({0, total, *kept, k, k + 1})
        if 0 <= k < total and len(cuts) - 1 <= room:
            kept, runs = set(cuts), list(map(range, cuts, cuts[1:]))
    return runs


class Canvas:
    """A figure that grows to fit what is drawn on it, whatever the user's Matplotlib style."""

    def __init__(self) -> None:
        # Not through pyplot, which would keep the figure alive and show it a second time.
        self._figure: Figure = optional("matplotlib.figure", "plot").Figure(
            facecolor="white", layout="none"
        )
        self._patches = optional("matplotlib.patches", "plot")
        self._axes = self._figure.add_axes((0, 0, 1, 1))
        self._axes.set_axis_off()
        self._left = self._right = self._bottom = 0.0

    def _reach(self, left: float, right: float, bottom: float) -> None:
        self._left, self._right = min(self._left, left), max(self._right, right)
        self._bottom = max(self._bottom, bottom)

    def text(
        self,
        x: float,
        y: float,
        text: str,
        size: float = SIZE,
        color: str = INK,
        ha: str = "center",
    ) -> None:
        """One line, never read as mathematics or TeX."""
        plain: dict[str, Any] = {"parse_math": False, "usetex": False, "family": _FONT}
        self._axes.text(x, y, text, size=size, color=color, ha=ha, va="center_baseline", **plain)
        width = width_of([text], size)
        left = x - width * {"left": 0, "center": 0.5, "right": 1}[ha]
        self._reach(left, left + width, y + size / 2)

    def notes(self, x: float, y: float, lines: Sequence[str], color: str = INK) -> None:
        """Small centred lines, from `y` down."""
        for k, line in enumerate(lines):
            self.text(x, y + k * LEADING, line, SMALL, color)

    def line(
        self, xs: Sequence[float], ys: Sequence[float], width: float = 0.9, style: str = "-"
    ) -> None:
        """A line behind the boxes."""
        ends: dict[str, Any] = {"solid_capstyle": "projecting", "marker": "", "zorder": 1}
        self._axes.plot(xs, ys, color=FAINT, linewidth=width, linestyle=style, **ends)
        self._reach(min(xs), max(xs), max(ys))

    def box(self, x: float, y: float, width: float, height: float, fill: str) -> None:
        """A rounded box centred on `(x, y)`."""
        corner, shape = (x - width / 2, y - height / 2), "round,pad=0,rounding_size=3"
        self._filled(self._patches.FancyBboxPatch(corner, width, height, shape), fill)
        self._reach(x - width / 2, x + width / 2, y + height / 2)

    def circle(self, x: float, y: float, radius: float, fill: str) -> None:
        """A disc centred on `(x, y)`."""
        self._filled(self._patches.Circle((x, y), radius), fill)
        self._reach(x - radius, x + radius, y + radius)

    def _filled(self, patch: Any, fill: str) -> None:
        patch.set(facecolor=fill, edgecolor=INK, linewidth=0.8, zorder=2)
        self._axes.add_artist(patch)

    def finished(self, title: str) -> "Figure":
        """The figure, at one point to the unit, with `title` above what was drawn."""
        self.text(self._left, -14, title, ha="left")
        left, right = self._left - _MARGIN, self._right + _MARGIN
        top, bottom = -18 - _MARGIN, self._bottom + _MARGIN
        self._axes.set(xlim=(left, right), ylim=(bottom, top))
        self._figure.set_size_inches((right - left) / 72, (bottom - top) / 72)
        # IPython knows how to show figures only after pyplot is used; until then it calls this.
        vars(self._figure)["_repr_png_"] = functools.partial(_png, self._figure)
        return self._figure


def _png(figure: "Figure") -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return buffer.getvalue()
