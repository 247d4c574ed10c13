"""A circuit as text: one line for each axis, one column for each gate.

It is ASCII, since a pipe or a log on Windows does not take box-drawing characters.
"""

from collections.abc import Collection, Sequence
from itertools import groupby

TextColumn = tuple[str, Collection[str] | None]  # a label, and the axes it is on; None for all
_WIDTH, _COLUMNS = 80, 120  # a terminal's width, and the gates that fill about a screen


def diagram(columns: Sequence[TextColumn]) -> str:
    """The columns drawn left to right, with repeats folded and long circuits wrapped."""
    folded = [(label, names, len(list(run))) for (label, names), run in groupby(columns)]
    shown = [(label + f" x{n}" * (n > 1), names) for label, names, n in folded]
    if len(shown) > _COLUMNS:
        hidden = sum(n for _, _, n in folded[_COLUMNS - 20 : -20])
        shown[_COLUMNS - 20 : -20] = [(f"... {hidden:,} more", None)]
    rows = list(dict.fromkeys(name for _, names in shown for name in names or ())) or ["*"]
    margin = max(map(len, rows))
    blocks: list[list[str]] = []
    for label, names in shown or [("identity", None)]:
        if not blocks or len(blocks[-1][0]) + len(label) + 5 > _WIDTH:
            blocks.append([f"{name:>{margin}}: " for name in rows])
        touched = [k for k, name in enumerate(rows) if not names or name in names]
        for k in range(len(rows)):
            if k in touched:
                cell = f"[{label if k == touched[0] else ':'.center(len(label))}]"
            else:
                cell = ("+" if touched[0] < k < touched[-1] else "").center(len(label) + 2, "-")
            blocks[-1][k] += "--" + cell
    return "\n\n".join("\n".join(line + "-" for line in block) for block in blocks)


def sum_label(factors: Sequence[complex], terms: Sequence[Sequence[str]]) -> str:
    """A short name for a sum, given the labels of each term's gates."""
    names = [" ".join(labels) or "1" for labels in terms]
    scaled = [name if c == 1 else f"{c:.3g} {name}" for c, name in zip(factors, names)]
    text = " + ".join(scaled).replace("+ -", "- ")
    return text if len(text) <= 48 else f"sum of {len(terms)}"
