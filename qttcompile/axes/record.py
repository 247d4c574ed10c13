"""Layouts as plain data, for files."""

from typing import Any

from .axis import Axis
from .layout import Layout


def layout_record(layout: Layout) -> dict[str, Any]:
    """JSON for `layout`. Sizes are hexadecimal text, since they may be far beyond 2^64."""
    axes = [{"name": a.name, "size": hex(a.size), "bases": list(a.bases)} for a in layout.axes]
    return {"axes": axes, "sites": [[list(digit) for digit in site] for site in layout.sites]}


def layout_from(record: dict[str, Any]) -> Layout:
    """The inverse of `layout_record`, with every check of the constructors."""
    axes = [Axis(a["name"], int(a["size"], 16), a["bases"]) for a in record["axes"]]
    return Layout(axes, record["sites"])
