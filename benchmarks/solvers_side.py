"""A peer's half of the solvers section. It needs only NumPy and that peer.

It reads pickled tasks from a file, and runs each of the peer's methods in a process of its own,
since a solver that does not converge may not return.
"""

import multiprocessing
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np

from .timing import timed

_HEAT_STEPS, _WAVE_STEPS = 20, 200
_START_RANK = 8


def _torchtt():
    import torch
    import torchtt

    def train(cores):
        return torchtt.TT([torch.from_numpy(np.array(core)) for core in cores])

    def amen(operator, b, tol, start=None):
        return torchtt.solvers.amen_solve(operator, b, x0=start, eps=tol, max_full=1024)

    def solve(task):
        torch.manual_seed(0)
        found = amen(train(task["operator"]), train(task["state"]), task["tol"])
        return [core.numpy() for core in found.cores]

    def evolve(task):
        """It has no integrator, so it gets the two-stage L-stable one."""
        torch.manual_seed(0)
        u, tol, gamma = train(task["state"]), task["tol"], 1 - 0.5**0.5
        step = gamma * task["t"] / _HEAT_STEPS
        implicit = (torchtt.eye(u.N) - step * train(task["operator"])).round(1e-15)
        for _ in range(_HEAT_STEPS):
            stage = amen(implicit, u, tol, u)
            u = amen(implicit, (u + (1 / gamma - 1) * (stage - u)).round(tol), tol, stage)
        return [core.numpy() for core in u.cores]

    return {"solve": {"amen_solve": solve}, "diffuse": {"SDIRK2 on amen_solve": evolve}}


def _seemps():
    from seemps.evolution import crank_nicolson, tdvp
    from seemps.operators import MPO
    from seemps.optimization import dmrg
    from seemps.solve import dmrg_solve
    from seemps.state import DEFAULT_STRATEGY, MPS, random_uniform_mps

    def parts(task, sign=1):
        first, *rest = task["operator"]
        strategy = DEFAULT_STRATEGY.replace(tolerance=max(task["tol"] ** 2, 1e-30), normalize=False)
        return MPO([sign * first, *rest]), MPS(list(map(np.array, task["state"]))), strategy

    def solve(task):
        """From its default start, the right-hand side, its ranks do not grow on several axes."""
        operator, b, strategy = parts(task)
        guess = random_uniform_mps(2, len(b), _START_RANK, rng=np.random.default_rng(0))
        fine = strategy.replace(tolerance=1e-24)  # the operator magnifies what is cut
        return list(dmrg_solve(operator, b, guess, rtol=task["tol"], strategy=fine, method="cg")[0])

    def eigen(task):
        operator, guess, strategy = parts(task)
        return list(dmrg(operator, guess, tol=task["tol"], strategy=strategy).state)

    def stepper(method, steps):
        def evolve(task):
            damped = not isinstance(task["t"], complex)
            operator, state, strategy = parts(task, -1 if damped else 1)
            return list(
                method(operator, abs(task["t"]), state, steps, strategy=strategy, itime=damped)
            )

        return evolve

    return {
        "solve": {"dmrg_solve": solve},
        "eigsh": {"dmrg": eigen},
        "diffuse": {"crank_nicolson": stepper(crank_nicolson, _HEAT_STEPS)},
        "oscillate": {"tdvp": stepper(tdvp, _WAVE_STEPS)},
    }


def _trainsum():
    from trainsum.numpy import trainsum as ts

    def parts(task):
        rows, columns = (ts.dimension([2] * len(task["state"])) for _ in range(2))
        shape = ts.trainshape(rows, columns, digits=list(zip(rows, columns)))
        operator, vector = ts.tensortrain(shape, task["operator"]), ts.trainshape(rows)
        linear = ts.linear_map("ij,j->i", operator, vector, optimizer="greedy")
        options = {
            "decomposition": ts.svdecomposition(32, 1e-12),
            "strategy": ts.sweeping_strategy(2, 3),
            "optimizer": "greedy",
        }
        return linear, ts.tensortrain(vector, task["state"]), options

    def solve(task):
        linear, b, options = parts(task)
        local = ts.gmres(nsteps=2, subspace=40, eps=task["tol"])
        return list(ts.linsolver(b, linear, solver=local, **options)(b).cores)

    def eigen(task):
        linear, guess, options = parts(task)
        local = ts.lanczos(nsteps=20, subspace=4, eps=task["tol"])
        return list(ts.eigsolver(linear, solver=local, **options)(guess).cores)

    return {"solve": {"linsolver": solve}, "eigsh": {"eigsolver": eigen}}


def _attempt(method, task, sender):
    try:
        seconds, cores = timed(lambda: method(task))
        sender.send({"seconds": seconds, "cores": [np.asarray(core).tolist() for core in cores]})
    except Exception as error:  # any failure of the peer is a result
        sender.send({"note": f"raised {type(error).__name__}"})


def main(peer: str, path: Path, limit: float) -> None:
    """Replace the tasks in `path` by each one's results, by method."""
    warnings.simplefilter("ignore")
    methods = {"torchTT": _torchtt, "SeeMPS": _seemps, "trainsum": _trainsum}[peer]()
    context, found = multiprocessing.get_context("fork"), []
    for task in pickle.loads(path.read_bytes()):
        task |= {key: list(map(np.array, task[key])) for key in ("operator", "state")}
        found.append({})
        for name, method in methods.get(task["kind"], {}).items():
            receiver, sender = context.Pipe(False)
            process = context.Process(target=_attempt, args=(method, task, sender))
            process.start()
            stopped = {"note": f"stopped after {limit:g} s"}
            found[-1][name] = receiver.recv() if receiver.poll(limit) else stopped
            process.kill()
            process.join()
    path.write_bytes(pickle.dumps(found))


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), float(sys.argv[3]))
