"""All that the compiler may ask of a gate, with the answers that are always safe."""

from collections.abc import Callable, Iterable, Sequence
from typing import Generic, TypeVar

from ..axes.axis import Axes, Digit, find_digit
from ..axes.layout import Layout
from ..ir.steps import Lowered

G = TypeVar("G")  # the type of gates, which derives from this class


class Rules(Generic[G]):
    """The compiler asks only built-in gates; a user's gate has been decomposed into them."""

    _rounds = False  # merging it rounds, so its high powers need their error tracked

    def _lower(self, layout: Layout, lower: Callable[[G, Layout], Lowered]) -> Lowered:
        """Its steps on `layout`, and the layout that they leave."""
        raise NotImplementedError

    def _names(self) -> Sequence[str] | None:
        """The axes that it touches, if it commutes with every linear gate on the others."""
        return None

    def _named_digits(self) -> Sequence[Digit]:
        """The only digits that it touches, if it names them."""
        return ()

    def _wires(self, axes: Axes) -> list[Digit]:
        """The digits of `axes` that it touches."""
        if digits := self._named_digits():
            return list({find_digit(axes, digit, type(self).__name__): 0 for digit in digits})
        names = self._names()
        return [d for name, axis in axes.items() if names is None or name in names for d in axis]

    def _family(self) -> str | None:
        """A name shared by gates that all commute with one another."""
        return None

    def _merge(self, later: G, axes: Axes) -> G | None:
        """One gate that does this and then `later`, if there is a cheap one."""
        return None

    def _trivial(self, axes: Axes) -> bool:
        """Whether it is the identity."""
        return False

    def _repeats(self) -> tuple[list[G], int] | None:
        """The gates that it repeats, and how often."""
        return None

    def _branches(self) -> Sequence[G]:
        """The gates that run side by side within it."""
        return ()

    def _layouts(self, layout: Layout) -> Iterable[Layout]:
        """Other layouts on which it might be cheaper."""
        return ()

    def _cacheable(self) -> bool:
        """Whether an equal gate is sure to compile to the same program later."""
        return True

    def _label(self) -> str:
        """A short name for diagrams, reports and errors."""
        return type(self).__name__
