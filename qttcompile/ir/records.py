"""Steps as plain data and a table of tensors, which is what modules and files can hold."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from ..autodiff.weights import Weight
from .steps.apply import Apply
from .steps.base import Record, Step
from .steps.branches import Branches
from .steps.constant import Constant
from .steps.factor import Factor
from .steps.move import Move
from .steps.trainable import TrainableMPO

# `stencils/trained.py` adds its own.
KINDS: dict[str, type[Step]] = {
    kind.kind: kind for kind in (Apply, TrainableMPO, Factor, Move, Constant, Branches)
}


class Encoder:
    """Lists each distinct step and tensor once; a step comes after those that it holds."""

    def __init__(self, alone: bool) -> None:
        self.alone = alone
        self.records: list[Record] = []
        self.tensors: dict[str, Any] = {}
        self._steps: dict[Step, int] = {}
        self._names: dict[int, str] = {}

    def numbers(self, steps: Sequence[Step]) -> list[int]:
        """The place of each of `steps` in `records`."""
        for step in steps:
            if step not in self._steps:
                record = {"kind": step.kind, **step.record(self), "gates": list(step.gates)}
                self._steps[step] = len(self.records)
                self.records.append(record)
        return [self._steps[step] for step in steps]

    def constant(self, tensor: Tensor | None) -> str | None:
        """The name of a copy of `tensor`, since caches and other programs may hold the original."""
        if tensor is None:
            return None
        name = f"constant_{len(self.tensors)}"
        self.tensors[name] = tensor.clone()
        return name

    def weight(self, weight: Weight) -> str:
        """The name of a tensor that is being trained, or of a function. It is held by reference."""
        name = self._names.setdefault(id(weight), f"weight_{len(self._names)}")
        self.tensors[name] = weight
        return name


def constants(tensors: Mapping[str, Any]) -> dict[str, Tensor]:
    """The tensors that are a program's own, and not the user's weights."""
    return {name: tensor for name, tensor in tensors.items() if name.startswith("constant_")}


def decode_steps(records: Sequence[Record], tensors: Mapping[str, Tensor]) -> list[Step]:
    """The step for each record."""
    steps: list[Step] = []
    for record in records:
        step = KINDS[record["kind"]].from_record(record, tensors, steps)
        steps.append(step.credited(tuple(record["gates"])))
    return steps
