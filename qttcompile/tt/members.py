"""The compiled engine, called for each member of a batch.

Each function gives None where torch must do the work. That is on another device, under autograd,
and after NaN or a failure of LAPACK, which the torch engine then reports or gets round.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np
import torch

from ..backend import native
from ..backend.arrays import Array
from ..backend.threads import map_in_threads, one_host_thread
from ..common.settings import check_memory, settings
from .train import Packed, Train

T = TypeVar("T")
# The rank from which one product gains from the threads of BLAS, and the sites times members from
# which a batch gains from threads of its own. Starting those takes about 0.2 ms.
_THREADED_RANK, _THREADED_SITES = 192, 200
# Below this rank a `quick` function, such as a norm, ends before the GIL has changed hands.
_QUICK_RANK = 24


def each_member(
    function: Callable[..., T], trains: Sequence[Train], quick: bool = False
) -> tuple[list[T], tuple[int, ...]] | None:
    """`function(*members, memory_limit)` over the broadcast batch, and the batch's shape."""
    listed, count, dtype, batched = [], 1, trains[0].dtype, False
    for train in trains:
        if (members := train.compiled_members(dtype)) is None:
            return None
        listed.append(members)
        count, batched = max(count, len(members)), batched or bool(train.batch)
    batch = (count,) if batched else ()
    threads = torch.get_num_threads()
    try:
        if count == 1:
            alone = [members[0] for members in listed]
            if threads > 1 and alone[-1].largest_rank >= _THREADED_RANK:
                return [function(*alone, settings.memory_limit)], batch
            with one_host_thread:
                return [function(*alone, settings.memory_limit)], batch
        threads = min(threads, count) if count * len(trains[0]) >= _THREADED_SITES else 1
        if quick and listed[-1][0].largest_rank < _QUICK_RANK:
            threads = 1
        limit = settings.memory_limit / threads
        groups = list(zip(*[members * (count // len(members)) for members in listed]))
        with one_host_thread:
            return map_in_threads(lambda group: function(*group, limit), groups, threads), batch
    except native.sweeps.OverLimit as error:
        check_memory(error.args[0] * (threads if count > 1 else 1), "the sweep")
    except ArithmeticError:
        pass
    return None


def compiled_train(function: Callable[..., native.sweeps.Train], *trains: Train) -> Packed | None:
    """`each_member` of a function that gives a train."""
    found = each_member(function, trains)
    return found and Packed(*found, trains[0].dtype)


def compiled_number(
    function: Callable[..., tuple[Any, int]], finish: Callable[[Any, int], Any], *trains: Train
) -> Array | None:
    """`each_member` of a function that gives a number and a binary exponent, for `finish`."""
    found = each_member(lambda *given: finish(*function(*given[:-1])), trains, True)
    return found and np.array(found[0] if found[1] else found[0][0])
