"""This checkout beside another, such as an earlier release, each in a process of its own."""

import json
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

from .results import Results, Table
from .timing import ROUNDS

_HERE = Path(__file__).parent


def run(options: Namespace) -> Results:
    """The section."""
    ours, theirs = {}, {}
    for _ in range(1 if options.quick else ROUNDS):
        for best, checkout in ((ours, _HERE.parent), (theirs, options.baseline)):
            for name, found in (_measure(checkout, options) if checkout else {}).items():
                best[name] = min(best.get(name, found), found, key=lambda pair: pair[0])
    rows = []
    for name, (seconds, error) in ours.items():
        rows.append({"job": name, "ms": 1e3 * seconds, "error": error})
        if name in theirs:
            before, its_error = theirs[name]
            rows[-1] |= {"baseline, ms": 1e3 * before, "its error": its_error}
            rows[-1]["speed-up"] = before / seconds
    jobs = [row for row in rows if row["error"] is not None]
    return [Table(jobs), Table([row for row in rows if row not in jobs], "Single calls.")]


def _measure(checkout: Path, options: Namespace) -> dict[str, list[float]]:
    command = [sys.executable, _HERE / "versions_side.py", *["--quick"] * options.quick]
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve())}
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)
