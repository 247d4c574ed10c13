"""The steps that hold other steps: sums and loops."""

from __future__ import annotations

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ...autodiff.algebra import add
from ...autodiff.products import round_train
from ...backend.arrays import common_dtype
from ...tt.algebra import trim_ranks
from ...tt.budget import Budget, Truncation
from ...tt.error import EXACT
from ...tt.scaling import balance
from ...tt.train import Train
from ..fusion import add_operators, one_operator, regroup
from .apply import Apply
from .base import (
    CostModel,
    Record,
    Step,
    Writer,
    adjoint,
    check_chain,
    perturb,
    pick_steps,
    require,
    run_dense,
)

_TERMS = 4  # added up before each rounding, whose cost grows with the cube of their number


@dataclass(frozen=True, eq=False)
class Branches(Step):
    """Run several lists of steps on one input and add their results."""

    terms: Sequence[Sequence[Step]]
    before: tuple[int, ...]  # the sizes of the input's sites
    after: tuple[int, ...]
    kind = "sum"
    schema = {"branches": [[int]], "before": [int], "after": [int]}

    def run(self, train: Train, goal: Truncation, budget: Budget) -> Train:
        terms, error = list[Train](), EXACT
        for k, branch in enumerate(self.terms, 1):
            part = train
            for step in branch:
                part = step.run(part, budget.between, budget)
            # The branches share their input's error, so theirs add in line, not in quadrature.
            error = error.plus(budget.absolute_error(part), power=1)
            terms.insert(0, part.on_sites(self.after))
            if k < len(self.terms) and k % _TERMS == 0 and not budget.between.exact:
                terms = [_rounded_sum(terms, budget.between)]
                error = error.plus(budget.absolute_error(terms[0]))
        return budget.with_inherited(_rounded_sum(terms, goal), error)

    def run_dense(self, vector: Tensor) -> Tensor:
        return functools.reduce(torch.add, (run_dense(branch, vector) for branch in self.terms))

    def cost(self, model: CostModel, rank: int) -> float:
        own = model.addition(self.after, len(self.terms), rank)
        return own + sum(model.steps(branch, rank) for branch in self.terms)

    def adjoint(self) -> Step:
        terms = [adjoint(branch) for branch in self.terms]
        return replace(self, terms=terms, before=self.after, after=self.before)

    def to_operator(self) -> Apply:
        first, *others = (one_operator(branch, self.before) for branch in self.terms)
        return add_operators([first, *[regroup(other, first) for other in others]])

    def perturbed(self, generator: np.random.Generator) -> Step:
        return replace(self, terms=[perturb(branch, generator) for branch in self.terms])

    def record(self, writer: Writer) -> Record:
        branches = [writer.numbers(branch) for branch in self.terms]
        return {"branches": branches, "before": list(self.before), "after": list(self.after)}

    @classmethod
    def from_record(
        cls, record: Record, tensors: Mapping[str, Tensor], earlier: list[Step]
    ) -> Step:
        terms = [pick_steps(earlier, branch) for branch in record["branches"]]
        return cls(terms, tuple(record["before"]), tuple(record["after"]))

    def check(self, what: str) -> None:
        require(self.terms and self.before and self.after, f"{what} is an empty sum")
        for branch in self.terms:
            check_chain(branch, self.before, self.after)

    @property
    def sites(self) -> tuple[Sequence[int], Sequence[int]]:
        return self.before, self.after

    @property
    def branches(self) -> Sequence[Sequence[Step]]:
        return self.terms

    @property
    def gain(self) -> float:
        return float(np.logaddexp2.reduce([sum(s.gain for s in branch) for branch in self.terms]))


def _rounded_sum(terms: Sequence[Train], goal: Truncation) -> Train:
    dtype = common_dtype(term.dtype for term in terms)
    total = add([term.to(dtype) for term in terms])
    return (
        total.held_as(lambda c: trim_ranks(balance(c))) if goal.exact else round_train(total, goal)
    )


@dataclass(frozen=True, eq=False)
class Loop(Step):
    """Run a list of steps many times. Scheduling replaces it by powers or by copies."""

    body: Sequence[Step]
    count: int

    def cost(self, model: CostModel, rank: int) -> float:
        return min(self.count, 2**100) * model.steps(self.body, rank)

    def adjoint(self) -> Step:
        return replace(self, body=adjoint(self.body))

    @property
    def branches(self) -> Sequence[Sequence[Step]]:
        return [self.body]
