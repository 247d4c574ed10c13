"""This checkout beside another, such as an earlier release, each in a process of its own."""

import json
import os
import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from subprocess import PIPE, Popen

from .results import Results, Table

_HERE = Path(__file__).parent


def run(options: Namespace) -> Results:
    """The section. The two take turns at each job, since a shared machine has slow spells."""
    rows = []
    with ExitStack() as stack:
        checkouts = filter(None, (_HERE.parent, options.baseline))
        sides = [stack.enter_context(_start(checkout, options)) for checkout in checkouts]
        names = [json.loads(side.stdout.readline()) for side in sides]
        for name in names[0]:
            able = [side for side, known in zip(sides, names) if name in known]
            turns = [[_ask(side, name) for side in able] for _ in range(1 if options.quick else 5)]
            (seconds, error), *others = (min(each, key=lambda t: t[0]) for each in zip(*turns))
            rows.append({"job": name, "ms": 1e3 * seconds, "error": error})
            for before, its_error in others:
                rows[-1] |= {"baseline, ms": 1e3 * before, "its error": its_error}
                rows[-1]["speed-up"] = before / seconds
    jobs = [row for row in rows if row["error"] is not None]
    return [Table(jobs), Table([row for row in rows if row not in jobs], "Single calls.")]


def _start(checkout: Path, options: Namespace) -> Popen:
    command = [sys.executable, _HERE / "versions_side.py", *["--quick"] * options.quick]
    environment = {**os.environ, "PYTHONPATH": str(checkout.resolve())}
    return Popen(command, env=environment, stdin=PIPE, stdout=PIPE, text=True)


def _ask(side: Popen, name: str) -> list[float]:
    print(json.dumps(name), file=side.stdin, flush=True)
    return json.loads(side.stdout.readline())
