"""What the steps that multiply by an operator share."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...backend.arrays import with_complex
from ...tt.algebra import exact_apply
from ...tt.apply.product import apply_operator, scale_result
from ...tt.budget import Approximation, Truncation
from ...tt.compress.exact import compress_exact
from ...tt.cores import (
    Cores,
    Operator,
    batch_of,
    cast_cores,
    device_of,
    dtype_of,
    fit_sites,
    ranks_of,
)
from ...tt.dense import dense_product
from ..flow import Flow
from .base import CostModel, Step

# Repeated index operators leave nothing for elimination below the first rank. Up to the second, a
# higher rank is better than rounding error on small entries.
_PLAIN_RANK, _STRICT_RANK = 24, 64


@dataclass(frozen=True, eq=False)
class Product(Step):
    """Multiply by an operator."""

    def operator(self, dtype: torch.dtype, device: torch.device) -> tuple[Operator, Tensor | int]:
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

    def multiply(self, cores: Cores, goal: Truncation) -> Approximation:
        """The operator times a state, within `goal`."""
        operator, state, exponent = self._operands(cores)
        return apply_operator(operator, state, goal, self.entry_error, exponent)

    def _operands(self, cores: Cores) -> tuple[Operator, Cores, Tensor | int]:
        dtype = with_complex(dtype_of(cores), self.is_complex)
        operator, exponent = self.operator(dtype, device_of(cores))
        return operator, fit_sites(cast_cores(cores, dtype), self.sites[0]), exponent

    def run(self, flow: Flow, goal: Truncation) -> Flow:
        if flow.finest and goal.exact:
            rank = self.rank * max(ranks_of(flow.cores), default=1)
            goal = (
                flow.finest
                if rank * math.prod(batch_of(flow.cores)) ** 0.5 > flow.exact_rank
                else goal
            )
        carries = flow.reads and not isinstance(flow.errors, float)
        return flow.after(self.multiply(flow.cores, goal), self.gain if carries else 0.0)

    def run_exactly(self, cores: Cores) -> Approximation:
        operator, state, exponent = self._operands(cores)
        found = compress_exact(exact_apply(operator, state), _PLAIN_RANK, _STRICT_RANK)
        return scale_result(Approximation(found), exponent)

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
