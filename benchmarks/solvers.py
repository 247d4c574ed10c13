"""Equations at full size, and beside the peers on grids where those still work.

Our times are from cold caches, and start from the gates. The peers are handed the operator's cores.
"""

import importlib.util
import os
import pickle
import subprocess
import sys
import tempfile
import warnings
from argparse import Namespace
from pathlib import Path
from statistics import median

import numpy as np
import scipy.linalg

import qttcompile as qtt

from . import equations
from .equations import Equation
from .results import Plot, Results, Row, Table
from .timing import clear_caches, timed

_LIMIT, _QUICK_LIMIT = 15, 2  # seconds for one method of a peer
_USABLE = 1e-3  # a peer with a larger error has not solved the equation
_RANDOM_SIZE, _RANDOM_TOL = 1024, 1e-8  # twice the size up to which our solvers call LAPACK


def run(options: Namespace) -> Results:
    """The section."""
    return [
        *beside_peers(options),
        Table(full_size(options), "Errors are relative, from the discrete equation's solution."),
        Table(random_circuits(options), f"Random sums of other gates, at tol {_RANDOM_TOL:g}."),
    ]


def full_size(options: Namespace) -> list[Row]:
    """Each equation on a grid that no peer can use."""
    cases = [(equations.screened, digits) for digits in (10, 20, 40, 60)] + [(equations.heat, 40)]
    if not options.quick:
        cases += [
            (equations.poisson, 30),
            (lambda digits: equations.poisson(digits, "xyz"), 20),
            (equations.oscillator, 40),
            (lambda digits: equations.oscillator(digits, 4), 40),
            (equations.coherent, 30),
        ]
    found = [(make(digits), digits) for make, digits in cases]
    return [
        {"equation": e.name, "points an axis": f"2^{digits}", "tol": e.tol} | _ours(e, options)
        for e, digits in found
    ]


def _ours(equation: Equation, options: Namespace) -> Row:
    operator, state, tol = equation.operator, equation.state, equation.tol
    call = {
        "solve": lambda: qtt.linalg.solve(operator, state, tol),
        "eigsh": lambda: qtt.linalg.eigsh(operator, state.layout, len(equation.values), tol),
    }.get(equation.kind, lambda: qtt.linalg.expm_multiply(operator, state, equation.t, tol))
    seconds, found = timed(call, options, clear_caches)
    if equation.kind == "eigsh":
        error, found = float(abs(found[0].numpy() / equation.values - 1).max()), found[1]
    else:
        error = equation.error([core.numpy() for core in found.cores])
    return {"seconds": seconds, "error": error, "rank": max(found.ranks)}


def beside_peers(options: Namespace) -> Results:
    """A summary of times on 2^15 points an axis, errors against the size, and all the times."""
    jobs = [equations.screened(15)]
    if not options.quick:
        jobs += [equations.poisson(15), equations.poisson(15, "xyz"), equations.heat(15)]
        jobs += [equations.oscillator(15), equations.coherent(15)]
    sizes = (10,) if options.quick else (10, 15, 20, 25, 30, 40)
    cases = jobs + [equations.screened(digits) for digits in sizes]
    ours, theirs = [_ours(case, options) for case in cases], _peers(cases, options)
    rows, plot = [], Plot("(1 − D²)u = 1", "points", "relative error, up to 1")
    for job, own, others in zip(jobs, ours, theirs):
        rows.append({"equation": job.name, "method": "qttcompile"} | own)
        rows += [{"equation": "", "method": name} | row for name, row in others.items()]
    for k, digits in enumerate(sizes, len(jobs)):
        for name, row in ({"qttcompile": ours[k]} | theirs[k]).items():
            if "error" in row:
                plot.add(name, 2**digits, np.nan_to_num(row["error"], nan=1).clip(1e-16, 1))
    skipped = " trainsum was skipped: pass `--trainsum-python`." * (not options.trainsum_python)
    caption = (
        "On 2^15 points an axis, where the peers still work. The peer is the fastest method of "
        f"torchTT, SeeMPS and trainsum that came within {_USABLE:g} in {_limit(options)} s."
    )
    summary = [_summary(*parts) for parts in zip(jobs, ours, theirs)]
    return [
        Table(summary, caption + skipped),
        plot,
        Table(rows, "Every method on 2^15 points an axis."),
    ]


def _summary(job: Equation, ours: Row, theirs: dict[str, Row]) -> Row:
    row = {"equation": job.name, "seconds": ours["seconds"], "error": ours["error"], "peer": "none"}
    if usable := [name for name, peer in theirs.items() if peer.get("error", 1) <= _USABLE]:
        name = min(usable, key=lambda name: theirs[name]["seconds"])
        ratio = theirs[name]["seconds"] / ours["seconds"]
        row |= {"peer": name, "its error": theirs[name]["error"], "speed-up": ratio}
    return row


