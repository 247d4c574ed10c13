"""Threads: one for NumPy's and SciPy's BLAS on small matrices, and all of them for a batch.

Each BLAS has its own pool of threads. When calls alternate, the idle pool spins against the busy
one, and on a busy machine each small call waits for a thread that is not running.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from threadpoolctl import ThreadpoolController

A = TypeVar("A")
B = TypeVar("B")
_CHUNKS = 16  # for each thread: enough to end together, and to stop soon after Ctrl-C


def _pools() -> list[tuple[Callable[[], int], Callable[[int], None]]]:
    """Each OpenBLAS's own functions that get and set its threads. Finding them takes milliseconds.

    threadpoolctl's setter would make the first thread that calls it the only one that may. A build
    on OpenMP is left alone, since its pool and its setting are torch's too.
    """
    return [
        (getattr(pool.dynlib, name), getattr(pool.dynlib, name.replace("_get_", "_set_")))
        for pool in ThreadpoolController().select(internal_api="openblas").lib_controllers
        if pool.threading_layer != "openmp"
        for name in [name for name in pool.check_symbols if hasattr(pool.dynlib, name)][:1]
    ]


class _OneThread:
    """Counts its users, so that calls may nest and overlap."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.before: list[tuple[Callable[[], int], Callable[[int], None], int]] = []

    @functools.cached_property
    def pools(self) -> list[tuple[Callable[[], int], Callable[[int], None]]]:
        return _pools()

    def __enter__(self) -> None:
        with self.lock:
            if not self.users:
                self.before = [(get, put, n) for get, put in self.pools if (n := get()) != 1]
                for _, put, _ in self.before:
                    put(1)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                for get, put, count in self.before:
                    if get() == 1:  # or else someone has set it since
                        put(count)


one_host_thread = _OneThread()


def map_in_threads(function: Callable[[A], B], items: Sequence[A], threads: int) -> list[B]:
    """`function` of each item. The pool lasts for one call, so that a process may fork later."""
    if threads < 2:
        return list(map(function, items))
    size = -(-len(items) // (_CHUNKS * threads))
    chunks = [items[start : start + size] for start in range(0, len(items), size)]
    pool = ThreadPoolExecutor(threads)
    try:
        return [b for chunk in pool.map(lambda c: list(map(function, c)), chunks) for b in chunk]
    finally:
        pool.shutdown(cancel_futures=True)
