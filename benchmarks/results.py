"""What a section gives: tables and plots."""

from dataclasses import dataclass, field
from pathlib import Path
from statistics import geometric_mean
from typing import Any

Row = dict[str, Any]


@dataclass
class Table:
    """Rows under a caption. A `folded` table is detail, hidden at first."""

    rows: list[Row]
    caption: str = ""
    folded: bool = False

    def markdown(self) -> str:
        """Aligned, so that it reads in a terminal too."""
        names = list(dict.fromkeys(name for row in self.rows for name in row))
        if not names:
            return self.caption
        cells = [names, *[[_shown(row.get(name)) for name in names] for row in self.rows]]
        widths = [max(3, *map(len, column)) for column in zip(*cells)]
        cells.insert(1, ["-" * width for width in widths])
        body = "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in cells)
        if self.folded:
            return f"<details><summary>{self.caption}</summary>\n\n{body}\n\n</details>"
        return f"{self.caption}\n\n{body}".lstrip()


@dataclass
class Plot:
    """Lines of (x, y) points on logarithmic axes; x is to base 2."""

    title: str
    xlabel: str
    ylabel: str
    lines: dict[str, list[tuple[float, float]]] = field(default_factory=dict)
    level: float | None = None  # a value of y to mark

    def add(self, line: str, x: float, y: float) -> None:
        """One more point."""
        self.lines.setdefault(line, []).append((x, y))

    def save(self, path: Path) -> None:
        """Write a small PNG."""
        from matplotlib.figure import Figure
        from matplotlib.ticker import FormatStrFormatter, LogLocator, NullFormatter

        figure = Figure(figsize=(7.5, 3.4), layout="constrained")
        axes = figure.subplots()
        for label, points in self.lines.items():
            axes.plot(*zip(*points), marker="o", markersize=3, label=label)
        if self.level is not None:
            axes.axhline(self.level, color="black", linewidth=0.8)
        axes.set(title=self.title, xlabel=self.xlabel, ylabel=self.ylabel, yscale="log")
        axes.set_xscale("log", base=2)
        low, high = axes.get_ylim()
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
        axes.yaxis.set_major_formatter(FormatStrFormatter("%g"))
        axes.yaxis.set_minor_formatter(NullFormatter())
        axes.grid(alpha=0.3)
        if self.lines:
            figure.legend(loc="outside right center", fontsize=8, frameon=False)
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=90)


Results = list[Table | Plot]  # the first table is the summary, which the manual shows


def figure(what: str, value: float | None) -> Row:
    """A row of a summary."""
    return {"figure": what, "measured": "not measured" if value is None else value}


def mean(ratios: list[float]) -> float | None:
    """The geometric mean, if there is anything to average."""
    return geometric_mean(ratios) if ratios else None


def _shown(value: Any) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value).replace("|", "\\|")
    if 0 < abs(value) < 1e-3:
        return f"{value:.1e}".replace(".0e", "e")
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e7 else f"{value:.3g}"
