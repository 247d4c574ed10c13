"""The gradient of a solution. With `A x = b`, a change in x is `inv(A) (δb - δA x)`."""

import functools
import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ..autodiff.algebra import add, scale
from ..autodiff.first_order import warn_first_order
from ..autodiff.linear import truncated
from ..autodiff.nodes import GRADIENT_SLACK, Edge, warn_gradient
from ..autodiff.tape import is_recording, lift, record
from ..axes.layout import Layout, axis_sizes
from ..backend.arrays import EPS, epsilon, to_device, with_complex
from ..common.errors import InputError
from ..gates.gate import Circuit, Combination, Gate, Weighted
from ..gates.trained import expand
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
    if not is_recording(x, force=True):
        raise InputError("solve has no gradient under torch.func or forward mode. Use backward.")
    own = Truncation(min(max(goal.tol, 10 * FINEST), 1e-4), goal.max_rank)
    system.projects = system.adjoint.projects = True
    forward, adjoint = (
        functools.partial(_solved, each, layout, solver) for each in (system, system.adjoint)
    )

    def pull(given: Train, within: Truncation) -> Train:
        if trained and torch.is_grad_enabled():
            warn_first_order("in the operator of solve")
        return truncated(adjoint, forward, given, within)

    source = lift(train_of(rhs)).to(x.dtype)
    source = _source(gate, x, source, layout, own.tol) if trained else source
    x = x.to(source.dtype)  # the weights may leave a complex operator real just now
    return make_state(record(x, own, Edge(source, pull, forward)), layout)


def _source(gate: Gate, x: Train, b: Train, layout: Layout, tol: float) -> Train:
    """A train that changes as `b - A x` does while x stays.

    If w is trained, the stiffest term w T need not be applied: the equation can be divided by w.
    That magnifies the error of x by 1 / w, whereas applying T magnifies rounding by its norm.
    """
    terms = [
        (factors, Combination([(nearest(c), part)]))
        for factors, whole in expand(gate)
        for c, part in split_terms(whole, 1)
    ]
    size, error, x = accurate_log_norm(b), max(x.uncertainty.total.value, EPS), x.with_error()
    roundoff = epsilon(x.dtype) * gain(accurate_log_norm(x), size)  # all errors are relative to b
    factors, part = max(terms, key=lambda term: _size(term[0]) * _stiffness(term[1], layout))
    weight = _size(factors)
    divides = is_trained(factors) and error < roundoff * weight * _stiffness(part, layout)
    if divides:
        terms = [term for term in terms if term[0] != factors or is_trained(term[1])]
    else:
        terms = [term for term in terms if is_trained(term)]
    # A small weight hides a term's noise from the solution, but not from its own gradient.
    norms = [_stiffness(part, layout) * max(_size(own), 1) for own, part in terms]
    if terms:
        rest = Combination([(-1, Circuit(part, *own)) for own, part in terms])
        runner = executable_of(compile(rest, layout, layout, runs=1)).runner
        norms.append(gain(sum(step.gain for step in runner.steps), 0.0))
        image = runner(x, Truncation(tol)).on_sites(x.dims)
        b = add([b.to(image.dtype), lift(image)])
    noise = roundoff * max(norms, default=0.0)
    if divides:
        noise = (noise + error) / max(weight, gain(accurate_log_norm(b.detached()), size))
        b = scale(b, (factor := _product(factors)).detach() / factor)
    if noise > GRADIENT_SLACK * tol:
        warn_gradient(noise, "a trained term takes differences on a fine grid. Use a coarser one")
    return b


def _size(factors: Sequence[Weighted]) -> float:
    return float(_product(factors).detach().abs()) if factors else 1.0


def _product(factors: Sequence[Weighted]) -> Tensor:
    found: Tensor = math.prod([weight_value(f.weight, f.divides).cpu() for f in factors])  # type: ignore[assignment]
    return found


def _stiffness(gate: Gate, layout: Layout) -> float:
    """The norm of its stencils, if it has constant taps."""
    if (found := gate._stencils_(axis_sizes(layout))) is None:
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
            if (error := worst(result.error.truncation)) > GRADIENT_SLACK * goal.tol:
                warn_gradient(error, result.error.cause)
            found.append(zero_padding(result, layout).plain())
    dtype = with_complex(train.dtype, not real)
    cores = balance(stack_cores(found) if train.batch else found[0], narrowest=dtype)
    return Train([to_device(core, dtype, train.device) for core in cores])
