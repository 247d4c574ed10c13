"""Progress bars for long runs."""

import sys
from collections.abc import Iterable, Iterator
from typing import TypeVar

from .settings import settings

T = TypeVar("T")
DELAY = 2.0  # seconds; quick runs show nothing


def progress(items: Iterable[T], label: str) -> Iterator[T]:
    """Iterate, with a bar on a terminal or in a notebook once the loop has taken a while."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (settings.progress and watched):
        return iter(items)
    from tqdm import tqdm  # the text bar also works in notebooks, and needs no widgets

    bar: Iterable[T] = tqdm(items, desc=label, delay=DELAY, leave=False)
    return iter(bar)
