"""One thread for NumPy's and SciPy's BLAS while they work on small matrices.

Each has its own pool of threads. When calls alternate, the idle pool spins against the busy one,
which makes compiling several times slower. torch's own threads are left alone.
"""

import threading
from typing import Any

from threadpoolctl import ThreadpoolController


class _OneThread:
    """Counts its users, so that calls may nest and overlap."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.pools: Any = None  # found on first use, which takes milliseconds
        self.limiter: Any = None

    def __enter__(self) -> None:
        with self.lock:
            if self.pools is None:
                self.pools = ThreadpoolController().select(internal_api="openblas")
            if not self.users:
                self.limiter = self.pools.limit(limits=1)
            self.users += 1

    def __exit__(self, *error: object) -> None:
        with self.lock:
            self.users -= 1
            if not self.users:
                self.limiter.restore_original_limits()


one_host_thread = _OneThread()
