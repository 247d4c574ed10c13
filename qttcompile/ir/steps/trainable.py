"""The step that multiplies by an operator whose weights are being trained."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...autodiff import products
from ...autodiff.algebra import conj, gather
from ...autodiff.tape import lift
from ...autodiff.weights import Weight, present
from ...backend.arrays import from_numpy, to_device, to_numpy, with_complex
from ...backend.inputs import check_cores
from ...backend.transforms import has_values, outside_transforms
from ...common.settings import check_limit
from ...tt import operators
from ...tt.budget import Truncation
from ...tt.cores import OperatorCores
from ...tt.operator_norm import operator_norm
from ...tt.permutation import Permutation
from ...tt.permute import move_legs
from ...tt.scaling import balance, extract_exponent, unit_arrays
from ...tt.train import Train
from ..fusion import compress_operator
from ..template import Template
from ..wiring import SparseCore, apply_weights
from .apply import Apply
from .base import Nullable, Record, Step, Writer, require
from .move import MOVE_FORM, Move, move_from, move_record
from .product import Product

_HOST = torch.device("cpu")


@dataclass(frozen=True, eq=False)
class TrainableMPO(Product):
    """Multiply by an operator whose weights are read anew at every call."""

    structure: Sequence[SparseCore]
    sources: Sequence[Weight]  # one array of weights, the cores of a train of them, or a function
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

    def _train(self) -> Train:
        """The present train of weights, if there are no `picks`."""
        first = present(self.sources[0])
        train = first if isinstance(first, Train) else Train(list(map(present, self.sources)))
        return train.with_error()

    def operator(
        self, dtype: torch.dtype, device: torch.device
    ) -> tuple[OperatorCores, Tensor | int]:
        # Weights are brought near 1 before they are narrowed, in case their scale does not fit.
        first = present(self.sources[0])
        wide = torch.promote_types(dtype, first.dtype)
        if self.picks:
            return self._template(dtype, device).filled(to_device(first, wide, device))
        cores = [to_device(core, wide, device) for core in self._train().plain()]
        flat = balance([c.reshape(len(c), -1, c.shape[-1]) for c in cores], narrowest=torch.float32)
        found = apply_weights(self.structure, move_legs(flat, self.move))
        found = operators.adjoint(found) if self.transposed else found
        units, exponents = zip(*[extract_exponent(core, 4) for core in found])
        return [core.to(dtype) for core in units], torch.stack(exponents).sum().to(dtype.to_real())

    def _on_host(self) -> tuple[list[Tensor], int]:
        """All the operator's cores, in double precision and without gradients; and an exponent."""
        dtype = with_complex(torch.float64, self.is_complex)
        with torch.no_grad():
            cores, exponent = self.operator(dtype, _HOST)
        return operators.fill_idle(cores, self.sites[0]), int(exponent)

    def _template(self, dtype: torch.dtype, device: torch.device) -> Template:
        assert self.picks
        if (found := self._templates.get((dtype, device))) is None:
            with outside_transforms(), torch.inference_mode(False):  # it may be kept
                parts = self.structure, self.picks, self.move, self.transposed
                found = Template(*parts, dtype, device)
            if has_values(found.index):
                self._templates[dtype, device] = found
        return found

    @cached_property
    def _templates(self) -> dict[tuple[torch.dtype, torch.device], Template]:
        return {}

    def prepared(self) -> Self:
        """With all that no weight changes worked out, for copies that have other `sources`."""
        names = "shapes", "sites", "rank", "passive", "_diagonal", "_templates"
        return self.changed(**{name: getattr(self, name) for name in names})

    def multiply(self, train: Train, goal: Truncation) -> Train:
        if self._diagonal is not None:
            train = train.to(with_complex(train.dtype, self.is_complex)).on_sites(self.sites[0])
            return products.multiply(train, self._factor(train.dtype, train.device), goal)
        return super().multiply(train, goal)

    @cached_property
    def _diagonal(self) -> list[Tensor] | None:
        """If it only multiplies each entry by a train's: for each site, which of its values."""
        move, found = self.move, []
        if self.picks or move.solid(move.source) != move.solid(move.target):
            return None
        for values, places, taps, (rows, columns) in self.structure:
            if not (has_values(values) and rows == columns > 1 and values[:, 0].numel() == 1):
                return None
            where = np.flatnonzero(to_numpy(values)) if places is None else to_numpy(places)
            if not np.array_equal(where, np.arange(rows) * (rows + 1)) or values.sum() != rows:
                return None
            found.append(from_numpy(np.zeros(rows, np.int64)) if taps is None else taps)
        return found

    def _factor(self, dtype: torch.dtype, device: torch.device) -> Train:
        """The diagonal, which the engines multiply by without an operator."""
        train = self._train()
        if train.token is None and train.plain()[0].ndim == 4:  # an MPO's
            train = train.held_as(operators.as_state)
        train = lift(train).on_sites(self.move.sizes(self.move.target))
        if (train.dtype, train.device) != (dtype, device):
            train = train.held_as(
                lambda cores: [to_device(c, dtype, device) for c in balance(cores, 0, dtype)]
            )
        if self._diagonal and tuple(train.dims) != self.sites[0]:
            train = gather(train, self._diagonal)
        return conj(train) if self.transposed else train

    def adjoint(self) -> Step:
        return replace(self, transposed=not self.transposed)

    def to_operator(self) -> Apply:
        return compress_operator(*self._on_host(), lossless_only=True)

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
        parts = self.picks[:1] if self.picks else self._train().plain()
        sizes = [part.numel() if self.picks else part.shape[1:-1].numel() for part in parts]
        expected = self.move.sizes(self.move.solid(self.move.source))
        require(expected == [size for size in sizes if size != 1], f"{what} misfits its weights")
        require(len(self.structure) == len(self.move.target), f"{what} has weights for other sites")
        for site in self.structure:
            entries = len(site.values) * math.prod(site.shape) * site.values.shape[-1]
            check_limit("memory_limit", 8 * entries, what + " needs {} bytes")
        check_cores(self._on_host()[0], (4,), "(left, out, in, right)", what)

    @cached_property
    def shapes(self) -> Sequence[Sequence[int]]:
        like = present(self.sources[0])
        if self.picks:
            return self._template(like.dtype, like.device).shapes
        with torch.no_grad():
            cores = self.operator(like.dtype, like.device)[0]
        return [tuple(core.shape) for core in cores if core is not None]

    @property
    def weights(self) -> Sequence[Weight]:
        return self.sources

    @property
    def gain(self) -> float:
        dtype = with_complex(torch.float64, self.is_complex)
        exponent: Any
        with torch.no_grad():
            if self._diagonal is not None:
                unit, exponent = unit_arrays(self._factor(dtype, _HOST))
                cores = [core[:, None] * np.eye(core.shape[1])[:, :, None] for core in unit]
            else:
                operator, exponent = self.operator(dtype, _HOST)
                cores = [to_numpy(core) for core in operator if core is not None]
        return operator_norm(cores)[0] + float(exponent)

    @property
    def is_complex(self) -> bool:
        return bool(present(self.sources[0]).dtype.is_complex)
