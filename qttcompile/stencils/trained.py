"""The step that divides by a stencil whose factors are being trained.

With y = inv(S) N x, a change of the factors gives inv(S) (δN x - δS y). Each inv(S) δS is one
bounded operator, so the gradient never differences the grid.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autodiff.algebra import with_slopes
from ..autodiff.first_order import first_order
from ..autodiff.tape import lift
from ..autodiff.weights import Weight, present
from ..axes.layout import Layout, axis_sizes, site_dims
from ..axes.placement import sort_digits
from ..axes.record import layout_from, layout_record
from ..backend.arrays import is_tracked, to_device, to_numpy, with_complex
from ..backend.threads import one_host_thread
from ..backend.transforms import outside_transforms
from ..common.errors import InputError
from ..ir.records import KINDS
from ..ir.steps.apply import Apply
from ..ir.steps.base import CostModel, Record, Step, Writer, require, run_dense
from ..ir.steps.factor import weight_value
from ..tt.budget import Budget, Truncation
from ..tt.train import Train
from .band import MAX_REACH, Band, BandRow
from .green import divide_band
from .lower import lower_green
from .rational import ComplexRational, exact

_WHERE = "in a stencil's inverse"
_ROW = [(str, str, str)]  # a column, and an entry's real and imaginary parts, in hexadecimal
_TERMS = [{"factors": [(int, bool)], "taps": _ROW, "edges": [(str, _ROW)]}]


class WeightedBand(NamedTuple):
    """A stencil times some weights, each given by its number and by whether it divides."""

    factors: Sequence[tuple[int, bool]]
    band: Band


@dataclass(frozen=True, eq=False)
class TrainedInverse(Step):
    """Multiply by `inv(stencil) @ numerator`, both of which are sums."""

    sources: Sequence[Weight]
    stencil: Sequence[WeightedBand]
    numerator: Sequence[WeightedBand]
    axis: str
    layout: Layout  # on which the axis's digits are sorted
    transposed: bool = False
    kind = "inverse"
    schema = {
        "sources": [str],
        "stencil": _TERMS,
        "numerator": _TERMS,
        "axis": str,
        "layout": {},
        "transposed": bool,
    }

    def _linearized(self) -> tuple[Apply, Iterator[tuple[Tensor, Any]]]:
        """The operator now; and each tracked factor, with a maker of the derivative's steps."""
        below, above = ([self._factor(term) for term in s] for s in (self.stencil, self.numerator))
        stencil, numerator = _sum(self.stencil, below), _sum(self.numerator, above)

        def over_stencil(band: Band) -> Apply:
            return _quotient(stencil, band, self.axis, self.layout, self.transposed)

        def slopes() -> Iterator[tuple[Tensor, Any]]:
            order = -1 if self.transposed else 1
            for factor, (_, band) in zip(above, self.numerator):
                if is_tracked([factor]):
                    yield factor, lambda band=band: [over_stencil(band)]
            for factor, (_, band) in zip(below, self.stencil):
                if is_tracked([factor]):
                    once = first_order(-factor, _WHERE)
                    yield once, lambda band=band: [whole, over_stencil(band)][::order]

        whole = over_stencil(numerator)
        return whole, ((f.conj() if self.transposed else f, steps) for f, steps in slopes())

    @property
    def _is_complex(self) -> bool:
        """Whether it can be, although the weights may make it real just now."""
        weighs = any(present(weight).is_complex() for weight in self.sources)
        return weighs or not all(term.band.is_real for term in (*self.stencil, *self.numerator))

    def _factor(self, term: WeightedBand) -> Tensor:
        found = torch.ones((), dtype=torch.float64, device="cpu")
        for k, divides in term.factors:
            found = found * weight_value(self.sources[k], divides).cpu()
        return found

    def run(self, train: Train, goal: Truncation, budget: Budget) -> Train:
        whole, slopes = self._linearized()
        train = lift(train).to(with_complex(train.dtype, self._is_complex))
        result = whole.run(train, goal, budget)

        def image(make: Any, within: Truncation) -> Train:
            first, *rest = make()
            found = result if first is whole else first.multiply(train, within)
            return rest[0].multiply(found, within) if rest else found

        terms = [(factor, functools.partial(image, make)) for factor, make in slopes]
        return with_slopes(result, terms, goal, _WHERE)

    def run_dense(self, vector: Tensor) -> Tensor:
        whole, slopes = self._linearized()
        vector = vector.to(with_complex(vector.dtype, self._is_complex))
        result = whole.run_dense(vector)
        for factor, make in slopes:
            zero = to_device(factor - factor.detach(), vector.dtype, vector.device)
            result = result + zero * run_dense(make(), vector)
        return result

    def cost(self, model: CostModel, rank: int) -> float:
        return self.to_operator().cost(model, rank)

    def adjoint(self) -> Step:
        return replace(self, transposed=not self.transposed)

    def to_operator(self) -> Apply:
        return self._linearized()[0]

    def record(self, writer: Writer) -> Record:
        return {
            "sources": [writer.weight(weight) for weight in self.sources],
            "stencil": list(map(_term_record, self.stencil)),
            "numerator": list(map(_term_record, self.numerator)),
            "axis": self.axis,
            "layout": layout_record(self.layout),
            "transposed": self.transposed,
        }

    @classmethod
    def from_record(
        cls, record: Record, tensors: Mapping[str, Tensor], earlier: list[Step]
    ) -> Step:
        layout, axis = layout_from(record["layout"]), record["axis"]
        size, sources = axis_sizes(layout)[axis], [tensors[name] for name in record["sources"]]
        sums = ([_term_from(term, size) for term in record[k]] for k in ("stencil", "numerator"))
        return cls(sources, next(sums), next(sums), axis, layout, record["transposed"])

    def check(self, what: str) -> None:
        terms = [*self.stencil, *self.numerator]
        known = all(0 <= k < len(self.sources) for term in terms for k, _ in term.factors)
        numbers = not any(present(weight).ndim for weight in self.sources)
        require(known and numbers, f"{what} has a factor that is no number")
        near = all(term.band.reach <= MAX_REACH for term in terms)
        require(self.stencil and self.numerator and near, f"{what} has no sound stencil")
        is_sorted = sort_digits(self.layout, [self.axis]) == self.layout
        require(is_sorted, f"{what} has its digits out of order")

    @property
    def weights(self) -> Sequence[Weight]:
        return self.sources

    @property
    def sites(self) -> tuple[Sequence[int], Sequence[int]]:
        return site_dims(self.layout), site_dims(self.layout)

    @property
    def rank(self) -> int:
        return self.to_operator().rank

    @property
    def is_stage(self) -> bool:
        return True

    @property
    def gain(self) -> float:
        return self.to_operator().gain


