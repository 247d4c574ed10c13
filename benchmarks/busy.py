"""The demo's two circuits on all of torch's threads, while other processes keep every core busy."""

import os
import subprocess
import sys
import time
from argparse import Namespace
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from statistics import median
from timeit import repeat

import torch
from threadpoolctl import threadpool_limits

import qttcompile as qtt
from qttcompile import __main__ as demo

from .results import Results, Table


@contextmanager
def _loaded(cores: int) -> Iterator[None]:
    with ExitStack() as stack:
        for _ in range(cores):
            spinner = subprocess.Popen([sys.executable, "-c", "while True: pass"])
            stack.enter_context(spinner)
            stack.callback(spinner.kill)
        time.sleep(0.2)
        yield


def run(options: Namespace) -> Results:
    """The section. It takes medians, since the least time would be of a run that was left alone."""
    cores, rows = os.cpu_count() or 1, []
    torch.set_num_threads(cores)
    try:
        for name, make in (("a photograph", demo.photograph), ("2^40 points", demo.waves)):
            circuit, state = make()
            call = partial(qtt.compile(circuit, state.layout), state)
            times = partial(repeat, call, number=1, repeat=3 if options.quick else 9)
            with threadpool_limits(cores):
                idle = median(times())
                with _loaded(cores):
                    busy = median(times())
            row = {"demo": name, "idle, ms": 1e3 * idle, "busy, ms": 1e3 * busy}
            rows.append(row | {"ratio": busy / idle})
    finally:
        torch.set_num_threads(options.threads)
    return [Table(rows)]
