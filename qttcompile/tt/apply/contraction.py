"""The sites of an operator-state product, which are applied to matrices but never formed."""

import torch
from torch import Tensor

from ..cores import Cores, OperatorCores
from .fixed import FixedOperator

# From this many products, each of at most this many multiplications, a CPU prefers one large one.
_MANY, _TINY = 128, 1000


class ProductSite:
    """An operator's core `(a, out, in, b)` on a state's core `(left, in, right)`.

    The product's bonds are `before = a * left` and `after = b * right`.
    """

    def __init__(self, operator: OperatorCores, number: int, core: Tensor) -> None:
        self.operator, self.number, op = operator, number, operator[number]
        *self.batch, self.left, d, self.right = core.shape
        a, self.out, _, b = (1, d, d, 1) if op is None else op.shape[-4:]
        self.before, self.after, self.inputs = a * self.left, b * self.right, a * d
        self.core = core.flatten(-2)
        self.product = torch.bmm if self.batch else torch.mm  # quicker than `@` on small matrices
        self.matrix = op  # (out * b, a * in), or None for the identity
        if op is not None and isinstance(operator, FixedOperator):
            self.matrix = operator.derived(number, _as_matrix, op)
        elif op is not None:
            self.matrix = _as_matrix(op)

    def through_state(self, carried: Tensor) -> Tensor:
        """`(*batch, n, before)` to `(*batch, n, a * in, right)`."""
        half = self.product(carried.reshape(*self.batch, -1, self.left), self.core)
        return half.view(*self.batch, -1, self.inputs, self.right)

    def through_operator(self, half: Tensor) -> Tensor:
        """What `through_state` gave, to `(*batch, n * out, after)`."""
        if self.matrix is not None:
            half = _times_blocks(self.matrix, half)
        return half.reshape(*self.batch, -1, self.after)

    def back_through_operator(self, rows: Tensor) -> Tensor:
        """From the right: `(*batch, n * out, after)` to `(*batch, n, a * in, right)`."""
        if self.matrix is None:
            return rows
        blocks = rows.view(*self.batch, -1, self.matrix.shape[-2], self.right)
        return _times_blocks(self.matrix.mT, blocks)

    def back_through_state(self, half: Tensor) -> Tensor:
        """What `back_through_operator` gave, to `(*batch, n, before)`."""
        rows = self.product(half.reshape(*self.batch, -1, self.core.shape[-1]), self.core.mT)
        return rows.view(*self.batch, -1, self.before)


def _as_matrix(op: Tensor) -> Tensor:
    return op.movedim((-3, -1), (-4, -3)).flatten(-4, -3).flatten(-2)


def _times_blocks(matrix: Tensor, blocks: Tensor) -> Tensor:
    """`matrix` times each of `(*batch, n, inner, columns)`. The matrix may be a batch too."""
    if blocks.ndim == 3:
        return torch.bmm(matrix.expand(blocks.shape[0], -1, -1), blocks)
    (count, n, inner, columns), rows = blocks.shape, matrix.shape[-2]
    tiny = blocks.is_cpu and count * n >= _MANY and rows * inner * columns <= _TINY
    if matrix.ndim == 2 and not tiny:
        return _times_blocks(matrix, blocks.flatten(0, 1)).view(count, n, rows, columns)
    # Two copies and a product for each member beat thousands of tiny products.
    wide = matrix @ blocks.transpose(1, 2).flatten(-2)
    return wide.view(count, rows, n, columns).transpose(1, 2)


def sites_of(
    operator: OperatorCores, cores: Cores, window: range | None = None
) -> list[ProductSite]:
    """The sites of `operator @ cores`, or those in `window`."""
    return [ProductSite(operator, k, cores[k]) for k in window or range(len(cores))]
