"""What gates are lowered to. Steps know site sizes, but no axes, digits or gates."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..axes.layout import Layout
from ..backend.arrays import Array, from_numpy, to_numpy
from ..common.errors import InputError
from ..common.repeats import map_distinct
from ..tt import operators
from ..tt.compress.entrywise import compress_entrywise
from ..tt.compress.exact import prune
from ..tt.cores import Cores
from ..tt.operator_norm import operator_norm
from ..tt.permute import Permutation, move_legs
from .route import Route
from .wiring import SparseCore, apply_weights

_EPS = 2.0**-52
_UNSOUND = 1e-12  # an error of compression that is too much
_MODEST = 128  # a rank up to which pruning is quick
_DENSE = 20  # log2 of the norm over the largest entry, past which small terms matter


@dataclass(frozen=True, eq=False, kw_only=True)
class Labelled:
    """The base of all steps."""

    gates: tuple[str, ...] = ()  # where it came from, for the report


@dataclass(frozen=True, eq=False)
class Apply(Labelled):
    """Multiply by `2**exponent` times an operator whose entries are of order 1."""

    cores: Cores
    exponent: int = 0
    delicate: bool = False  # its small parts may matter, so only dependence may be compressed away
    slack: float = 0.0  # the relative error that compression has made

    @classmethod
    def of(
        cls,
        cores: Sequence[Tensor | Array],
        exponent: int = 0,
        delicate: bool = False,
        slack: float = 0.0,
    ) -> Apply:
        """From cores of any scale."""
        level, shifts = zip(*map_distinct(_leveled, cores))
        return cls(list(level), exponent + sum(shifts), delicate, slack)

    @classmethod
    def compressed(
        cls, cores: Cores, exponent: int = 0, delicate: bool = False, stretch: slice = slice(None)
    ) -> Apply:
        """The same operator at the least ranks that lose nothing of use.

        Outside `stretch` the cores must be of order 1 and minimal already, as the factorizer's are.
        """
        arrays = map_distinct(to_numpy, cores)
        if (rank := max(map(len, arrays))) == 1:
            return cls.of(arrays, exponent, delicate)
        # Index operators and integer stencils stay exact, zeros included.
        if delicate or (rank <= _MODEST and stretch == slice(None) and not rounding(arrays)):
            return cls._pruned(arrays, exponent, delicate)
        small, shift, lost, entry = compress_entrywise(arrays[stretch])
        whole = list(cores)
        whole[stretch] = map_distinct(from_numpy, small)
        step = cls(whole, exponent + shift)
        # Against a norm of about 1: where all entries are far smaller, errors add up.
        gap = -math.log2(entry or 2.0**-1000)
        if gap <= _DENSE / 2:
            step = step.changed(rough=0.0)
        else:
            gap = step.sizes[0] - step.sizes[1] if step.sizes[0] > -math.inf else 0.0
        if gap > _DENSE or lost > _UNSOUND:
            return cls._pruned(arrays, exponent, True)
        return step.changed(slack=max(lost, rounding(small)) * 2 ** (gap / 2))

    @classmethod
    def _pruned(cls, arrays: list[Array], exponent: int, delicate: bool) -> Apply:
        flat = prune([array.reshape(len(array), -1, array.shape[3]) for array in arrays])
        shaped = [new.reshape(len(new), *old.shape[1:3], -1) for new, old in zip(flat, arrays)]
        return cls.of(shaped, exponent, delicate)

    def changed(self, **fields: Any) -> Apply:
        """With other notes on the same operator, keeping what was measured of it."""
        step = object.__new__(Apply)
        vars(step).update(vars(self), **fields)
        return step

    @cached_property
    def rough(self) -> float:
        """`sizes[0]`, or what compression saw of it in passing, which may be a few bits low."""
        return self.sizes[0]

    @cached_property
    def sizes(self) -> tuple[float, float]:
        """log2 of the cores' norm as an operator, and of their largest entry; both estimates."""
        return operator_norm([to_numpy(core) for core in self.cores])

    @cached_property
    def idle(self) -> tuple[bool, ...]:
        """For each site, whether the operator is the identity there."""
        return tuple(
            core.shape == (1, d := core.shape[1], d, 1)
            and int(np.count_nonzero(matrix := to_numpy(core)[0, :, :, 0])) == d
            and bool((matrix.diagonal() == 1).all())
            for core in self.cores
        )

    @property
    def blur(self) -> float:
        """How far off compression may have left an entry, however small the entry is."""
        return _EPS if self.slack and not self.delicate else 0.0

    @property
    def gain(self) -> float:
        """log2 of the operator norm, roughly."""
        return self.rough + self.exponent

    @cached_property
    def shapes(self) -> Sequence[Sequence[int]]:
        """The shapes of the cores."""
        return [core.shape for core in self.cores]

    def times(self, factor: complex) -> Apply:
        """A multiple of the operator."""
        if factor == 1:
            return self
        exponent = max(math.frexp(abs(factor))[1] - 1, -1000)
        cores = [self.cores[0] * (factor * 2.0**-exponent), *self.cores[1:]]
        cores = [core.to(cores[0].dtype) for core in cores]
        return replace(self, cores=cores, exponent=self.exponent + exponent)


