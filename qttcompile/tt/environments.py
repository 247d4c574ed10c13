"""The steps that sweeps along a train share."""

import torch
from torch import Tensor

from ..backend.decompose import qr, steered
from .cores import Cores, Operator
from .scaling import max_abs

_MANY, _TINY = 128, 1000


class Site:
    """One site of an operator-state product, which is applied to matrices but never formed.

    With the operator's core `(a, out, in, b)` and the state's `(left, in, right)`, the product's
    bonds are `a * left` and `b * right`.
    """

    __slots__ = ("after", "batch", "before", "core", "left", "matrix", "out", "right")

    def __init__(self, op: Tensor | None, core: Tensor) -> None:
        *self.batch, self.left, d, self.right = core.shape
        a, self.out, _, b = (1, d, d, 1) if op is None else op.shape
        self.before, self.after = a * self.left, b * self.right
        self.core = core.flatten(-2)
        self.matrix = None if op is None else op.permute(1, 3, 0, 2).reshape(-1, a * d)

    def through_state(self, carried: Tensor) -> Tensor:
        """`(*batch, n, before)` to `(*batch, n * a, in * right)`."""
        return carried.reshape(*self.batch, -1, self.left) @ self.core

    def through_operator(self, half: Tensor) -> Tensor:
        """What `through_state` gave, to `(*batch, n * out, after)`."""
        if self.matrix is not None:
            half = _each(self.matrix, half, self.right)
        return half.reshape(*self.batch, -1, self.after)

    def pulled(self, rows: Tensor) -> Tensor:
        """The other way: `(*batch, n * out, after)` to `(*batch, n, before)`."""
        if self.matrix is not None:
            rows = _each(self.matrix.T, rows, self.right)
        rows = rows.reshape(*self.batch, -1, self.core.shape[-1]) @ self.core.mT
        return rows.view(*self.batch, -1, self.before)


def _each(matrix: Tensor, blocks: Tensor, columns: int) -> Tensor:
    """`matrix` times each of the blocks with that many columns."""
    rows, inner = matrix.shape
    blocks = blocks.view(-1, inner, columns)
    count = blocks.shape[0]
    if count < _MANY or rows * inner * columns > _TINY:
        return torch.bmm(matrix.expand(count, rows, inner), blocks)
    # Two copies and one product beat thousands of tiny products.
    wide = matrix @ blocks.transpose(0, 1).reshape(inner, -1)
    return wide.view(rows, count, columns).transpose(0, 1)


def sites_of(operator: Operator, cores: Cores) -> list[Site]:
    """The sites of `operator @ cores`."""
    return [Site(op, core) for op, core in zip(operator, cores)]


def orthogonalised(cores: Cores) -> tuple[list[Tensor], list[Tensor], list[Tensor]]:
    """Left-orthonormal cores but for the last; the scales taken out; and each bond's R factor."""
    batch = cores[0].shape[:-3]
    result, scales, factors = [], [], [cores[0].new_ones(*batch, 1, 1)]
    for k, core in enumerate(cores, 1):
        block = (factors[-1] @ core.flatten(-2)).view(*batch, -1, core.shape[-1])
        scales.append(max_abs(block))
        block = block / scales[-1]
        if k < len(cores):
            basis, factor = qr(block.detach())
            factors.append(basis.mH @ block if block.requires_grad else factor)
            block = steered(basis, block, factors[-1])
        result.append(block.reshape(*batch, -1, core.shape[-2], block.shape[-1]))
    return result, scales, factors[1:]
