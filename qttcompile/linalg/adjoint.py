"""The gradient of a solution. With `A x = b`, a change in x is `inv(A) (δb - δA x)`."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..autodiff.algebra import add, scale
from ..autodiff.linear import truncated
from ..autodiff.nodes import SLACK, Edge, warn_gradient
from ..autodiff.tape import is_recording, lift, record
from ..axes.layout import Layout, axis_sizes
from ..backend.arrays import EPS, to_device, with_complex
from ..common.errors import InputError, warn_accuracy
from ..gates.gate import Circuit, Combination, Gate, Weighted
from ..gates.trained import Term, expand, frozen
from ..ir.masks import zero_padding
from ..ir.steps.factor import weight_value
from ..runtime.entry import compile
from ..runtime.program import executable_of
from ..stencils.rational import nearest
from ..trains.state import State, make_state
from ..trains.wrapper import train_of
from ..tt.algebra import stack_cores
from ..tt.budget import Truncation
from ..tt.error import worst
from ..tt.propagation import accurate_log_norm, gain
from ..tt.scaling import balance
from ..tt.train import Train
from .operator import LinearOperator, split_terms
from .results import Attempt, host_members, is_trained, round_result, solver_tol, solving
from .vectors import FINEST, Vector

Solver = Callable[[LinearOperator, Vector, float], Attempt]


def attach_gradient(
    solution: State,
    gate: Gate,
    system: LinearOperator,
    rhs: State,
    goal: Truncation,
    solver: Solver,
) -> State:
    """The solution, as a function of `rhs` and of the weights of `gate`, which `system` lacks."""
    trained, x, layout = is_trained(gate), train_of(solution), rhs.layout
    if not (trained or train_of(rhs).tracked):
        return solution
    if not is_recording(x, also=True):
        raise InputError("solve has no gradient under torch.func or forward mode. Use backward.")
    own = Truncation(min(max(goal.tol, 10 * FINEST), 1e-4), goal.max_rank)
    system.projects = system.adjoint.projects = True
    forward, adjoint = (
        functools.partial(_solved, each, layout, solver) for each in (system, system.adjoint)
    )

    def pull(given: Train, within: Truncation) -> Train:
        if trained and torch.is_grad_enabled():
            warn_accuracy(
                "solve keeps only first derivatives in its operator, so a second one may be wrong. "
                "Leave out create_graph, and difference gradients."
            )
        return truncated(adjoint, forward, given, within)

    source = lift(train_of(rhs)).to(x.dtype)
    source = _source(gate, x.with_error(), source, layout, own.tol) if trained else source
    return make_state(record(x, own, Edge(source, pull, forward)), layout)


def _source(gate: Gate, x: Train, b: Train, layout: Layout, tol: float) -> Train:
    """A train that changes as `b - A x` does while x stays.

    The stiffest term, w T, is not applied if w is trained: the equation is divided by w instead.
    """
    terms = [
        (factors, Combination([(nearest(c), part)]))
        for factors, whole in expand(gate)
        for c, part in split_terms(whole, 1)
    ]
    stiffest = max(terms, key=lambda term: _stiffness(term, layout))
    divides = is_trained(stiffest[0]) and _stiffness(stiffest, layout) > 0
    if divides:
        terms = [term for term in terms if term[0] != stiffest[0] or is_trained(term[1])]
    else:
        terms = [term for term in terms if is_trained(term)]
    if terms:
        rest = Combination([(-1, Circuit(part, *factors)) for factors, part in terms])
        runner = executable_of(compile(rest, layout, layout, runs=1)).runner
        log_gain = sum(step.gain for step in runner.steps) + accurate_log_norm(x)
        if (noise := EPS * gain(log_gain, accurate_log_norm(b))) > SLACK * tol:
            warn_gradient(noise, "a trained term differences a fine grid. Use a coarser grid")
        image = runner(x, Truncation(tol)).on_sites(x.dims)
        b = add([b, lift(image)])
    if divides:
        factor = _product(stiffest[0])
        b = scale(b, factor.detach() / factor)
    return b


def _product(factors: Sequence[Weighted]) -> Tensor:
    found: Tensor = math.prod([weight_value(f.weight, f.divides).cpu() for f in factors])  # type: ignore[assignment]
    return found


def _stiffness(term: Term, layout: Layout) -> float:
    """The norm of a term's stencils, if it has constant taps."""
    factors, part = term
    found = frozen(Circuit(part, *factors))._stencils_(axis_sizes(layout))
    if not found or is_trained(part):
        return 0.0
    return float(min(sum(band.norm_bound for band in found.bands.values()), 2**1000))


def _solved(
    system: LinearOperator, layout: Layout, solver: Solver, train: Train, goal: Truncation
) -> Train:
    """The solution for a cotangent or a tangent, without autograd."""
    real, found = not (system.is_complex or train.dtype.is_complex), []
    with solving():
        given = make_state(train.with_error(), layout)
        for b, exponent in host_members(given, system.layout, "solve: the gradient"):
            attempt = solver(system, b, solver_tol(goal))._replace(exponent=exponent)
            result = round_result(attempt, system, layout, goal, real)
            if (error := worst(result.error.truncation)) > SLACK * goal.tol:
                warn_gradient(error, result.error.cause)
            found.append(zero_padding(result, layout).plain())
    dtype = with_complex(train.dtype, not real)
    cores = balance(stack_cores(found) if train.batch else found[0], narrowest=dtype)
    return Train([to_device(core, dtype, train.device) for core in cores])
