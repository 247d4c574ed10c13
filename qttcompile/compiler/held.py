"""The errors of the states that a circuit's gates hold, which it may magnify like an input's."""

from collections.abc import Iterable
from typing import NamedTuple

from ..gates.gate import Circuit, Gate, Power
from ..trains.wrapper import TrainWrapper, known_error


class HeldErrors(NamedTuple):
    """Relative errors of factors: the largest, and the largest that the circuit's gain acts on."""

    largest: float = 0.0
    exposed: float = 0.0


def held_errors(gates: Iterable[Gate]) -> HeldErrors:
    """Of flattened gates. A factor that comes after all that moves values is not exposed."""
    return _follow(gates, HeldErrors(), False)[0]


def _follow(gates: Iterable[Gate], held: HeldErrors, moved: bool) -> tuple[HeldErrors, bool]:
    for gate in gates:
        for value in vars(gate).values():  # what a function gives is judged at each run
            if isinstance(value, TrainWrapper):
                own = known_error(value)
                held = HeldErrors(max(held.largest, own), max(held.exposed, own * (not moved)))
        if isinstance(gate, Power):
            held, moved = _follow(gate.body, held, moved)
            held = held._replace(exposed=held.largest) if moved and gate.count > 1 else held
        elif branches := gate._branches_():
            ends, moves = zip(*[_follow(Circuit(branch), held, moved) for branch in branches])
            held, moved = HeldErrors(*map(max, zip(*ends))), any(moves)
        elif not (support := gate._support_()).scalar and support.targets != ():
            held, moved = held._replace(exposed=held.largest), True
    return held, moved
