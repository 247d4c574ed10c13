"""Building operators with every cache cold, beside trainsum, the paper's own package."""

import json
import os
import subprocess
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

import qttcompile as qtt

from .ranks import paper_wavelet
from .results import Plot, Results, Row, Table, figure
from .timing import ROUNDS, clear_caches, timed
from .workloads import axis

_TIMEOUT, _QUICK_TIMEOUT = 60, 10


def _equation(digits: int) -> qtt.State:
    i, j = qtt.indices("i j")
    layout = qtt.Layout.fused(qtt.Axis("i", 2**digits), qtt.Axis("j", 2**digits))
    return qtt.factorize(i - j == 12345, layout)


def _shift(digits: int) -> qtt.Program:
    return qtt.compile(qtt.Shift("x", 12345), axis(digits))


def _slice(digits: int) -> qtt.Program:
    return qtt.compile(qtt.Slice(x=slice(3, None)), axis(digits))


def _wavelet(digits: int, taps: int = 10) -> qtt.Program:
    return qtt.compile(paper_wavelet(taps), axis(digits))


def run(options: Namespace) -> Results:
    """The section."""
    rows, summary = [], []
    for taps in (10,) if options.quick else (10, 100):
        ours = partial(_wavelet, 16, taps)
        rows.append(_row(f"wavelet, 2×2^15, {taps} taps", ours, ("wavelet", 16, taps), options))
        summary.append(
            figure(f"Building a wavelet of {taps} taps: speed-up", rows[-1].get("speed-up"))
        )
    equation, sliced, shift = (
        _row(name, partial(make, 40), theirs, options)
        for name, make, theirs in (
            ("`i - j == 12345`, 2^40", _equation, ("equation", 40, 0)),
            ("slice `[3:]`, 2^40", _slice, ("slice", 40, 0)),
            ("shift, 2^40", _shift, None),
        )
    )
    summary.append(figure("Building an equation: speed-up", equation.get("speed-up")))
    growth, plot = _growth(options)
    note = "" if options.trainsum_python else "trainsum was skipped: pass `--trainsum-python`."
    return [
        Table(summary),
        Table([*rows, equation, sliced, shift], note),
        Table(growth, "Milliseconds against the number of binary digits."),
        plot,
    ]


def _row(name: str, make: Any, theirs: tuple[str, int, int] | None, options: Namespace) -> Row:
    ours, others, peer = [], [], {}
    for _ in range(1 if options.quick else ROUNDS):
        seconds, built = timed(make, options, clear_caches)
        ours.append(seconds)
        if theirs and options.trainsum_python and "note" not in peer:
            peer = _trainsum(theirs, options)
            others += [peer["seconds"]] if "seconds" in peer else []
    ranks = built.ranks if isinstance(built, qtt.State) else built.to_mpo().ranks
    row = {"operator": name, "ours, ms": 1e3 * min(ours), "rank": max(ranks)}
    if peer:
        row["trainsum, ms"] = peer.get("note") or 1e3 * min(others)
    if "seconds" in peer:
        row |= {"its rank": peer["rank"], "speed-up": min(others) / min(ours)}
    return row


def _trainsum(case: tuple[str, int, int], options: Namespace) -> Row:
    python = options.trainsum_python
    python = os.path.abspath(python) if os.sep in python else python
    command = [python, "-m", f"{__package__}.trainsum_side", *map(str, case)]
    limit = _QUICK_TIMEOUT if options.quick else _TIMEOUT
    root = Path(__file__).parent.parent
    subprocess.run([python, "-c", "import trainsum"], check=True)  # outside the time limit
    try:
        done = subprocess.run(command, cwd=root, stdout=subprocess.PIPE, timeout=limit, check=True)
    except subprocess.TimeoutExpired:
        return {"note": f"stopped after {limit} s"}
    return json.loads(done.stdout.splitlines()[-1])


def _growth(options: Namespace) -> tuple[list[Row], Plot]:
    makers = {"equation": _equation, "shift": _shift, "slice": _slice, "wavelet": _wavelet}
    rows, plot = [], Plot("Cold builds", "binary digits", "ms")
    for digits in (20, 40, 80) if options.quick else (40, 100, 300, 1000):
        rows.append({"digits": digits})
        for name, make in makers.items():
            rows[-1][name] = 1e3 * timed(partial(make, digits), options, clear_caches)[0]
            plot.add(name, digits, rows[-1][name])
    return rows, plot
