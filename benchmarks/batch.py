"""Many states at once, against the fastest peer's loop over them, and on two threads."""

from argparse import Namespace
from functools import partial

import torch

import qttcompile as qtt

from . import exact, states, workloads
from .contest import Case, Contest
from .results import Results, Row, Table, figure
from .timing import timed, timed_on
from .workloads import Workload

_TOL = 1e-6
_CHECKED = 8  # members whose error is measured


def run(options: Namespace) -> Results:
    """The section."""
    count = 16 if options.quick else 256
    rows = [
        _row(workload, rank, count, options)
        for workload in (workloads.convolution(), workloads.wavelet())
        for rank in (8, 16)
    ]
    summary = [
        figure(f"A batch of {count}: least {what}", min(filter(None, found), default=None))
        for what, found in (
            ("speed-up over a peer's loop", [row.get("speed-up") for row in rows]),
            ("gain from a second thread", [row["gain"] for row in rows]),
        )
    ]
    caption = f"Graded states, tol {_TOL:g}. The error is the worst of the first {_CHECKED}."
    return [Table(summary), Table(rows, caption)]


def _row(workload: Workload, rank: int, count: int, options: Namespace) -> Row:
    program = qtt.compile(workload.circuit, workloads.axis())
    inputs, theirs = (
        [states.graded(rank, seed=k) for k in range(count)],
        states.arrays(program.to_mpo()),
    )
    truths = [exact.product(workload.fused(), cores) for cores in inputs[:_CHECKED]]
    members = [states.ours(cores, options.device) for cores in inputs]
    call = partial(program.to(options.device), tol=_TOL)
    measure = partial(timed_on, call, partial(qtt.State.stack, members), options)
    seconds, batch = measure()
    torch.set_num_threads(2 * options.threads)
    try:
        doubled = measure()[0]
    finally:
        torch.set_num_threads(options.threads)
    error = max(exact.error(states.arrays(s), truth) for s, truth in zip(batch.unbind(), truths))
    row = {"operator": workload.name, "χ": rank, "ours, ms": 1e3 * seconds, "error": error}
    row |= {"twice the threads, ms": 1e3 * doubled, "gain": seconds / doubled}
    # The first member shows which of the peers' methods is the fastest.
    case, contest = (
        Case.of({"χ": rank}, program, inputs[0], truths[0], options, _TOL),
        Contest(options),
    )
    if peer := contest.fastest(case, [(theirs, case.request)]):
        method = contest.methods[0]
        operator, given = method.operator(theirs), [method.state(cores) for cores in inputs]
        looped = timed(lambda: [method.apply(operator, s, case.request) for s in given], options)[0]
        row |= {"fastest peer": peer.name, "its ms": 1e3 * looped, "speed-up": looped / seconds}
    return row
