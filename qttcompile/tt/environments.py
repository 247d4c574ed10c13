"""Environments of an operator-state product: what lies to one side of a bond."""

import torch
from torch import Tensor

from .cores import Cores, Operator

# From this many products, each of at most this many multiplications, one large product is quicker.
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
            half = _times_blocks(self.matrix, half, self.right)
        return half.reshape(*self.batch, -1, self.after)

    def update_right_environment(self, rows: Tensor) -> Tensor:
        """From the right: `(*batch, n * out, after)` to `(*batch, n, before)`."""
        if self.matrix is not None:
            rows = _times_blocks(self.matrix.T, rows, self.right)
        rows = rows.reshape(*self.batch, -1, self.core.shape[-1]) @ self.core.mT
        return rows.view(*self.batch, -1, self.before)


def _times_blocks(matrix: Tensor, blocks: Tensor, columns: int) -> Tensor:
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
