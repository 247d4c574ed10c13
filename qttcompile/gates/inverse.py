"""The exact inverse of a stencil on one axis."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Mapping

from ..axes.axis import Axes
from ..axes.layout import Layout, named_axes
from ..axes.placement import sort_digits
from ..common.errors import LimitError
from ..ir.graph import Support
from ..ir.route import moves
from ..ir.steps.base import Lowered
from ..stencils.band import MAX_REACH, Band
from ..stencils.green import divide_band
from ..stencils.lower import lower_green
from ..stencils.sums import StencilSum
from ..stencils.trained import TrainedInverse, WeightedBand
from .gate import Builtin, Circuit, Context, Gate, Merged, Weighted
from .trained import expand

_MAX_ABSORBED_REACH = 2  # the rank grows with its square, so wider neighbours stay apart
Bands = dict[tuple[Weighted, ...], Band]  # a sum, by the trainable factors that its terms have


def invert_stencil(gate: Gate) -> Gate | None:
    """The inverse of `gate`, if it is a stencil on one axis."""
    # Sizes are not known yet. On a single point, no stencil is too wide to be recognised.
    names = _axes(_stencils(gate, {}))
    return Inverse(gate, min(names)) if len(names) == 1 else None


def _stencils(gate: Gate, sizes: Mapping[str, int]) -> dict[tuple[Weighted, ...], StencilSum]:
    """Its terms by their trainable factors; none, unless all are stencils."""
    found: dict[tuple[Weighted, ...], StencilSum] = defaultdict(StencilSum)
    for factors, term in expand(gate):
        if (own := term._stencils_(defaultdict(lambda: 1, sizes))) is None:
            return {}
        found[factors] += own
    return found


def _axes(stencils: Mapping[tuple[Weighted, ...], StencilSum]) -> set[str]:
    return {name for each in stencils.values() for name in each.bands}


def _is_trained(bands: Bands) -> bool:
    return any(len(factors) for factors in bands)


def _is_narrow(bands: Bands, own: Bands) -> bool:
    """Whether both are stencils, and the first is narrow enough for the second to absorb."""
    most = max([_MAX_ABSORBED_REACH, *[band.reach for band in own.values()]])
    return bool(bands and own) and all(band.reach <= most for band in bands.values())


class Inverse(Builtin):
    """`inv(stencil) @ numerator`.

    It absorbs a stencil beside it, so that a Crank-Nicolson step never differences the grid.
    """

    stencil: Gate
    numerator: Gate
    axis: str

    def __init__(self, stencil: Gate, axis: str, numerator: Gate | None = None) -> None:
        numerator = Circuit() if numerator is None else numerator
        self._set(stencil=stencil, axis=axis, numerator=numerator)

    def inverse(self) -> Gate:
        """The stencil itself."""
        if self.numerator == Circuit():
            return self.stencil
        return Circuit(self.stencil, self.numerator.inverse())

    def _key_(self) -> Hashable:
        return self.stencil, self.numerator

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support((self.axis,))

    def _out_axes_(self, axes: Axes) -> Axes:
        return self.stencil._flatten_(axes)[1]

    def _bands(self, gate: Gate, axes: Axes) -> Bands:
        """The matrices of the terms of `gate`; none, unless it is a stencil on this axis alone."""
        found = _stencils(gate, {name: axis.size for name, axis in axes.items()})
        zero = StencilSum(0, {self.axis: Band.of(axes[self.axis].size, {})})
        return {k: (zero + own).band for k, own in found.items() if _axes(found) == {self.axis}}

    def _absorb(self, numerator: Gate, axes: Axes) -> Merged:
        own, top = self._bands(self.stencil, axes), self._bands(numerator, axes)
        if not _is_narrow(top, own):
            return None
        if own != top or _is_trained(own):
            return Inverse(self.stencil, self.axis, numerator), 0.0
        divide_band(own[()])  # a singular stencil is refused, not cancelled
        return Circuit(), 0.0

    def _merge_earlier_(self, earlier: Gate, axes: Axes) -> Merged:
        return self._absorb(Circuit(earlier, self.numerator), axes)

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        own, other = self._bands(self.stencil, axes), self._bands(later, axes)
        pairs = itertools.product(own.values(), other.values())
        commutes = _is_narrow(other, own) and all(a @ b == b @ a for a, b in pairs)
        return self._absorb(Circuit(self.numerator, later), axes) if commutes else None

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        own, top = (self._bands(g, named_axes(layout)) for g in (self.stencil, self.numerator))
        if not own:
            raise LimitError(
                f"the stencil reaches over more than {MAX_REACH} points, which is too wide "
                "to invert. Use linalg.solve."
            )
        if not (_is_trained(own) or _is_trained(top)):
            return lower_green(divide_band(own[()], top.get(())), self.axis, layout)
        top = top or {(): Band.of(named_axes(layout)[self.axis].size, {0: 1})}
        gates = list(dict.fromkeys(itertools.chain(*own, *top)))
        stencil, numerator = (
            [WeightedBand([(gates.index(g), g.divides) for g in key], bands[key]) for key in bands]
            for bands in (own, top)
        )
        ordered = sort_digits(layout, [self.axis])
        step = TrainedInverse([g.weight for g in gates], stencil, numerator, self.axis, ordered)
        return [*moves(layout, ordered), step], ordered

    def _label_(self) -> str:
        return f"({self.stencil._label_()})^-1"

    def __repr__(self) -> str:
        alone = f"{self.stencil!r}.inverse()"
        return alone if self.numerator == Circuit() else f"Circuit({self.numerator!r}, {alone})"
