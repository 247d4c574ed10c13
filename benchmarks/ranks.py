"""The paper's table of wavelet ranks, and its plot of rank against size."""

from argparse import Namespace

import qttcompile as qtt

from .results import Plot, Results, Table, figure
from .taps import random_taps

TAPS = (10, 25, 50, 100, 200, 500)
PAPER = {
    2: (6, 12, 14, 28, 28, 60),
    3: (10, 14, 16, 26, 48, 50),
    4: (8, 10, 16, 20, 30, 44),
    5: (8, 14, 24, 26, 26, 44),
}


def paper_wavelet(taps: int) -> qtt.Gate:
    """The paper's matrix W, for random taps."""
    return qtt.Wavelet("x", random_taps(taps), order="blocks", align="start")


def run(options: Namespace) -> Results:
    """The section."""
    counts, rows, higher = TAPS[:2] if options.quick else TAPS, [], 0
    for base, printed in PAPER.items():
        rows.append({"size": f"2×{base}^15"})
        for taps, theirs in zip(counts, printed):
            ours = _rank(taps, (2, *[base] * 15))
            higher += ours > theirs
            rows[-1][f"{taps} taps"] = f"{ours} ({theirs})" + " **higher**" * (ours > theirs)
    plot = Plot("The wavelet operator's rank", "size", "largest rank")
    for taps in counts:
        for digits in (4, 5, 6, 7, 8, 9, 10, 11, 12, 14, 16, 20):
            if taps <= 2**digits:
                plot.add(f"{taps} taps", 2**digits, _rank(taps, (2,) * digits))
    return [
        Table([figure("Ranks above the paper's", higher)]),
        Table(rows, "Our rank, with the paper's in brackets."),
        plot,
    ]


def _rank(taps: int, bases: tuple[int, ...]) -> int:
    return max(qtt.compile(paper_wavelet(taps), qtt.Axis("x", bases=bases)).to_mpo().ranks)