def _limit(options: Namespace) -> int:
    return _QUICK_LIMIT if options.quick else _LIMIT


def _peer_tol(case: Equation) -> float:
    """A residual that the grid's condition allows. Below it, peers sweep on and gain nothing."""
    if case.kind == "eigsh":  # its tolerance is of the value, which they do reach
        return case.tol
    return max(case.tol, min(1e-15 * case.state.layout.shape[0] ** 2, 1e-6))


def _peers(cases: list[Equation], options: Namespace) -> list[dict[str, Row]]:
    """For each case, a row for each method of each peer."""
    pythons = {
        p: sys.executable for p in ("torchTT", "SeeMPS") if importlib.util.find_spec(p.lower())
    }
    if python := options.trainsum_python:
        pythons["trainsum"] = os.path.abspath(python) if os.sep in python else python
    tasks = [
        {
            "kind": case.kind,
            "tol": _peer_tol(case),
            "t": case.t,
            "operator": [
                c.tolist() for c in qtt.compile(case.operator, case.state.layout).to_mpo().cores
            ],
            "state": [core.tolist() for core in case.state.cores],
        }
        for case in cases
    ]
    found: list[dict[str, Row]] = [{} for _ in cases]
    limit = _limit(options)
    for peer, python in pythons.items():
        with tempfile.TemporaryDirectory() as folder:
            (path := Path(folder) / "tasks").write_bytes(pickle.dumps(tasks))
            command = [python, "-m", f"{__package__}.solvers_side", peer, str(path), str(limit)]
            subprocess.run(command, cwd=Path(__file__).parent.parent, check=True)
            results = pickle.loads(path.read_bytes())
        for case, rows, methods in zip(cases, found, results):
            for name, row in methods.items():
                if cores := [np.array(core) for core in row.pop("cores", [])]:
                    with np.errstate(all="ignore"):
                        row |= {"error": case.error(cores), "rank": max(map(len, cores))}
                rows[f"{peer} {name}"] = row
    return found


def random_circuits(options: Namespace) -> list[Row]:
    """The general methods against dense SciPy."""
    x, found = qtt.Axis("x", _RANDOM_SIZE), {"solve": [], "eigsh": [], "expm_multiply": []}
    for seed in range(1 if options.quick else 6):
        rng = np.random.default_rng(seed)
        wave, state = (qtt.State.sin(x, rng.uniform(2, 20) / x.size, 1.0) for _ in range(2))
        by, mix, digit = (
            int(rng.integers(x.size)),
            rng.normal(size=(2, 2)),
            x[int(rng.integers(10))],
        )
        gates = [qtt.Shift("x", by), qtt.Flip("x"), qtt.Matrix([digit], mix), qtt.Multiply(wave)]
        adjoints = [qtt.Shift("x", -by), gates[1], qtt.Matrix([digit], mix.T), gates[3]]
        pairs = rng.permutation(4).reshape(2, 2)
        general = 3 * qtt.Circuit() + sum(gates[i] @ gates[j] for i, j in pairs)
        hermitian = general + sum(adjoints[j] @ adjoints[i] for i, j in pairs)
        a, h = (qtt.compile(gate, x).to_mpo().to_dense().numpy() for gate in (general, hermitian))
        b = state.to_dense().numpy()
        for name, arguments, want in (
            ("solve", (general, state), scipy.linalg.solve(a, b)),
            ("eigsh", (hermitian, x), scipy.linalg.eigvalsh(h)[:1]),
            ("expm_multiply", (general, state), scipy.linalg.expm(a) @ b),
        ):
            found[name].append(_against(name, arguments, want, options))
    return [
        {
            "call": name,
            "circuits": len(rows),
            "median seconds": median(row[0] for row in rows),
            "worst error": max(row[1] for row in rows),
            "warned": sum(row[2] for row in rows),
        }
        for name, rows in found.items()
    ]


def _against(name: str, arguments: tuple, want: np.ndarray, options: Namespace) -> tuple:
    call = getattr(qtt.linalg, name)
    with warnings.catch_warnings(record=True, action="always") as caught:
        seconds, result = timed(lambda: call(*arguments, tol=_RANDOM_TOL), None, clear_caches)
    array = (result[0] if name == "eigsh" else result.to_dense()).numpy()
    return seconds, float(np.linalg.norm(array - want) / np.linalg.norm(want)), bool(caught)