@dataclass(frozen=True, eq=False)
class TrainableMPO(Labelled):
    """Multiply by an operator whose weights are read anew at every call, so they can be trained."""

    sites: Sequence[SparseCore]
    sources: Cores  # one array of weights, or the cores of a train of them
    picks: tuple[Tensor, Tensor] | None  # for an array: which entry each tap takes, and its sign
    move: Permutation  # from the sources' sites to the structure's
    transposed: bool = False

    def weights(self, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        """The train of weights on the structure's sites."""
        cores = [source.to(device, dtype) for source in self.sources]
        if self.picks:
            index, sign = (part.to(device) for part in self.picks)
            entries = torch.cat([cores[0].flatten(), cores[0].new_ones(1)])
            cores = [(entries[index] * sign).reshape(1, -1, 1)]
        return move_legs([core.reshape(len(core), -1, core.shape[-1]) for core in cores], self.move)

    def operator(self, device: torch.device, dtype: torch.dtype) -> list[Tensor]:
        """The operator's cores for the present weights."""
        cores = apply_weights(self.sites, self.weights(device, dtype))
        return operators.adjoint(cores) if self.transposed else cores

    @property
    def dtype(self) -> torch.dtype:
        """Double precision, complex if the weights are."""
        return torch.complex128 if any(s.is_complex() for s in self.sources) else torch.float64

    @cached_property
    def shapes(self) -> Sequence[Sequence[int]]:
        """The shapes of the operator's cores."""
        with torch.no_grad():
            return [tuple(core.shape) for core in self.operator(self.sources[0].device, self.dtype)]


@dataclass(frozen=True, eq=False)
class Move(Labelled):
    """Move the state's legs to other sites."""

    move: Permutation


@dataclass(frozen=True, eq=False)
class Constant(Labelled):
    """Give this state, whatever came in."""

    cores: Cores


@dataclass(frozen=True, eq=False)
class Branches(Labelled):
    """Run several lists of steps on one input and add their results."""

    branches: Sequence[Sequence[Step]]
    before: tuple[int, ...]  # the sizes of the input's sites
    after: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class Loop(Labelled):
    """Run a list of steps many times. Scheduling replaces it by powers or by copies."""

    body: Sequence[Step]
    count: int


Step = Apply | TrainableMPO | Move | Constant | Branches | Loop
Lowered = tuple[list[Step], Layout]  # steps, and the layout that they leave


def _leveled(core: Tensor | Array) -> tuple[Tensor, int]:
    array = to_numpy(core) if isinstance(core, Tensor) else core
    shift = max(math.frexp(np.abs(array).max())[1] - 1, -1000)
    return from_numpy(array * 2.0**-shift if shift else array), shift


def rounding(cores: Sequence[Array]) -> float:
    """The error of having computed these cores: none if they are short binary fractions."""
    return (
        0.0
        if all(np.array_equal(scaled := c * 2**20, scaled.round()) for c in cores[::-1])
        else _EPS
    )


def from_route(path: Route) -> list[Step]:
    """Steps for a list of moves and index operators."""
    return [Move(item) if isinstance(item, Permutation) else Apply.of(item) for item in path]


def scaling(dims: Sequence[int], factor: complex) -> list[Step]:
    """Multiplication by a number."""
    return [] if factor == 1 else [Apply(operators.identity(dims)).times(factor)]


def adjoint(steps: Sequence[Step]) -> list[Step]:
    """The conjugate transpose of `steps`."""
    known = {step: _adjoint(step) for step in set(steps)}
    return [known[step] for step in reversed(steps)]


def _adjoint(step: Step) -> Step:
    match step:
        case Apply():
            shapes = [(a, i, o, b) for a, o, i, b in step.shapes]
            return step.changed(cores=operators.adjoint(step.cores), shapes=shapes)
        case TrainableMPO():
            return replace(step, transposed=not step.transposed)
        case Move():
            return replace(step, move=step.move.reversed())
        case Branches():
            branches = [adjoint(branch) for branch in step.branches]
            return replace(step, branches=branches, before=step.after, after=step.before)
        case Loop():
            return replace(step, body=adjoint(step.body))
    raise not_linear(step)


def not_linear(step: Step) -> InputError:
    """The error for a constant in a program that must be linear."""
    return InputError(
        f"the program is not linear: {', '.join(step.gates)} adds a constant, so it has no matrix "
        "and no adjoint. Assign 0, or use Mask."
    )


def leaves(steps: Sequence[Step]) -> list[Step]:
    """The steps inside all branches and loops."""
    found: list[Step] = []
    for step in steps:
        if isinstance(step, Branches | Loop):
            parts = step.branches if isinstance(step, Branches) else [step.body]
            found += [leaf for part in parts for leaf in leaves(part)]
        else:
            found.append(step)
    return found


def rank_of(steps: Sequence[Step]) -> int:
    """The largest rank of any operator in `steps`."""
    shapes = (s.shapes for s in set(leaves(steps)) if isinstance(s, Apply | TrainableMPO))
    return max((shape[0] for listed in shapes for shape in listed), default=1)
