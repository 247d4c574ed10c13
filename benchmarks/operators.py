"""One operator on graded, complex, flat and real states, beside the peers."""

from argparse import Namespace
from collections.abc import Callable

import qttcompile as qtt

from . import exact, peers, states, workloads
from .contest import Case, Contest, mean_speedup
from .exact import Cores
from .results import Plot, Results, Row, Table, figure
from .workloads import SITES, Workload


class _Series:
    """One operator on states with the same number of sites."""

    def __init__(self, make: Callable[[int], Workload], sites: int, options: Namespace) -> None:
        self.workload, self.options = make(sites), options
        program = qtt.compile(self.workload.circuit, workloads.axis(sites))
        self.theirs, self.exact = states.arrays(program.to_mpo()), self.workload.fused()
        self.program = program.to(options.device)
        self.contests: dict[tuple[str, float], Contest] = {}

    def rows(self, kind: str, state: Cores, tols: list[float]) -> list[Row]:
        """A row for each tolerance; 0 stands for a cap at the state's own rank."""
        rank, truth, rows = exact.rank(state), exact.product(self.exact, state), []
        for tol in tols:
            label = {"operator": self.workload.name, "state": kind, "χ": rank, "tol": tol}
            cap = None if tol else rank
            case = Case.of(label, self.program, state, truth, self.options, tol, cap)
            contest = self.contests.setdefault((kind, tol), Contest(self.options))
            operator = [core.astype(state[0].dtype) for core in self.theirs]
            rows.append(case.row(contest.fastest(case, [(operator, case.request)])))
        return rows

    def log(self) -> list[Row]:
        """Every peer's every attempt."""
        return [row for contest in self.contests.values() for row in contest.log]


def run(options: Namespace) -> Results:
    """The section."""
    rows, log = [], []
    for make in (workloads.convolution, workloads.wavelet):
        long, short = _Series(make, SITES, options), _Series(make, 10, options)
        for rank in options.ranks:
            rows += long.rows("graded", states.graded(rank), options.tols)
            if rank <= 64:  # beyond it, the peers take minutes over these two kinds
                rows += long.rows("complex", states.complex_graded(rank), options.tols[:1])
                rows += long.rows("flat", states.flat(rank), [0.0])
        rows += short.rows("ecg", states.real("ecg"), options.tols[:1])
        log += long.log() + short.log()
    raced = [row for row in rows if "speed-up" in row]
    plot = Plot("One operator", "χ", "speed-up over the fastest peer", level=1)
    for row in raced:
        if row["state"] != "ecg":
            kind = f"tol {row['tol']:g}" if row["state"] == "graded" else row["state"]
            plot.add(f"{row['operator']}, {kind}", row["χ"], row["speed-up"])
    summary = [
        figure(
            f"Speed-up on graded states at tol 1e-6, χ = {ranks[0]} to {ranks[-1]}",
            mean_speedup(rows, state=["graded"], tol=[1e-6], χ=ranks),
        )
        for ranks in ((4, 8, 16, 32), (64, 128))
    ]
    if worst := min(raced, key=lambda row: row["speed-up"], default=None):
        case = "{operator}, {state}, χ = {χ}, tol {tol:g}".format(**worst)
        summary.append(figure(f"The least speed-up of all ({case})", worst["speed-up"]))
    excess = max(row["rank"] / row["SVD rank"] for row in rows if row["tol"])
    return [
        Table([*summary, figure("Our rank over that of SVD rounding, at worst", excess)]),
        plot,
        Table(rows, f"Flat states have `max_rank=χ` in place of `tol`. {peers.note()}"),
        Table(log, "Every method of every peer", folded=True),
    ]
