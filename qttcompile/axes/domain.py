"""The coordinates that a `domain` gives to the points of an axis."""

import math
from collections.abc import Mapping
from typing import Any

from ..common.arguments import real
from ..common.errors import InputError, InputTypeError
from .axis import find_axis
from .layout import Layout, named_axes

Interval = tuple[float, float]


def intervals(domain: Any, layout: Layout, what: str) -> list[Interval | None]:
    """The checked `(lo, hi)` of each axis, or None where the coordinate is the index itself."""
    if domain is None:
        domain = {}
    if not isinstance(domain, Mapping):
        raise InputTypeError(
            f"{what}: domain must map axis names to intervals, as in {{'x': (0, 1)}}; "
            f"got {domain!r}"
        )
    for name in domain:
        find_axis(named_axes(layout), name, f"{what}: domain")
    return [
        _interval(domain[name], f"{what}: domain[{name!r}]") if name in domain else None
        for name in named_axes(layout)
    ]


def _interval(value: Any, what: str) -> Interval:
    try:
        first, second = value
    except (TypeError, ValueError):
        raise InputTypeError(f"{what} must be a pair (lo, hi), got {value!r}") from None
    lo, hi = real(first, f"{what}[0]"), real(second, f"{what}[1]")
    if lo == hi or not math.isfinite(hi - lo):
        raise InputError(f"{what} must have a finite length other than zero, got {value!r}")
    return lo, hi
