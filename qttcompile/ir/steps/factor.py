"""The step that multiplies by a number which is being trained."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from torch import Tensor

from ...autodiff.algebra import scale
from ...autodiff.weights import Weight, present
from ...backend.arrays import to_device, to_numpy, with_complex
from ...backend.transforms import is_readable
from ...common.errors import InputError
from ...tt import operators
from ...tt.budget import Budget, Truncation
from ...tt.train import Train
from .apply import Apply
from .base import Record, Step, Writer, require


def weight_value(weight: Weight, divides: bool) -> Tensor:
    """The present number, or its reciprocal."""
    number: Tensor = present(weight)
    if divides and is_readable(number) and not number:
        raise InputError("a gate is divided by a weight that is zero")
    return 1 / number if divides else number


@dataclass(frozen=True, eq=False)
class Factor(Step):
    """Multiply or divide by a number that is read anew at every call."""

    weight: Weight
    divides: bool
    dims: tuple[int, ...]
    transposed: bool = False
    kind = "factor"
    schema = {"sources": (str,), "divides": bool, "dims": [int], "transposed": bool}

    def _number(self) -> Tensor:
        number = weight_value(self.weight, self.divides)
        return number.conj() if self.transposed else number

    def run(self, train: Train, goal: Truncation, budget: Budget) -> Train:
        return scale(train, self._number()).with_error(train.error, train.inherited)

    def run_dense(self, vector: Tensor) -> Tensor:
        number = self._number()
        dtype = with_complex(vector.dtype, number.is_complex())
        return vector * to_device(number, dtype, vector.device)

    def adjoint(self) -> Step:
        return replace(self, transposed=not self.transposed)

    def to_operator(self) -> Apply:
        return Apply(operators.identity(self.dims)).times(to_numpy(self._number()).item())

    def record(self, writer: Writer) -> Record:
        fields = {"divides": self.divides, "dims": list(self.dims), "transposed": self.transposed}
        return {"sources": [writer.weight(self.weight)], **fields}

    @classmethod
    def from_record(
        cls, record: Record, tensors: Mapping[str, Tensor], earlier: list[Step]
    ) -> Step:
        weight = tensors[record["sources"][0]]
        return cls(weight, record["divides"], tuple(record["dims"]), record["transposed"])

    def check(self, what: str) -> None:
        require(not present(self.weight).ndim, f"{what} has a factor that is no number")

    @property
    def weights(self) -> Sequence[Weight]:
        return (self.weight,)

    @property
    def sites(self) -> tuple[Sequence[int], Sequence[int]]:
        return self.dims, self.dims

    @property
    def truncates(self) -> bool:
        return False

    @property
    def gain(self) -> float:
        size = abs(to_numpy(self._number()).item())
        return math.log2(size) if size else -math.inf
