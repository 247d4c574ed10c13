"""The gradient of a solution. With `A x = b`, a change in x is `inv(A) (δb - δA x)`."""

from collections.abc import Callable

import torch

from ..backend.arrays import EPS, is_tracked
from ..common.errors import warn_accuracy
from ..ir.masks import zero_padding
from ..runtime.entry import compile
from ..runtime.program import executable_of
from ..trains.base import members
from ..trains.state import State, make_state
from ..trains.wrapper import cores_of
from ..tt.algebra import difference
from ..tt.apply.product import round_train
from ..tt.budget import Truncation
from ..tt.cores import Cores
from ..tt.gradient import with_adjoint_gradient
from ..tt.measure import norm
from ..tt.train import Train
from .operator import LinearOperator, sum_of
from .results import Attempt, host_members, round_result, solver_tol, solving, weights_of
from .vectors import FINEST, Vector

_SLACK = 1000  # times tol: a gradient is used for a step, so it may be this much rougher
Solver = Callable[[LinearOperator, Vector, float], Attempt]


def attach_gradient(
    results: list[Train], system: LinearOperator, rhs: State, goal: Truncation, solver: Solver
) -> list[Train]:
    """The solutions, as functions of `rhs` and of the operator's parameters."""
    trained = [term for term in system.terms if is_tracked(weights_of(term[1]))]
    if not trained and not is_tracked(weights_of(rhs)):
        return results
    layout, tol = rhs.layout, min(max(goal.tol, 10 * FINEST), 1e-4)
    system.projects = system.adjoint.projects = True
    runner = executable_of(compile(sum_of(trained), layout, layout)).runner if trained else None

    def inverse(operator: LinearOperator) -> Callable[[Cores], Cores]:
        def apply(cores: Cores) -> Cores:
            with solving():
                given, fine = make_state(Train(cores), layout), Truncation(tol)
                ((b, exponent),) = host_members(given, operator.layout, "solve: the gradient")
                attempt = solver(operator, b, solver_tol(fine))._replace(exponent=exponent)
                real = not (operator.is_complex or given.dtype.is_complex)
                found = round_result(attempt, operator, layout, fine, real)
            if found.error.truncation > _SLACK * tol:
                _warn(found.error.truncation, found.error.cause)
            return zero_padding(found, layout).cores

        return apply

    attached = []
    for result, member in zip(results, members(rhs)):
        x = Train(result.cores)
        source = Train([core.cpu().to(x.dtype) for core in cores_of(member)])
        if runner:
            image = runner(x, Truncation(tol)).on_sites(x.dims)
            gain = 2.0 ** min(sum(step.gain for step in runner.steps), 1000)
            with torch.no_grad():
                size = max(float(norm(source)), 1e-300)
                noise = EPS * gain * float(norm(x)) / size
            if noise > _SLACK * tol:
                _warn(min(noise, 1), "a trained term differences a fine grid. Use a coarser grid")
            source = difference(source, image)
        wide = with_adjoint_gradient(
            x.cores, source.cores, inverse(system), inverse(system.adjoint), tol
        )
        narrow = round_train(Train(wide), Truncation(tol / 10, goal.max_rank))
        attached.append(narrow.with_error(result.error))
    return attached


def _warn(error: float, cause: str) -> None:
    warn_accuracy(f"solve: the gradient's error may be about {error:.1e}: {cause}.")
