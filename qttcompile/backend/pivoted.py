"""The pivoted decompositions that torch lacks, from the host's LAPACK."""

import functools
from typing import Any

import numpy as np
import scipy.linalg

from .arrays import Array


@functools.cache
def lapack(name: str, dtype: np.dtype[Any]) -> Any:
    """A LAPACK routine, without the checks that take most of the time on small matrices."""
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def pivoted_qr(matrix: Array) -> tuple[Array, Array, Array]:
    """Pivoted QR: R (with reflectors below it), the order of the columns, and the pivots' sizes."""
    work = 64 * (matrix.shape[1] + 1)
    packed, order, *_ = lapack("geqp3", matrix.dtype)(matrix, lwork=work)
    return packed, order - 1, np.abs(packed.diagonal())


def pivoted_lu(matrix: Array) -> tuple[Array, list[int]]:
    """LU: some rows that span the others, and their two factors packed in one array."""
    factors, swaps, _ = lapack("getrf", matrix.dtype)(matrix)
    rows = list(range(len(matrix)))
    for a, b in enumerate(swaps.tolist()):
        rows[a], rows[b] = rows[b], rows[a]
    return factors[: len(swaps)], rows[: len(swaps)]
