"""The step that moves a state's legs to other sites."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from ...autodiff.products import reorder, round_train
from ...tt.budget import Budget, Truncation
from ...tt.permutation import Permutation, permutation_operator, permutation_rank
from ...tt.site_order import permute_digits
from ...tt.train import Train
from ..fusion import check_operator_rank
from .apply import Apply
from .base import CostModel, Record, Step, Writer, require

MOVE_FORM = ([[int]], [[int]], [int])


@dataclass(frozen=True, eq=False)
class Move(Step):
    """Move the state's legs to other sites."""

    move: Permutation
    kind = "reorder"
    schema = {"move": MOVE_FORM}

    def run(self, train: Train, goal: Truncation, budget: Budget) -> Train:
        if not self.truncates:
            moved = reorder(train, self.move, goal).with_error(train.error, train.inherited)
            moved.log_norm = train.log_norm
            return moved
        moved = budget.carry(reorder(train, self.move, budget.between), train)
        # Exchanges leave the bonds that they pass only once above their least ranks.
        return moved if goal is budget.between else budget.carry(round_train(moved, goal), moved)

    def run_exactly(self, train: Train) -> Train:
        return reorder(train, self.move, Truncation(0.0))

    def run_dense(self, vector: Tensor) -> Tensor:
        before, after = ([leg for site in side for leg in site] for side in self.move.sides)
        dims, order = [self.move.dims[leg] for leg in before], list(map(before.index, after))
        return permute_digits(vector, dims, order).reshape(vector.shape)

    def cost(self, model: CostModel, rank: int) -> float:
        return model.reorder(self.move, rank)

    def adjoint(self) -> Step:
        return replace(self, move=self.move.reversed())

    def to_operator(self) -> Apply:
        check_operator_rank(permutation_rank(self.move))
        return Apply(permutation_operator(self.move))

    def record(self, writer: Writer) -> Record:
        return {"move": move_record(self.move)}

    @classmethod
    def from_record(
        cls, record: Record, tensors: Mapping[str, Tensor], earlier: list[Step]
    ) -> Step:
        return cls(move_from(record["move"]))

    def check(self, what: str) -> None:
        move = self.move
        known = all(0 <= g < len(move.dims) for side in move.sides for site in side for g in site)
        require(known and all(d >= 1 for d in move.dims), f"{what} moves a leg that has no size")
        old, new = (sorted(g for site in move.solid(side) for g in site) for side in move.sides)
        require(
            all(move.sides) and old == new == sorted(set(old)), f"{what} loses or repeats a leg"
        )

    @property
    def sites(self) -> tuple[Sequence[int], Sequence[int]]:
        return self.move.sizes(self.move.source), self.move.sizes(self.move.target)

    @property
    def untouched(self) -> Sequence[bool]:
        return [a == b for a, b in zip(*map(self.move.solid, self.move.sides))]

    @property
    def truncates(self) -> bool:
        return self.move.plan()[2] > 0


def move_record(move: Permutation) -> list[Any]:
    """JSON for a move."""
    return [list(map(list, move.source)), list(map(list, move.target)), list(move.dims)]


def move_from(record: list[Any]) -> Permutation:
    """The inverse of `move_record`."""
    source, target, dims = record
    return Permutation(tuple(map(tuple, source)), tuple(map(tuple, target)), tuple(dims))