KINDS[TrainedInverse.kind] = TrainedInverse


def _sum(terms: Sequence[WeightedBand], factors: Sequence[Tensor]) -> Band:
    numbers = tuple([to_numpy(factor).item() for factor in factors])
    return _combined(tuple([term.band for term in terms]), numbers)


@functools.lru_cache(maxsize=64)
def _combined(bands: tuple[Band, ...], numbers: tuple[complex, ...]) -> Band:
    if not all(math.isfinite(abs(number)) for number in numbers):
        raise InputError("a weight in a stencil's inverse is NaN or inf. Lower the learning rate.")
    first, *others = [band * exact(number) for band, number in zip(bands, numbers)]
    whole: Band = sum(others, first)
    return whole


@functools.lru_cache(maxsize=64)  # a loop meets the same weights at every step
def _quotient(stencil: Band, numerator: Band, axis: str, layout: Layout, transposed: bool) -> Apply:
    with outside_transforms(), torch.inference_mode(False), torch.no_grad(), one_host_thread:
        (step,), _ = lower_green(divide_band(stencil, numerator), axis, layout)
        assert isinstance(step, Apply)
        return step.adjoint() if transposed else step


def _term_record(term: WeightedBand) -> Record:
    def row(entries: BandRow) -> list[list[str]]:
        parts = {k: map(Fraction, (v.real, v.imag)) for k, v in entries.items()}
        return [[hex(k), *[f"{p.numerator:x}/{p.denominator:x}" for p in parts[k]]] for k in parts]

    edges = [[hex(i), row(entries)] for i, entries in term.band.edges.items()]
    return {"factors": list(map(list, term.factors)), "taps": row(term.band.taps), "edges": edges}


def _term_from(record: Record, size: int) -> WeightedBand:
    def number(text: str) -> Fraction:
        top, bottom = text.split("/")
        return Fraction(int(top, 16), int(bottom, 16))

    def row(entries: list[list[str]]) -> BandRow:
        # Adding zero makes a real number of one that has no imaginary part.
        return {int(k, 16): ComplexRational(number(a), number(b)) + 0 for k, a, b in entries}

    edges = {int(i, 16): row(entries) for i, entries in record["edges"]}
    return WeightedBand(record["factors"], Band(size, row(record["taps"]), edges))
