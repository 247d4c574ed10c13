"""The stand-in for an operator whose rank is past the limit."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NoReturn

from ...common.errors import LimitError
from ...tt.train import Train
from .base import Step, leaves


@dataclass(frozen=True, eq=False)
class Oversized(Step):
    """An operator that was not built. Whoever asked for it may try another layout, or refuse."""

    reason: str

    def run_exactly(self, train: Train) -> NoReturn:
        raise LimitError(self.reason)

    def adjoint(self) -> Step:
        return self


def overflow(steps: Sequence[Step], limit: int) -> str:
    """Why `steps` are past the `limit` on ranks; empty if they are not."""
    for step in leaves(steps):
        if isinstance(step, Oversized):
            return step.reason
        if step.is_stage and step.rank > limit:
            return f"its operator has rank {step.rank:,}, past the limit of {limit:,}"
    return ""
