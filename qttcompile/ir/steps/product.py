"""What the steps that multiply by an operator share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...autodiff.products import apply_operator
from ...backend.arrays import with_complex
from ...tt.algebra import exact_apply
from ...tt.budget import Budget, Truncation
from ...tt.compress.exact import compress_exact
from ...tt.cores import OperatorCores
from ...tt.dense import dense_product
from ...tt.train import Train
from .base import CostModel, Step

# Repeated index operators leave nothing for elimination below the first rank. Up to the second, a
# higher rank is better than rounding error on small entries.
_PLAIN_RANK, _STRICT_RANK = 24, 64


@dataclass(frozen=True, eq=False)
class Product(Step):
    """Multiply by an operator."""

    def operator(
        self, dtype: torch.dtype, device: torch.device
    ) -> tuple[OperatorCores, Tensor | int]:
        """Its cores, in the precision of `dtype` and with entries of order 1, and an exponent."""
        raise NotImplementedError

    @property
    def shapes(self) -> Sequence[Sequence[int]]:
        """The shapes of the operator's cores."""
        raise NotImplementedError

    @property
    def is_complex(self) -> bool:
        """Whether the operator is complex."""
        raise NotImplementedError

    @property
    def entry_error(self) -> float:
        """How far off compression may have left an entry, however small the entry is."""
        return 0.0

    def multiply(self, train: Train, goal: Truncation) -> Train:
        """The operator times a state, within `goal`."""
        operator, state, exponent = self._operands(train)
        return apply_operator(operator, state, goal, self.entry_error, exponent)

    def _operands(self, train: Train) -> tuple[OperatorCores, Train, Tensor | int]:
        dtype = with_complex(train.dtype, self.is_complex)
        operator, exponent = self.operator(dtype, train.device)
        return operator, train.to(dtype).on_sites(self.sites[0]), exponent

    def run(self, train: Train, goal: Truncation, budget: Budget) -> Train:
        if budget.finest and goal.exact:
            rank = self.rank * train.rank * math.prod(train.batch) ** 0.5
            goal = budget.finest if rank > budget.exact_rank else goal
        return budget.carry(self.multiply(train, goal), train, lambda: self.gain)

    def run_exactly(self, train: Train) -> Train:
        operator, state, exponent = self._operands(train)
        found = compress_exact(exact_apply(operator, state.plain()), _PLAIN_RANK, _STRICT_RANK)
        return Train(found).shifted(exponent)

    def run_dense(self, vector: Tensor) -> Tensor:
        dtype = with_complex(vector.dtype, self.is_complex)
        operator, exponent = self.operator(dtype, vector.device)
        return dense_product(operator, self.sites[0], vector.to(dtype), exponent)

    def cost(self, model: CostModel, rank: int) -> float:
        return model.product(self.shapes, self.passive, rank) if self.is_stage else 0.0

    @cached_property
    def idle(self) -> tuple[bool, ...]:
        """For each site, whether the operator is known to be the identity there."""
        return (False,) * len(self.shapes)

    @cached_property
    def passive(self) -> tuple[bool, ...]:
        """For each site, whether the operator is known to pass over it, at whatever rank."""
        return self.idle

    @cached_property
    def sites(self) -> tuple[Sequence[int], Sequence[int]]:
        return tuple([s[2] for s in self.shapes]), tuple([s[1] for s in self.shapes])

    @property
    def untouched(self) -> Sequence[bool]:
        return [same for same, shape in zip(self.idle, self.shapes) if max(shape[1:3]) > 1]

    @cached_property
    def rank(self) -> int:
        return max([shape[0] for shape in self.shapes])

    @property
    def entries(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def is_stage(self) -> bool:
        return True
