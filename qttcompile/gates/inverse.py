"""The exact inverse of a stencil on one axis."""

from collections import defaultdict
from collections.abc import Hashable

from ..axes.axis import Axes
from ..axes.layout import Layout, named_axes
from ..common.errors import LimitError
from ..ir.graph import Support
from ..ir.steps.base import Lowered
from ..stencils.band import MAX_REACH, Band
from ..stencils.green import divide_band
from ..stencils.lower import lower_green
from .gate import Builtin, Circuit, Context, Gate, Merged

_MAX_ABSORBED_REACH = 2  # the rank grows with its square, so wider neighbours stay apart


def invert_stencil(gate: Gate) -> Gate | None:
    """The inverse of `gate`, if it is a stencil on one axis."""
    # Sizes are not known yet. On a single point, no stencil is too wide to be recognised.
    found = gate._stencils_(defaultdict(lambda: 1))
    return Inverse(gate, min(found.bands)) if found and len(found.bands) == 1 else None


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
        return self.stencil._out_axes_(axes)

    def _band(self, gate: Gate, axes: Axes) -> Band | None:
        """The matrix of `gate`, if it is a stencil on this axis alone."""
        found = gate._stencils_(defaultdict(lambda: 1, {n: a.size for n, a in axes.items()}))
        return found.band if found and list(found.bands) == [self.axis] else None

    def _absorb(self, numerator: Gate, axes: Axes) -> Merged:
        own, top = self._band(self.stencil, axes), self._band(numerator, axes)
        if not own or not top or top.reach > max(own.reach, _MAX_ABSORBED_REACH):
            return None
        if own == top:
            divide_band(own)  # a singular stencil is refused, not cancelled
        return Circuit() if own == top else Inverse(self.stencil, self.axis, numerator), 0.0

    def _merge_earlier_(self, earlier: Gate, axes: Axes) -> Merged:
        return self._absorb(Circuit(earlier, self.numerator), axes)

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        own, other = self._band(self.stencil, axes), self._band(later, axes)
        if not own or not other or other.reach > max(own.reach, _MAX_ABSORBED_REACH):
            return None
        commutes = own @ other == other @ own
        return self._absorb(Circuit(self.numerator, later), axes) if commutes else None

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        own, top = (self._band(g, named_axes(layout)) for g in (self.stencil, self.numerator))
        if own is None:
            raise LimitError(
                f"the stencil reaches over more than {MAX_REACH} points, which is too wide "
                "to invert. Use linalg.solve."
            )
        return lower_green(divide_band(own, top), self.axis, layout)

    def _label_(self) -> str:
        return f"({self.stencil._label_()})^-1"

    def __repr__(self) -> str:
        alone = f"{self.stencil!r}.inverse()"
        return alone if self.numerator == Circuit() else f"Circuit({self.numerator!r}, {alone})"
