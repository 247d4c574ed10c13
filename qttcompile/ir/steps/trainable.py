"""The step that multiplies by an operator whose weights are being trained."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ...backend.arrays import common_dtype, to_device, with_complex
from ...backend.inputs import check_cores
from ...common.settings import check_limit
from ...tt import operators
from ...tt.cores import Cores, OperatorCores
from ...tt.permutation import Permutation
from ...tt.permute import move_legs
from ...tt.scaling import balance, extract_exponent
from ..fusion import compress_operator
from ..wiring import SparseCore, apply_weights
from .apply import Apply
from .base import Nullable, Record, Step, Writer, require
from .move import MOVE_FORM, Move, move_from, move_record
from .product import Product


@dataclass(frozen=True, eq=False)
class TrainableMPO(Product):
    """Multiply by an operator whose weights are read anew at every call."""

    structure: Sequence[SparseCore]
    sources: Cores  # one array of weights, or the cores of a train of them
    picks: tuple[Tensor, Tensor] | None  # for an array: which entry each tap takes, and its sign
    move: Permutation  # from the sources' sites to the structure's
    transposed: bool = False
    kind = "trainable"
    schema = {
        "sites": [(str, Nullable(str), Nullable(str), (int, int))],
        "sources": [str],
        "picks": Nullable((str, str)),
        "move": MOVE_FORM,
        "transposed": bool,
    }

    def _cores(self, dtype: torch.dtype, device: torch.device) -> list[Tensor]:
        """The operator for the present weights."""
        cores = [to_device(source, dtype, device) for source in self.sources]
        if self.picks:
            index, sign = (part.to(device) for part in self.picks)
            entries = torch.cat([cores[0].flatten(), cores[0].new_ones(1)])
            cores = [(entries[index] * sign).reshape(1, -1, 1)]
        flat = balance([c.reshape(len(c), -1, c.shape[-1]) for c in cores], narrowest=torch.float32)
        found = apply_weights(self.structure, move_legs(flat, self.move))
        return operators.adjoint(found) if self.transposed else found

    def _on_host(self) -> list[Tensor]:
        with torch.no_grad():
            return self._cores(with_complex(torch.float64, self.is_complex), torch.device("cpu"))

    def operator(self, dtype: torch.dtype, device: torch.device) -> tuple[OperatorCores, Tensor]:
        # Weights are brought near 1 before they are narrowed, in case their scale does not fit.
        found = self._cores(common_dtype([dtype, *[s.dtype for s in self.sources]]), device)
        unit, exponents = zip(*[extract_exponent(core, 4) for core in found])
        return [core.to(dtype) for core in unit], torch.stack(exponents).sum().to(dtype.to_real())

    def adjoint(self) -> Step:
        return replace(self, transposed=not self.transposed)

    def to_operator(self) -> Apply:
        return compress_operator(self._on_host(), lossless_only=True)

    def record(self, writer: Writer) -> Record:
        return {
            "sites": [[*map(writer.constant, s[:3]), list(s.shape)] for s in self.structure],
            "sources": [writer.weight(source) for source in self.sources],
            "picks": self.picks and [writer.constant(part) for part in self.picks],
            "move": move_record(self.move),
            "transposed": self.transposed,
        }

    @classmethod
    def from_record(
        cls, record: Record, tensors: Mapping[str, Tensor], earlier: list[Step]
    ) -> Step:
        structure = [
            SparseCore(
                tensors[values], places and tensors[places], taps and tensors[taps], tuple(s)
            )
            for values, places, taps, s in record["sites"]
        ]
        picks = record["picks"] and tuple(tensors[name] for name in record["picks"])
        sources = [tensors[name] for name in record["sources"]]
        return cls(structure, sources, picks, move_from(record["move"]), record["transposed"])

    def check(self, what: str) -> None:
        Move(self.move).check(what)
        parts = self.picks[:1] if self.picks else self.sources
        sizes = [part.numel() if self.picks else part.shape[1:-1].numel() for part in parts]
        expected = self.move.sizes(self.move.solid(self.move.source))
        require(expected == [size for size in sizes if size != 1], f"{what} misfits its weights")
        require(len(self.structure) == len(self.move.target), f"{what} has weights for other sites")
        for site in self.structure:
            entries = len(site.values) * math.prod(site.shape) * site.values.shape[-1]
            check_limit("memory_limit", 8 * entries, what + " needs {} bytes")
        check_cores(self._on_host(), (4,), "(left, out, in, right)", what)

    @cached_property
    def shapes(self) -> Sequence[Sequence[int]]:
        like, frozen = self.sources[0], replace(self, sources=[s.detach() for s in self.sources])
        return [tuple(core.shape) for core in frozen._cores(like.dtype, like.device)]

    @property
    def gain(self) -> float:
        return Apply.of(self._on_host()).gain

    @property
    def is_complex(self) -> bool:
        return any(source.is_complex() for source in self.sources)
