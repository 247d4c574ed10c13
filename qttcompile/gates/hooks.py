"""All that the compiler may ask of a gate, with the answers that are always safe.

A hook's name has an underscore at each end: other modules call it, but it is not public.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Generic, NamedTuple, TypeVar

from ..autodiff.weights import Weight
from ..axes.axis import Axes
from ..axes.layout import Layout, named_axes
from ..ir.graph import Link, Support
from ..ir.steps.base import Lowered
from ..stencils.sums import StencilSum

G = TypeVar("G")  # the type of gates, which derives from `Hooks`


class Lowering(NamedTuple, Generic[G]):
    """What the compiler gives a gate that it lowers."""

    rank_limit: int  # past it, the gate gives an `Oversized` step
    compile: Callable[[G, Layout, int], Lowered]

    def lower(self, part: G, layout: Layout) -> Lowered:
        """The steps of a gate within the one that is being lowered."""
        return self.compile(part, layout, self.rank_limit)


class Hooks(Generic[G]):
    """The compiler asks only built-in gates; a user's gate has been decomposed into them."""

    def _flatten_(self, axes: Axes, depth: int = 0) -> tuple[list[G], Axes]:
        """The built-in gates that it is made of, checked against `axes`, and the axes left."""
        raise NotImplementedError

    def _out_axes_(self, axes: Axes) -> Axes:
        """The axes that it leaves, or an error that names it."""
        return self._flatten_(axes)[1]

    def _lower_(self, layout: Layout, context: Lowering[G]) -> Lowered:
        """Its steps on `layout`, and the layout that they leave."""
        raise NotImplementedError

    def _support_(self, axes: Axes | None = None) -> Support:
        """The digits that it changes and reads. Given `axes`, it may know more exactly."""
        return Support()

    def _merge_(self, later: G, axes: Axes) -> tuple[G, float] | None:
        """One cheap gate that does this and then `later`, and by how much it differs from them."""
        return None

    def _merge_earlier_(self, earlier: G, axes: Axes) -> tuple[G, float] | None:
        """`_merge_` as seen from the later gate, for an `earlier` one that does not know it."""
        return None

    def _stencils_(self, sizes: Mapping[str, int]) -> StencilSum | None:
        """Its exact matrix on axes of these sizes, if that is a sum of one-axis stencils."""
        return None

    def _invert_(self, whole: G) -> G | None:
        """The inverse of `whole`, a sum that holds this gate, if its family knows one."""
        return None

    def _is_identity_(self, axes: Axes) -> bool:
        """Whether it changes nothing."""
        return False

    def _branches_(self) -> Sequence[G]:
        """The gates that run side by side within it."""
        return ()

    def _weights_(self) -> Sequence[Weight]:
        """What is being trained in it, beyond the tensors and states among its attributes."""
        return ()

    def _layouts_(self, layout: Layout, limit: int) -> Iterable[Layout]:
        """Other layouts on which it might be cheaper, found by looking at ranks up to `limit`."""
        return ()

    def _links_(self, layout: Layout, limit: int) -> Iterable[Link]:
        """The digits that it ties together, from which an order for many gates is found."""
        return ()

    def _label_(self) -> str:
        """A short name for diagrams, reports and errors."""
        return type(self).__name__


def region_links(gates: Iterable[Hooks[Any]], layout: Layout, limit: int) -> list[Link]:
    """The links of `gates`, up to the first that changes the axes."""
    axes, links = named_axes(layout), list[Link]()
    for gate in dict.fromkeys(gates):
        links += gate._links_(layout, limit)
        if list(gate._out_axes_(axes).values()) != list(layout.axes):
            break
    return links
