"""What the compiler did, in 80 columns."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

from ..common.arguments import count
from ..gates.gate import Gate
from ..ir.steps import Apply, Branches, Constant, Move, Step, TrainableMPO, leaves, rank_of

_ROWS = 40


class Row(NamedTuple):
    """One step of a program, or several equal ones in a row."""

    depth: int  # how many sums it is inside
    kind: str
    gates: str
    rank: int
    entries: int
    repeats: int


@dataclass(frozen=True, repr=False)
class Report:
    """Prints as a table.

    `gates` counts the circuit's gates, `stages` the operator applications that they became, and
    `max_rank` is the largest rank among those operators.
    """

    gates: int
    stages: int
    max_rank: int
    _state_rank: int
    _costs: tuple[float, float]  # gate by gate, and as scheduled
    _passes: tuple[tuple[str, str], ...]
    _rows: tuple[Row, ...]

    def __repr__(self) -> str:
        naive, planned = self._costs
        gain = f"  ({naive / planned:.3g} times less)" if naive > 1.05 * planned > 0 else ""
        lines = [
            f"{'Gates':>24}:  {count(self.gates)}",
            f"{'Stages':>24}:  {self.stages:,}",
            f"{'Largest operator rank':>24}:  {self.max_rank}",
            f"{'Cost gate by gate':>24}:  {_duration(naive)}, modelled at "
            f"state rank {self._state_rank}",
            f"{'Cost as scheduled':>24}:  {_duration(planned)}{gain}",
            "-" * 80,
            *[f"{name:>24}:  {note}" for name, note in self._passes],
            "-" * 80,
            f"{'step':<18}{'gates':<46}{'rank':>6}{'entries':>10}",
        ]
        for depth, kind, gates, rank, entries, repeats in self._rows[:_ROWS]:
            step = " " * min(depth, 4) + kind + f" ×{repeats}" * (repeats > 1)
            names = gates if len(gates) <= 45 else gates[:44] + "…"
            sizes = f"{rank:>6}{entries:>10,}" if rank else ""
            lines.append(f"{step:<18}{names:<46}{sizes}".rstrip())
        if len(self._rows) > _ROWS:
            lines.append(f"… and {len(self._rows) - _ROWS:,} more")
        return "\n".join(lines)


def _duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def count_gates(gates: Sequence[Gate]) -> int:
    """The number of gates, with powers written out. A sum is one gate."""
    total = 0
    for gate in gates:
        repeats = gate._repeats()
        total += repeats[1] * count_gates(repeats[0]) if repeats else 1
    return total


def _stages(steps: Sequence[Step]) -> int:
    return sum(isinstance(step, Apply | TrainableMPO) for step in leaves(steps))


def rows(steps: Sequence[Step], depth: int = 0) -> Iterator[Row]:
    """The table of `steps`."""
    for step, run in groupby(steps):
        names, repeats = ", ".join(step.gates), len(list(run))
        match step:
            case Apply() | TrainableMPO():
                kind = "operator" if isinstance(step, Apply) else "trainable"
                yield Row(
                    depth, kind, names, rank_of([step]), sum(map(math.prod, step.shapes)), repeats
                )
            case Constant():
                ranks, sizes = zip(*[(len(core), core.numel()) for core in step.cores])
                yield Row(depth, "constant", names, max(ranks), sum(sizes), repeats)
            case Move():
                yield Row(depth, "reorder", names, 0, 0, repeats)
            case Branches():
                yield Row(depth, f"sum of {len(step.branches)}", names, 0, 0, repeats)
                for branch in step.branches:
                    yield from rows(branch, depth + 1)


def reported(
    gates: int,
    lowered: Sequence[Step],
    staged: Sequence[Step],
    notes: Sequence[tuple[str, str]],
    costs: tuple[float, float],
    state_rank: int,
) -> Report:
    """The report on steps as they were lowered and as they were fused."""
    passes = (*notes, ("fuse", f"{_stages(lowered):,} operators to {_stages(staged):,}"))
    return Report(
        gates, _stages(staged), rank_of(staged), state_rank, costs, passes, tuple(rows(staged))
    )
