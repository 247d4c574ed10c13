"""Long trains repeat their cores, so work on them is done once for each distinct object."""

from collections.abc import Callable, Sequence
from typing import TypeVar

A = TypeVar("A")
B = TypeVar("B")


def map_distinct(function: Callable[[A], B], items: Sequence[A]) -> list[B]:
    """`function` of every item. Where items are one object, so are their results."""
    keys = list(map(id, items))
    results = {key: function(item) for key, item in dict(zip(keys, items)).items()}
    return [results[key] for key in keys]
