"""Twenty-five gates: compiled, beside the peers going gate by gate and on the fused operator."""

from argparse import Namespace

import qttcompile as qtt

from . import exact, peers, states, workloads
from .contest import Case, Contest, mean_speedup
from .exact import Cores
from .peers import Request
from .results import Results, Table, figure
from .timing import clear_caches, timed


def run(options: Namespace) -> Results:
    """The section."""
    workload, tol = workloads.pipeline(), options.tols[0]
    compiling, program = timed(_compiled, options, clear_caches)
    whole, theirs = workload.fused(), states.arrays(program.to_mpo())
    program = program.to(options.device)
    by_gate, at_once, stepwise, fused = Contest(options), Contest(options), [], []
    for rank in options.ranks:
        state = states.graded(rank)
        case = Case.of({"χ": rank}, program, state, exact.product(whole, state), options, tol)
        stepwise.append(case.row(by_gate.fastest(case, _steps(workload.gates, state, tol))))
        fused.append(case.row(at_once.fastest(case, [(theirs, case.request)])))
    summary = [
        figure("25 gates: speed-up over a peer that goes gate by gate", mean_speedup(stepwise)),
        figure("The same, when the peer is given our fused operator", mean_speedup(fused)),
        figure("Compiling them, which those leave out, in ms", 1e3 * compiling),
    ]
    plan = f"{program.report.stages} stage(s) of rank {program.report.max_rank}"
    return [
        Table(summary),
        Table(stepwise, f"Tol {tol:g}; {plan}. The peers go gate by gate. {peers.note()}"),
        Table(fused, "The peers are given the operator that we fused."),
        Table(by_gate.log, "Every method of every peer, gate by gate", folded=True),
    ]


def _compiled() -> qtt.Program:
    return qtt.compile(workloads.pipeline_circuit(), workloads.axis())


def _steps(gates: list[Cores], state: Cores, tol: float) -> list[tuple[Cores, Request]]:
    """Each gate with its share of `tol`, and the rank that its result turns out to need."""
    share, x = tol / len(gates) ** 0.5, workloads.axis()  # independent errors add in quadrature
    steps, current = [], states.ours(state, "cpu")
    for cores in gates:
        current = qtt.run(qtt.Operator(qtt.MPO(cores, x, x)), current, share)
        steps.append((cores, Request(share, None, max(current.ranks))))
    return steps
