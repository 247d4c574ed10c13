"""This checkout beside another, such as an earlier release, each in a process of its own."""

import json
import os
import subprocess
import sys
from argparse import Namespace
from pathlib import Path

from .results import Results, Table

_HERE = Path(__file__).parent


def run(options: Namespace) -> Results:
    """The section."""
    ours = _measure(_HERE.parent, options)
    theirs = _measure(options.baseline, options) if options.baseline else {}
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
