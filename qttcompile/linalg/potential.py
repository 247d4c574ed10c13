"""A potential whose own error spoils a solution.

A state's error is relative to its 2-norm. If a singularity or a high wall sets that norm, the error
may be large beside the potential where the solution lives.
"""

import math

from ..common.errors import warn_accuracy
from ..gates.gate import Circuit
from ..gates.general import Multiply
from ..stencils.rational import nearest
from ..trains.wrapper import known_error
from ..tt.budget import Truncation
from .operator import LinearOperator
from .vectors import Space, Vector

_DOMINATED = 300  # times its size there; an oscillator's potential is about 80
_LOOSE = 10  # times tol: the bound was 20 to 50 times the true effect on hydrogen's levels
_ROUGH = 1e-2  # only sizes are needed


def check_potential(
    system: LinearOperator, solution: Vector, gain: float, goal: Truncation, what: str
) -> None:
    """Warn if the potential's error matters. Adding d to it changes the result by `gain * d`."""
    error = 0.0
    for factor, term in system.diagonal:
        for gate in Circuit(term):
            if isinstance(gate, Multiply) and len(Circuit(term)) == 1:
                copies = system.size / math.prod(gate.state.shape)
                size = abs(nearest(factor)) * float(gate.state.norm()) * math.sqrt(copies)
                error = math.hypot(error, known_error(gate.state) * size)
    if not (goal.tol and error and solution.norm and (potential := system.potential)):
        return
    unit, multiply = solution.unit(), Space(system.layout, None).multiply
    peaked = multiply(unit, unit, _ROUGH).norm
    effect = gain * error * peaked
    if effect <= _LOOSE * goal.tol:
        return
    if potential.norm * peaked > _DOMINATED * multiply(potential, unit, _ROUGH).norm:
        warn_accuracy(
            f"{what}: the potential's own error may change the result by {min(effect, 1):.0e}, "
            f"above tol={goal.tol:g}: that error is relative to its largest values, which are "
            "far above those where the solution lies. Clamp them within the function that "
            "makes the potential, make it with a smaller tol, or use a coarser grid."
        )
