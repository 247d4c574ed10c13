"""The step that multiplies by a constant operator."""

from __future__ import annotations

import functools
import math
from bisect import bisect
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import EPS, Array, from_numpy, to_device, to_numpy, with_complex
from ...backend.engine import NUMPY_DTYPES
from ...backend.inputs import check_cores
from ...backend.transforms import has_values
from ...common.repeats import map_distinct
from ...tt import operators
from ...tt.apply.fixed import FixedOperator
from ...tt.budget import Truncation
from ...tt.cores import Cores, OperatorCores
from ...tt.error import Error
from ...tt.measure import log_norm, rough_log_norm
from ...tt.operator_norm import operator_norm
from ...tt.train import Train
from .base import Nullable, Record, Step, Writer, require
from .operator_error import with_operator_error
from .product import Product

_NARROWING_SHARE = 0.25  # of tol, in quadrature: what a product's own shares leave
_FLOAT32_ROOT = 2.0**-60  # about the square root of the least float32


@dataclass(frozen=True, eq=False)
class Apply(Product):
    """Multiply by `2**exponent` times an operator whose entries are of order 1."""

    cores: Cores
    exponent: int = 0
    lossless_only: bool = False  # its small parts may matter, so only dependence may be removed
    operator_error: float = 0.0  # relative to its norm
    # For a multiple of a unitary whose widest bonds are sorted by weight: the relative errors of
    # dropping their last 1, 2, ... directions. A call drops as many as its tol allows.
    truncation_errors: tuple[float, ...] = ()
    normwise: bool = False  # its error may fall on any input, whatever the operator does to that
    kind = "operator"
    schema = {
        "cores": [str],
        "exponent": int,
        "delicate": bool,
        "slack": float,
        "sizes": (Nullable(float), Nullable(float)),
        "idle": [bool],
    }

    @classmethod
    def of(
        cls,
        cores: Sequence[Tensor | Array],
        exponent: int = 0,
        lossless_only: bool = False,
        operator_error: float = 0.0,
    ) -> Apply:
        """From cores of any scale."""
        unit, shifts = zip(*map_distinct(_extract_exponent, cores))
        return cls(list(unit), exponent + sum(shifts), lossless_only, operator_error)

    def times(self, factor: complex) -> Apply:
        """A multiple of the operator."""
        if factor == 1:
            return self
        exponent = max(math.frexp(abs(factor))[1] - 1, -1000)
        cores = [self.cores[0] * (factor * 2.0**-exponent), *self.cores[1:]]
        cores = map_distinct(lambda core: core.to(cores[0].dtype), cores)
        return replace(self, cores=cores, exponent=self.exponent + exponent)

    def operator(self, dtype: torch.dtype, device: torch.device) -> tuple[OperatorCores, int]:
        if (found := self._converted.get((dtype, device))) is None:
            with torch.inference_mode(False):  # what is kept must be fit for autograd later
                pairs = zip(self.cores, self.idle)
                found = FixedOperator(
                    None if idle else to_device(c, dtype, device) for c, idle in pairs
                )
            if all(core is None or has_values(core) for core in found):  # not those of a trace
                self._converted[dtype, device] = found
        return found, self.exponent

    @cached_property
    def _converted(self) -> dict[tuple[torch.dtype, torch.device], OperatorCores]:
        return {}

    def multiply(self, train: Train, goal: Truncation) -> Train:
        if not self.is_stage:
            return train.with_error(Error(roundoff=self.operator_error))
        if dropped := bisect(self.truncation_errors, _NARROWING_SHARE * goal.tol) * bool(goal.tol):
            result = self._narrowed(dropped).multiply(train, goal)
            result.error = result.error.with_truncation(self.truncation_errors[dropped - 1])
            return result
        if not (self.operator_error and goal.tol):
            return super().multiply(train, goal)
        train = train.to(with_complex(train.dtype, self.is_complex))
        return with_operator_error(self, super().multiply, train, goal)

    def _narrowed(self, dropped: int) -> Apply:
        if dropped not in self._narrow:
            rank = self.rank
            ends = pairwise([rank - dropped if n == rank else n for n, *_ in [*self.shapes, [1]]])
            with torch.inference_mode(False):
                cores = [core[:a, ..., :b].contiguous() for core, (a, b) in zip(self.cores, ends)]
            step = replace(self, cores=cores, truncation_errors=())
            self._narrow[dropped] = step.changed(norms=self.norms, idle=self.idle)
        return self._narrow[dropped]

    @cached_property
    def _narrow(self) -> dict[int, Apply]:
        return {}

    def spread(self, dims: Sequence[int], sites: Sequence[int]) -> Apply:
        """The same operator on the `sites` of a longer train, whose other sites it passes over."""
        if len(sites) == len(dims):
            return self
        dtype = self.cores[0].dtype
        cores, shapes, passive, idle = map(list, _identity(tuple(dims), dtype))
        for k, core, following in zip(sites, self.cores, [*sites[1:], 0]):
            cores[k], shapes[k], passive[k] = core, core.shape, operators.is_passive(core)
            idle[k], rank = passive[k] and len(core) == 1, core.shape[3]
            for j in range(k + 1, following if rank > 1 else 0):
                cores[j] = _passive_core(rank, dims[j], dtype)
                shapes[j], idle[j] = cores[j].shape, False
        step = self._with_equal(cores)
        return step.changed(shapes=shapes, passive=tuple(passive), idle=tuple(idle))

    def within(self, sites: Sequence[int]) -> Apply:
        """The inverse of `spread`."""
        if len(sites) == len(self.cores):
            return self
        return self._with_equal([self.cores[k] for k in sites])

    def _with_equal(self, cores: Cores) -> Apply:
        """With other cores of the same norm, which need not be measured again."""
        known = {name: vars(self)[name] for name in ("norms", "rough_norm") if name in vars(self)}
        return replace(self, cores=cores).changed(**known)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "ladder" in state:  # its name in release 0.2.0
            vars(self)["truncation_errors"] = vars(self).pop("ladder")

    def adjoint(self) -> Apply:
        step = replace(self, cores=operators.adjoint(self.cores))
        return step.changed(**{k: v for k, v in vars(self).items() if k in ("norms", "idle")})

    def to_operator(self) -> Apply:
        dtype = with_complex(torch.float64, self.is_complex)
        return replace(self, cores=[from_numpy(to_numpy(core)).to(dtype) for core in self.cores])

    def perturbed(self, generator: np.random.Generator) -> Step:
        if not self.entry_error:
            return self
        size = max(self.entry_error, self.operator_error / math.sqrt(len(self.cores)))
        errors = [size * from_numpy(generator.normal(size=shape)) for shape in self.shapes]
        cores = [c + to_device(e, c.dtype, c.device) * (c != 0) for c, e in zip(self.cores, errors)]
        return replace(self, cores=cores).changed(norms=self.norms, idle=self.idle)

    def record(self, writer: Writer) -> Record:
        norms = (self.rough_norm, self.rough_norm) if writer.alone else self.norms
        return {
            "cores": [writer.constant(core) for core in self.cores],
            "exponent": self.exponent,
            "delicate": self.lossless_only,
            "slack": self.operator_error,
            "sizes": [size if math.isfinite(size) else None for size in norms],
            "idle": list(self.idle),
            **({"ladder": list(self.truncation_errors)} if self.truncation_errors else {}),
            **({"normwise": True} if self.normwise else {}),
            **({"graded": self.is_graded} if self.lossless_only else {}),  # a trace cannot look
        }

    @classmethod
    def from_record(
        cls, record: Record, tensors: Mapping[str, Tensor], earlier: list[Step]
    ) -> Step:
        cores = [tensors[name] for name in record["cores"]]
        errors = record.get("ladder", [])
        require(isinstance(errors, list), "an operator's ladder is not a list")
        fields = record["exponent"], record["delicate"], record["slack"], tuple(errors)
        step = cls(cores, *fields, normwise=bool(record.get("normwise")))
        norms = tuple(-math.inf if size is None else size for size in record["sizes"])
        known = {"is_graded": bool(record["graded"])} if "graded" in record else {}
        return step.changed(norms=norms, idle=tuple(record["idle"]), **known)  # no core is read

    def check(self, what: str) -> None:
        true = Apply(check_cores(self.cores, (4,), "(left, out, in, right)", what)).idle
        require(
            len(self.idle) == len(true) and all(a <= b for a, b in zip(self.idle, true)),
            f"{what} skips a site that is not idle",
        )
        require(
            self.operator_error >= 0 and math.isfinite(self.exponent) and self.norms[0] < math.inf,
            f"{what} has a scale or an error out of range",
        )
        sound = all(type(error) is float and error >= 0 for error in self.truncation_errors)
        require(
            sound and len(self.truncation_errors) < self.rank,
            f"{what} has a ladder that does not fit",
        )

    @cached_property
    def shapes(self) -> Sequence[Sequence[int]]:
        return [core.shape for core in self.cores]

    @cached_property
    def idle(self) -> tuple[bool, ...]:
        return tuple([same and shape[0] == 1 for same, shape in zip(self.passive, self.shapes)])

    @cached_property
    def passive(self) -> tuple[bool, ...]:
        return tuple(map_distinct(operators.is_passive, self.cores))

    @cached_property
    def norms(self) -> tuple[float, float]:
        """log2 of the cores' norm as an operator, and of their largest entry; both estimates."""
        cores = [self.cores[k] for k in active_sites([self])]
        return operator_norm(map_distinct(to_numpy, cores))

    @cached_property
    def rough_norm(self) -> float:
        """`norms[0]`, or what compression saw of it in passing, which may be a few bits low."""
        return self.norms[0]

    @cached_property
    def typical_gain(self) -> float:
        """log2 of how much it magnifies white noise."""
        frobenius = float(rough_log_norm(Train(operators.as_state(self.cores))))
        return frobenius + self.exponent - sum(map(math.log2, self.sites[0])) / 2

    @property
    def rough_gain(self) -> float:
        """`gain`, from `rough_norm`."""
        return self.rough_norm + self.exponent

    @property
    def gain(self) -> float:
        return self.norms[0] + self.exponent

    @property
    def error(self) -> float:
        return self.operator_error

    @property
    def entry_error(self) -> float:
        return EPS if self.operator_error and not self.lossless_only else 0.0

    @cached_property
    def is_zero(self) -> bool:
        """Whether it is exactly zero, and not merely what compression has left of something."""
        if self.operator_error or self.rough_norm > -math.inf:
            return False
        return bool(log_norm(Train(operators.as_state(self.cores))) == -math.inf)

    @cached_property
    def is_graded(self) -> bool:
        """Whether it has entries that matter, and whose products underflow in single precision."""
        if not self.lossless_only or not has_values(self.cores[0]):
            return self.lossless_only  # without values, it may have
        distinct = {id(core): core for core in self.cores}.values()
        sizes = np.abs(np.concatenate(list(map(to_numpy, distinct)), None))
        return bool(((sizes < _FLOAT32_ROOT) & (sizes > 0)).any())

    @cached_property
    def is_complex(self) -> bool:
        return self.cores[0].is_complex()

    @property
    def is_stage(self) -> bool:
        """Gates that cancel leave an identity that only carries their error."""
        return not (self.operator_error and not self.exponent and all(self.idle))

    @property
    def truncates(self) -> bool:
        return self.is_stage


