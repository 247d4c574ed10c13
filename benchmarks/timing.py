"""The one rule by which everything is timed. It needs only the standard library."""

import functools
import gc
import sys
import time
from collections.abc import Callable
from typing import Any

LONG = 1.0  # seconds: a run this long is not repeated, since a first call's set-up is lost in it
ROUNDS = 3  # of turns, where a figure is one ratio: a shared machine has slow spells
_BUDGET, _QUICK_BUDGET = 0.25, 0.02


def timed(
    call: Callable[[], Any],
    options: Any = None,
    before: Callable[[], Any] = lambda: None,
) -> tuple[float, Any]:
    """The least time of `call`, in seconds, and its result. `before` runs untimed each time.

    It runs twice, so that one run is warm, and on until the budget is spent. Without `options`
    it is a trial on the CPU, which has no budget.
    """
    budget = 0 if options is None else _QUICK_BUDGET if options.quick else _BUDGET
    device = "cpu" if options is None else options.device
    times: list[float] = []
    while not times or (times[0] < LONG and (len(times) < 2 or sum(times[1:]) < budget)):
        before()
        _wait(device)
        gc.disable()
        try:
            start = time.perf_counter()
            result = call()
            _wait(device)
            times.append(time.perf_counter() - start)
        finally:
            gc.enable()
    return min(times), result


def timed_on(
    call: Callable[[Any], Any], make: Callable[[], Any], options: Any = None
) -> tuple[float, Any]:
    """Like `timed`, but each run gets a fresh argument from `make`, which is not timed."""
    given: list[Any] = []
    return timed(lambda: call(given[-1]), options, lambda: given.__setitem__(slice(None), [make()]))


def clear_caches() -> None:
    """Make qttcompile forget all that it has built."""
    for cached in _caches(len(sys.modules)):
        cached.cache_clear()
    for name in ("runtime.entry", "compiler.compile"):  # the second is its name in version 0.1
        if module := sys.modules.get(f"qttcompile.{name}"):
            module._programs.clear()


@functools.cache  # the search takes longer than a small build, and would slow the one after it
def _caches(modules_loaded: int) -> set[Any]:
    found = set()
    for name, module in list(sys.modules.items()):
        if name.partition(".")[0] == "qttcompile":
            classes = [value for value in vars(module).values() if isinstance(value, type)]
            for value in [v for owner in (module, *classes) for v in vars(owner).values()]:
                cached = getattr(value, "__func__", value)
                if callable(getattr(cached, "cache_clear", None)):
                    found.add(cached)
    return found


def _wait(device: str) -> None:
    if device != "cpu":
        import torch

        torch.get_device_module(torch.device(device)).synchronize()
