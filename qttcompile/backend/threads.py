"""Threads: one for NumPy's and SciPy's BLAS on small matrices, and all of them for a batch.

Each BLAS has its own pool of threads. When calls alternate, the idle pool spins against the busy
one, and on a busy machine each small call waits for a thread that is not running.
"""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

A = TypeVar("A")
B = TypeVar("B")
_CHUNKS = 16  # for each thread: enough to end together, and to stop soon after Ctrl-C


class _OneThread:
    """Counts its users, so that calls may nest and overlap."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.pools: list[Any] | None = None  # found on first use, which takes milliseconds
        self.before: list[tuple[Any, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            if self.pools is None:
                self.pools = ThreadpoolController().select(internal_api="openblas").lib_controllers
            if not self.users:
                self.before = [(pool, n) for pool in self.pools if (n := pool.num_threads) != 1]
                for pool, _ in self.before:
                    pool.set_num_threads(1)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                for pool, count in self.before:
                    pool.set_num_threads(count)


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
