"""Moves the orthogonality centre of some cores, bond by bond.

A split factors a matrix into a basis, which stays on its site, and coefficients, which move on. QR
gives a canonical form, a truncated SVD gives rounding, and elimination gives exact compression.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any, Generic, Self, TypeVar

from torch import Tensor

from ..backend.arrays import eye_like
from ..backend.decompose import qr
from .scaling import extract_exponent
from .train import Gauged

M = TypeVar("M", bound=Any)  # a tensor or a NumPy array
Split = Callable[[M], tuple[M, M]]


class Chain(Generic[M]):
    """Cores `(*batch, left, d, right)`. Those on either side of `centre` are bases of a split."""

    def __init__(self, cores: Sequence[M], centre: int = 0) -> None:
        self.cores, self.centre = list(cores), centre % len(cores)

    def sweep(
        self, site: int, split: Split[M], multiply: Callable[[M, M], M] = operator.matmul
    ) -> Self:
        """Move the centre to `site`, splitting each bond on the way."""
        cores, site = self.cores, site % len(self.cores)
        for k in range(self.centre, site):
            *batch, left, d, right = cores[k].shape
            basis, rest = split(cores[k].reshape(*batch, left * d, right))
            after = multiply(rest, cores[k + 1].reshape(*batch, right, -1))
            cores[k] = basis.reshape(*batch, left, d, -1)
            cores[k + 1] = after.reshape(*batch, -1, *cores[k + 1].shape[-2:])
        for k in range(self.centre, site, -1):
            *batch, left, d, right = cores[k].shape
            basis, rest = split(cores[k].reshape(*batch, left, d * right).swapaxes(-1, -2))
            before = multiply(cores[k - 1].reshape(*batch, -1, left), rest.swapaxes(-1, -2))
            cores[k] = basis.swapaxes(-1, -2).reshape(*batch, -1, d, right)
            cores[k - 1] = before.reshape(*cores[k - 1].shape[:-1], -1)
        self.centre = site
        return self


class QRSplit:
    """Orthonormal bases. It takes the scale out of the coefficients, and keeps count of it."""

    def __init__(self, exponent: Tensor) -> None:
        self.exponent = exponent

    def __call__(self, matrix: Tensor) -> tuple[Tensor, Tensor]:
        basis, factor = qr(matrix)
        factor, shift = extract_exponent(factor)
        self.exponent = self.exponent + shift
        return basis, factor


def orthogonalize(train: Gauged, sites: range, rescale: bool = True) -> Gauged:
    """The train with orthonormal cores on either side of `sites`. Autograd must be off.

    A train whose norm a sweep has brought near 1 needs no `rescale`.
    """
    centre = train.centre or range(len(train.cores))
    scaled = QRSplit(train.exponent)
    split: Split[Tensor] = scaled if rescale else qr
    chain = Chain(train.cores, centre[0]).sweep(max(centre[0], sites[0]), split)
    first, chain.centre = chain.centre, max(centre[-1], chain.centre)
    last = chain.sweep(min(chain.centre, sites[-1]), split).centre
    return Gauged(chain.cores, scaled.exponent, range(min(first, last), last + 1))


def exact_split(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix and an identity, with the smaller bond between them. Autograd sees through it."""
    *batch, rows, columns = matrix.shape
    unit = eye_like(min(rows, columns), matrix).expand(*batch, -1, -1)
    return (unit, matrix) if rows < columns else (matrix, unit)
