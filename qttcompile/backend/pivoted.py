"""The pivoted decompositions that torch lacks, from the host's LAPACK."""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from .arrays import Array

_BLOCK = 64  # LAPACK's usual block size, which sets its best workspace


@functools.cache
def lapack(name: str, dtype: np.dtype[Any]) -> Any:
    """A LAPACK routine, without the checks that take most of the time on small matrices."""
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


class PivotedQR:
    """The interpolative decomposition: a few columns of a matrix, which give all the others."""

    def __init__(self, matrix: Array) -> None:
        work = _BLOCK * (matrix.shape[1] + 1)
        self.packed, order, *_ = lapack("geqp3", matrix.dtype)(matrix, lwork=work)
        self.order: Array = order - 1  # the columns, most independent first
        self.pivots: list[float] = np.abs(self.packed.diagonal()).tolist()

    def rank(self, tol: float) -> int:
        """How many pivots are above `tol` times the first."""
        least = tol * self.pivots[0]
        return len([pivot for pivot in self.pivots if pivot > least])

    def coefficients(self, rank: int, columns: Array | slice = slice(None)) -> Array:
        """`(rank, columns)`: each of `columns` as a sum of the columns `order[:rank]`."""
        places, packed = self.order.argsort()[columns], self.packed
        mix: Array = lapack("trtrs", packed.dtype)(packed[:rank, :rank], packed[:rank, places])[0]
        (own,) = (places < rank).nonzero()  # below R's diagonal lie reflectors, not zeros
        mix[:, own] = _identity(rank)[:, places[own]]
        return mix


_identity = functools.lru_cache(maxsize=64)(np.eye)


def pivoted_lu(matrix: Array) -> tuple[Array, list[int]]:
    """LU: some rows that span the others, and their two factors packed in one array."""
    factors, swaps, _ = lapack("getrf", matrix.dtype)(matrix)
    rows = list(range(len(matrix)))
    for a, b in enumerate(swaps.tolist()):
        rows[a], rows[b] = rows[b], rows[a]
    return factors[: len(swaps)], rows[: len(swaps)]
