"""The step that gives a fixed state."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NoReturn

from torch import Tensor

from ...backend.arrays import to_device, with_complex
from ...backend.inputs import check_cores
from ...common.errors import InputError
from ...tt.budget import Budget, Truncation
from ...tt.cores import Cores
from ...tt.dense import contract
from ...tt.scaling import balance
from ...tt.train import Train
from .base import Record, Step, Writer


@dataclass(frozen=True, eq=False)
class Constant(Step):
    """Give this state, whatever came in."""

    cores: Cores
    kind = "constant"
    schema = {"cores": [str]}

    def run(self, train: Train, goal: Truncation, budget: Budget) -> Train:
        cores = balance(self.cores, narrowest=train.dtype)
        return Train([_like(core, train).expand(*train.batch, -1, -1, -1) for core in cores])

    def run_dense(self, vector: Tensor) -> Tensor:
        return _like(contract(self.cores), vector).expand(vector.shape)

    def adjoint(self) -> NoReturn:
        raise InputError(
            f"the program is not linear: {', '.join(self.gates)} adds a constant, so it has no "
            "matrix and no adjoint. Assign 0, or use Mask."
        )

    def to_operator(self) -> NoReturn:
        self.adjoint()

    def record(self, writer: Writer) -> Record:
        return {"cores": [writer.constant(core) for core in self.cores]}

    @classmethod
    def from_record(
        cls, record: Record, tensors: Mapping[str, Tensor], earlier: list[Step]
    ) -> Step:
        return cls([tensors[name] for name in record["cores"]])

    def check(self, what: str) -> None:
        check_cores(self.cores, (3,), "(left, d, right)", what)

    @property
    def sites(self) -> tuple[Sequence[int], Sequence[int]]:
        dims = [core.shape[1] for core in self.cores]
        return dims, dims

    @property
    def rank(self) -> int:
        return max(map(len, self.cores))

    @property
    def entries(self) -> int:
        return sum(core.numel() for core in self.cores)

    @property
    def gain(self) -> float:
        return -math.inf


def _like(tensor: Tensor, like: Tensor | Train) -> Tensor:
    return to_device(tensor, with_complex(like.dtype, tensor.is_complex()), like.device)
