"""`draw`, which picks the picture for what it is given."""

from typing import TYPE_CHECKING

from ..common.errors import InputTypeError
from ..gates.gate import Gate
from ..runtime.program import Program
from ..trains.mpo import MPO
from ..trains.state import State
from .canvas import Canvas
from .circuit import draw_circuit
from .program import draw_program
from .train import draw_train

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw(obj: Gate | Program | State | MPO) -> "Figure":
    """A Matplotlib figure of a circuit or gate, a program, a state or an operator.

    A circuit has a wire for each axis, and a program a wire for each site. A train is a Penrose
    diagram with the ranks on its bonds. Long runs of wires, gates and sites are folded.

    Args:
        obj: What to draw.

    Returns:
        A figure, which shows as a notebook cell's value; elsewhere call its `savefig`. It does not
        belong to pyplot, so it needs no display and no closing.

    Raises:
        ImportError: If Matplotlib is missing. It comes with the extra `plot`.

    Example:
        >>> qtt.draw(qtt.Shift("x", 1)).savefig("shift.png")
    """
    if not isinstance(obj, Gate | Program | State | MPO):
        raise InputTypeError(
            f"draw: expected a gate, circuit, Program, State or MPO, got {type(obj).__name__}"
        )
    canvas = Canvas()
    if isinstance(obj, Gate):
        title = draw_circuit(canvas, obj)
    elif isinstance(obj, Program):
        title = draw_program(canvas, obj)
    else:
        title = draw_train(canvas, obj)
    return canvas.finished(title)