def _extract_exponent(core: Tensor | Array) -> tuple[Tensor, int]:
    array = to_numpy(core) if isinstance(core, Tensor) else core
    shift = max(math.frexp(np.abs(array).max())[1] - 1, -1000)
    return from_numpy(array * 2.0**-shift if shift or not array.flags.writeable else array), shift


def active_sites(steps: Sequence[Apply]) -> list[int]:
    """The sites that any of `steps` does more than pass over; at least one."""
    return [k for k, each in enumerate(zip(*[s.passive for s in steps])) if not all(each)] or [0]


@functools.lru_cache(maxsize=32)
def _passive_core(rank: int, d: int, dtype: torch.dtype) -> Tensor:
    with torch.inference_mode(False):
        return from_numpy(operators.passive_core(rank, d, NUMPY_DTYPES[dtype]))


@functools.lru_cache(maxsize=32)
def _identity(dims: tuple[int, ...], dtype: torch.dtype) -> tuple[list[Any], ...]:
    """The identity's cores and shapes, and that its sites are passive and idle."""
    cores = [_passive_core(1, d, dtype) for d in dims]
    return cores, [core.shape for core in cores], [True] * len(dims), [True] * len(dims)


def scaling(dims: Sequence[int], factor: complex) -> list[Step]:
    """Multiplication by a number."""
    return [] if factor == 1 else [Apply(operators.identity(dims)).times(factor)]


def inexact_identity(dims: Sequence[int], error: float) -> list[Step]:
    """What counts the `error` of a rewrite, unless rounding alone would make as much."""
    return [Apply(operators.identity(dims), 0, True, error)] if error > 4 * EPS else []
