"""A compiled program as a gate again, so that solvers treat every kind of operator alike."""

from collections.abc import Sequence

from ..autodiff.weights import Weight
from ..axes.axis import Axes
from ..axes.layout import Layout, named_axes
from ..gates.gate import Builtin, Circuit, Context, Gate
from ..ir.route import check_same_array, route
from ..ir.steps.base import Lowered
from ..runtime.program import Program, executable_of, program_circuit


class Stages(Builtin):
    """The steps of a program whose gates are not known, as after loading it."""

    program: Program

    def __init__(self, program: Program) -> None:
        self._set(program=program)

    def _weights_(self) -> Sequence[Weight]:
        return executable_of(self.program).weights

    def _out_axes_(self, axes: Axes) -> Axes:
        check_same_array(Layout.serial(*axes.values()), self.program.in_layout, "program")
        return named_axes(self.program.out_layout)

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        there = route(layout, self.program.in_layout, context.rank_limit)
        return [*there, *executable_of(self.program).steps], self.program.out_layout

    def _label_(self) -> str:
        return "Program"


def program_gates(program: Program, layout: Layout) -> Gate:
    """The gates in a program's graph, if it has them and they mean the same on `layout`."""
    whole = Stages(program)
    whole._out_axes_(named_axes(layout))
    gates = program_circuit(program)
    if gates is None or named_axes(layout) != named_axes(program.in_layout):
        return whole
    return Circuit(*gates)
