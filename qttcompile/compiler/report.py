"""What the compiler did, in 80 columns."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from typing import NamedTuple

from ..common.arguments import count
from ..gates.gate import Gate, Power
from ..ir.steps.base import Step, leaves, rank_of

_ROWS = 40  # about one screen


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
    """What the compiler did. It prints as a table.

    Attributes:
        gates: The number of gates in the circuit.
        stages: The number of operator applications that they became.
        max_rank: The largest rank among those operators.

    Example:
        >>> report = qtt.compile(qtt.Shift("x", 1) @ qtt.Flip("x"), qtt.Axis("x", 64)).report
        >>> report.gates, report.stages, report.max_rank
        (2, 1, 2)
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
    return sum(g.count * count_gates(g.body) if isinstance(g, Power) else 1 for g in gates)


def _stages(steps: Sequence[Step]) -> int:
    return sum(step.is_stage for step in leaves(steps))


def rows(steps: Sequence[Step], depth: int = 0) -> Iterator[Row]:
    """The table of `steps`."""
    for step, run in groupby(steps):
        kind = step.kind + f" of {len(step.branches)}" * bool(step.branches)
        yield Row(depth, kind, ", ".join(step.gates), step.rank, step.entries, len(list(run)))
        for branch in step.branches:
            yield from rows(branch, depth + 1)


def with_rows(report: Report, steps: Sequence[Step]) -> Report:
    """The same report with the table of other steps."""
    return replace(report, _rows=tuple(rows(steps)))


def make_report(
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
