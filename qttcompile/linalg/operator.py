"""The operator of an equation, in each form that some method needs."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from ..axes.layout import Layout, axis_sizes, named_axes, site_dims
from ..axes.placement import sort_digits
from ..backend.arrays import Array, from_numpy, to_numpy
from ..common.errors import InputTypeError, LayoutError, LimitError
from ..gates.gate import Circuit, Combination, Gate, Scale
from ..gates.general import Operator
from ..gates.trained import with_present_weights
from ..ir.masks import support
from ..ir.steps.base import Step, adjoint, leaves, rank_of, run_dense
from ..runtime.entry import compile
from ..runtime.execute import Runner
from ..runtime.program import Program, executable_of, program_tensors
from ..stencils.green import MAX_ORDER
from ..stencils.rational import Exact, exact, nearest
from ..stencils.sums import StencilSum
from ..trains.mpo import MPO
from ..trains.shaping.broadcast import from_array
from ..tt.dense import contract
from ..tt.site_order import from_sites, to_sites
from .programs import program_gates
from .stencil import AxisStencil
from .vectors import FINEST, Space, Vector

_WEAK = 1 / 16  # of the stencils' norm: a larger remainder differences the grid itself
_MPO_RANK = 64  # sweeps cost its square, so past this applying the stages in turn is cheaper
ScaledGate = tuple[Exact, Gate]


def as_circuit(operator: Any, layout: Layout, what: str) -> Gate:
    """Any kind of operator as built-in gates, which map `layout`'s array to one of its shape."""
    if isinstance(operator, Program):
        operator = program_gates(operator, layout)
    if isinstance(operator, MPO):
        operator = Operator(operator)
    if not isinstance(operator, Gate):
        raise InputTypeError(
            f"{what}: expected a gate, circuit, Program or MPO, got {type(operator).__name__}. "
            "Convert a matrix with MPO.from_dense."
        )
    gates, after = operator._flatten_(named_axes(layout))
    if (sizes := {name: axis.size for name, axis in after.items()}) != axis_sizes(layout):
        raise LayoutError(
            f"{what}: the operator must be square, but maps {axis_sizes(layout)} to {sizes}"
        )
    return Circuit(*gates)


def split_terms(gate: Gate, factor: Exact) -> Iterator[ScaledGate]:
    """The gate as a sum, none of whose terms is a multiple of a sum."""
    parts = list(Circuit(gate))
    for part in parts:
        factor = factor * exact(part.factor) if isinstance(part, Scale) else factor
    parts = [part for part in parts if not isinstance(part, Scale)]
    if len(parts) == 1 and isinstance(parts[0], Combination):
        for own, term in zip(parts[0].factors, parts[0]._branches_()):
            yield from split_terms(term, factor * exact(own))
    else:
        yield factor, Circuit(*parts)


def sum_of(terms: Sequence[ScaledGate]) -> Gate:
    """The terms as one gate."""
    return Combination([(nearest(factor), gate) for factor, gate in terms])


class Compiled:
    """A gate's steps from a layout to itself, or their adjoint, which give no warnings."""

    def __init__(self, gate: Gate, space: Space, transposed: bool) -> None:
        self.program, self.space = compile(gate, space.layout, space.layout), space
        self.transposed, steps = transposed, executable_of(self.program).steps
        self.both: list[Sequence[Step]] = [steps, adjoint(steps)][:: -1 if transposed else 1]
        self.runners = [Runner(steps) for steps in self.both]
        self.is_complex = any(t.dtype.is_complex for t in program_tensors(self.program).values())

    def __call__(self, x: Vector, tol: float, transposed: bool = False) -> Vector:
        """The image of `x`, within a relative error."""
        result = self.runners[transposed](x.train, self.space.goal(tol))
        return self.space.vector(result.on_sites(site_dims(self.space.layout)))

    @cached_property
    def norm(self) -> float:
        """An estimate of the 2-norm."""
        return float(2.0 ** min(sum(step.gain for step in self.both[0]), 1000))

    @cached_property
    def matrix(self) -> Array:
        """The dense matrix, for flattened arrays."""
        layout, size = self.space.layout, math.prod(self.space.layout.shape)
        units = to_sites(from_numpy(np.eye(size).reshape(size, *layout.shape)), layout)
        images = from_sites(run_dense(self.both[0], units.clone()), layout)
        return to_numpy(images).reshape(size, size).T

    @cached_property
    def mpo(self) -> list[Array] | None:
        """Cores `(left, out, in, right)`, unless their rank is high or they do not pair sites."""
        dims, steps = site_dims(self.space.layout), leaves(self.both[0])
        if rank_of(steps) > _MPO_RANK or any(tuple(s) != dims for t in steps for s in t.sites):
            return None
        if any(step.truncates and not step.is_stage for step in steps):  # a reordering
            return None
        if math.prod(step.rank for step in self.both[0] if step.rank) > _MPO_RANK**2:
            return None
        try:
            cores = [to_numpy(core) for core in self.program.to_mpo().cores]
        except LimitError:
            return None
        if max(map(len, cores)) > _MPO_RANK or [core.shape[1] for core in cores] != list(dims):
            return None
        return [core.swapaxes(1, 2).conj() for core in cores] if self.transposed else cores


