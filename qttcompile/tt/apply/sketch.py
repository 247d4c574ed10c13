"""The torch engine's three sweeps, at shapes that are chosen beforehand.

They use only matrix products and QR, which never wait for a device.
"""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor

from ...backend.arrays import cache_tensors, epsilon, norm_of, segment_numbers
from ...backend.decompose import qr
from ..budget import Truncation
from ..scaling import extract_exponent
from .contraction import ProductSite
from .probes import draw_probes


class Sketch:
    """A product in orthonormal bases, and what the held-out probes say of those.

    The state must be orthonormal beyond `sites`. Bond k gets `counts[k]` probes, and `width` more
    as a test. With `rescale`, which changes the sites, no partial product can leave the range.
    To `weigh` is to find the sizes of the terms too, which tell how much has cancelled.
    """

    def __init__(
        self,
        sites: Sequence[ProductSite],
        counts: Sequence[int],
        width: int,
        rescale: bool,
        weigh: bool,
    ) -> None:
        self.sites, batch = sites, sites[0].batch
        probes, scales = draw_probes(sites, max(counts, default=0), width, rescale)
        self.bases: list[Tensor] = []  # (*batch, left * out, right)
        tested, lengths, halves, product = [], [], [], sites[0].product
        half = sites[0].core.reshape(*batch, -1, sites[0].inputs, sites[0].right)
        for k, site in enumerate(sites):
            block = site.through_operator(half)
            if scales and not k:  # only now, since what the operator drops could overflow
                half, block = half / scales[-1][..., None], block / scales[-1]
            if weigh:
                halves.append(_column_squares(half.flatten(-2)))
            if k == len(counts):
                break
            rank, rows = min(counts[k], block.shape[-2]), probes[k]
            if rank + width < rows.shape[-2]:
                rows = rows.narrow(-2, -rank - width, rank + width)
            basis, triangle = qr(product(rows, block.mT).mT)
            self.bases.append(basis.narrow(-1, 0, rank))
            tested.append(triangle.narrow(-1, rank, width))
            lengths += [rank, triangle.shape[-2] - rank]
            half = sites[k + 1].through_state(product(self.bases[-1].mH, block))
        # The last site has the norm. `shift` is its exponent, and `exponent` the whole product's.
        self.last, self.shift = extract_exponent(block)
        self.exponent = self.shift
        if scales:
            factor, exponent = _product(torch.stack(scales))
            self.last, self.exponent = self.last * factor, self.shift + exponent
        self.norm = norm_of(self.last, (-2, -1))
        # For each bond, the test's squared norm within the basis and outside it.
        self.squares = self.norm.new_zeros(*batch, len(lengths))
        if tested:
            places = segment_numbers(tuple(lengths), block.device)
            self.squares.index_add_(-1, places, row_norms(tested).square())
        if weigh:
            # For each index, the squared size of what enters the operator from the left, and of
            # the test's probes on the right.
            self.halves = torch.cat(halves, -1).real
            tests = [rows.narrow(-2, -width, width) for rows in probes]
            self.tests = _column_squares(torch.cat(tests, -1)).real if tests else self.squares

    def sweep_back(self, goal: Truncation, sort: bool) -> tuple[list[Tensor], list[Tensor]]:
        """Right-orthonormal cores within the cap, and each bond's weights as a matrix's rows.

        With `sort`, and wherever the cap cuts, a step of subspace iteration sorts the directions.
        An SVD would sort them better, but would wait for the device.
        """
        batch, block, cores, factors = self.sites[0].batch, self.last, [], []
        for site, before in zip(self.sites[:0:-1], reversed(self.bases)):
            matrix = block.reshape(*batch, before.shape[-1], -1).mT
            rank = goal.cap(full := min(matrix.shape[-2:]))
            if sort or rank < full:
                ridge = _ridge(matrix.shape[-1], matrix.device, matrix.dtype)
                gram = (torch.baddbmm if batch else torch.addmm)(ridge, matrix.mH, matrix)
                turn = qr(gram)[0]
                basis, factor = qr(matrix @ turn)
                basis, rest = basis[..., :rank], factor[..., :rank, :] @ turn.mH
            else:
                basis, factor = qr(matrix)
                rest = factor
            cores.append(basis.mT.view(*batch, rank, site.out, -1))
            factors.append(factor)
            block = site.product(before, rest.mT)
        first = block.reshape(*batch, self.sites[0].left, self.sites[0].out, -1)
        return [first, *reversed(cores)], factors[::-1]


@cache_tensors(256)
def _ridge(size: int, device: torch.device, dtype: torch.dtype) -> Tensor:
    """For a Gram matrix of norm 1. It moves no eigenvector, and keeps the pivots from underflow."""
    return epsilon(dtype) ** 2 * torch.eye(size, dtype=dtype, device=device)


def _column_squares(matrix: Tensor) -> Tensor:
    squares: Tensor = torch.linalg.vecdot(matrix, matrix, dim=-2)  # far quicker than a norm
    return squares


def _product(scales: Tensor) -> tuple[Tensor, Tensor]:
    """The product along the first dimension, as a factor near 1 and an exponent of two."""
    exponents = scales.log2().cumsum(0).round()
    shifts = exponents.diff(dim=0, prepend=torch.zeros_like(exponents[:1]))
    return (scales / shifts.exp2()).prod(0), exponents[-1, ..., 0, 0]


def row_norms(matrices: Sequence[Tensor]) -> Tensor:
    """The norms of all their rows, end to end. Neighbours of one width take one operation."""
    groups = [list(group) for _, group in groupby(matrices, lambda matrix: matrix.shape[-1])]
    norms = [norm_of(torch.cat(group, -2) if group[1:] else group[0], -1) for group in groups]
    return torch.cat(norms, -1) if norms[1:] else norms[0]
