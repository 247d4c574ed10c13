"""The way from an operator's own `@` or call to `run`, which is in a later layer."""

import functools
from typing import Any


@functools.singledispatch
def run_operator(operator: Any, state: Any, tol: float | None, max_rank: int | None) -> Any:
    """`operator` applied to `state`. The runtime registers the kinds of operator."""
    raise NotImplementedError