class LinearOperator:
    """`constant`, plus `stencils`, plus a diagonal `potential`, plus the `rest`.

    Each stencil's taps add up to zero. They are never applied, only inverted.
    """

    def __init__(
        self, gate: Gate, layout: Layout, max_rank: int | None, transposed: bool = False
    ) -> None:
        self.gate, self.max_rank, self.transposed = with_present_weights(gate), max_rank, transposed
        whole, sizes = StencilSum(), axis_sizes(layout)
        self.diagonal: list[ScaledGate] = []
        self.others: list[ScaledGate] = []
        for factor, term in split_terms(self.gate, 1):
            found = term._stencils_(sizes)
            if found and all(2 * band.reach <= MAX_ORDER for band in found.bands.values()):
                whole += found * factor
            else:
                targets = term._support_().targets
                (self.others if targets is None or targets else self.diagonal).append(
                    (factor, term)
                )
        self.constant = whole.constant.conjugate() if transposed else whole.constant
        bands = {}
        for name, band in whole.bands.items():
            band = band.adjoint if transposed else band
            mean = sum(band.taps.values())
            self.constant += mean
            if (centred := band.shifted(-mean)).norm_bound:
                bands[name] = centred
        self.layout = sort_digits(layout, list(bands))
        self.space = Space(self.layout, max_rank)
        self.stencils = [AxisStencil(band, name, self.layout) for name, band in bands.items()]
        self.projects = False  # whether a singular solve drops what is outside the range
        self.size = math.prod(layout.shape)

    @cached_property
    def adjoint(self) -> LinearOperator:
        """The conjugate transpose."""
        return LinearOperator(self.gate, self.layout, self.max_rank, not self.transposed)

    @cached_property
    def whole(self) -> Compiled:
        """All terms together, as any circuit is compiled."""
        return Compiled(self.gate, self.space, self.transposed)

    @cached_property
    def rest(self) -> Compiled | None:
        """The terms that are neither stencils nor diagonal."""
        return Compiled(sum_of(self.others), self.space, self.transposed) if self.others else None

    @cached_property
    def ones(self) -> Vector:
        """One on every point of the array."""
        return Vector.of(support(self.layout))

    @cached_property
    def potential(self) -> Vector | None:
        """The diagonal of the diagonal terms."""
        if not self.diagonal:
            return None
        return Compiled(sum_of(self.diagonal), self.space, self.transposed)(self.ones, FINEST)

    @property
    def is_stencil_sum(self) -> bool:
        """Whether it has no other terms."""
        return not (self.diagonal or self.others)

    @cached_property
    def is_structured(self) -> bool:
        """Whether the stencils hold all that makes it stiff, so their inverse preconditions."""
        norm = float(sum(stencil.band.norm_bound for stencil in self.stencils))
        return bool(self.stencils) and (self.rest is None or self.rest.norm <= _WEAK * norm)

    @cached_property
    def is_complex(self) -> bool:
        """Whether any term is complex."""
        parts = (self.potential, self.rest)
        real = not self.constant.imag and all(stencil.band.is_real for stencil in self.stencils)
        return not real or any(part and part.is_complex for part in parts)

    def bounded_terms(self, x: Vector, tol: float) -> list[Vector]:
        """The images of `x` under the potential and the rest."""
        found = [self.space.multiply(self.potential, x, tol)] if self.potential else []
        return [*found, self.rest(x, tol)] if self.rest else found

    def to_array(self, x: Vector) -> Array:
        """The flattened array."""
        return to_numpy(from_sites(contract(x.cores), self.layout)).ravel()

    def from_array(self, array: Array, error: float) -> Vector:
        """The inverse of `to_array`, with an absolute error."""
        tensor = from_numpy(array.reshape(self.layout.shape))
        return Vector.of(from_array(tensor, self.layout)).with_error(error)

    def damping(self, times: Array | None) -> float:
        """About what its inverse, or its exponential at `times`, leaves of the finest ripples.

        It errs low, so that an explicit half step and an implicit one do not compound.
        """
        bands = [stencil.band for stencil in self.stencils]
        waves = times is not None and np.iscomplexobj(times)
        if waves or len(bands) < sum(size > 1 for size in self.layout.shape):
            return math.inf
        bands = bands if times is None else [band.hermitian_part for band in bands]
        rate = float(min([Fraction(2**1000), *[2 * band.norm_bound for band in bands]]))
        return 1 / max(rate if times is None else rate * float(np.abs(times).min()), 1e-300)

    @property
    def stiffness(self) -> float:
        """About the condition that the stencils give it."""
        ratios = [stencil.band.norm_bound / stencil.spacing for stencil in self.stencils]
        return float(min(max(ratios, default=Fraction(1)), Fraction(2**1000)))
