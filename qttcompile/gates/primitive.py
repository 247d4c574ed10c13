"""The base of the gates that are not made of others."""

import inspect
import keyword
from collections.abc import Hashable, Iterable
from typing import Any, Self

from ..axes.axis import Axes, Axis, find_axis
from ..axes.layout import Layout, named_axes, site_order
from ..axes.placement import interleave_by_weight, sort_digits
from ..ir.graph import Link, Support, chain_links
from .gate import Builtin
from .values import key_of, text_of


class Primitive(Builtin):
    """Keeps each argument of `__init__` as the attribute of that name."""

    def _arguments_(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if not name.startswith("_")}

    def _key_(self) -> Hashable:
        return key_of(self._arguments_()), self._inverted

    _inverted = False

    def _with(self, **fields: Any) -> Self:
        """A copy with other attributes, unchecked."""
        gate = object.__new__(type(self))
        vars(gate).update(vars(self), **fields)
        return gate

    def _axis(self, axes: Axes, name: str) -> Axis:
        return find_axis(axes, name, type(self).__name__)

    def _out_axes_(self, axes: Axes) -> Axes:
        for name in self._support_().names or ():
            self._axis(axes, name)
        return axes

    def _layouts_(self, layout: Layout, limit: int) -> Iterable[Layout]:
        axes = named_axes(layout)
        names = [name for name in self._support_().names or axes if name in axes]
        yield sort_digits(layout, names)
        if len(names) > 1:
            yield interleave_by_weight(layout, names)
            yield Layout.serial(*layout.axes)

    def _links_(self, layout: Layout, limit: int) -> Iterable[Link]:
        """By default, a chain through its digits in the last order that it suggests."""
        own = set(self._support_().digits(named_axes(layout)))
        best = [layout, *self._layouts_(layout, limit)][-1]
        return chain_links([digit for digit in site_order(best) if digit in own])

    def __repr__(self) -> str:
        parts: list[str] = []
        for name, parameter in list(inspect.signature(type(self).__init__).parameters.items())[1:]:
            value = getattr(self, name)
            if parameter.kind == parameter.VAR_POSITIONAL:
                parts += map(text_of, value)
            elif parameter.kind == parameter.VAR_KEYWORD:
                plain = all(key.isidentifier() and not keyword.iskeyword(key) for key in value)
                parts += [f"{k}={v!r}" for k, v in value.items()] if plain else [f"**{dict(value)}"]
            elif parameter.default is parameter.empty:
                parts.append(text_of(value[0] if name == "axes" and len(value) == 1 else value))
            else:
                alike = isinstance(value, tuple) and len(set(value)) == 1
                if (shown := value[0] if alike else value) != parameter.default:
                    parts.append(f"{name}={text_of(shown)}")
        return f"{type(self).__name__}({', '.join(parts)}){'.inverse()' * self._inverted}"


class OnAxes(Primitive):
    """A gate that may change any digit of `axes`, and reads no other."""

    axes: tuple[str, ...]

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support(self.axes)
