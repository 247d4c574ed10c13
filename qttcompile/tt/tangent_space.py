"""Cores for a truncated train, which pass gradients on.

Cores can move a train only within its tangent space. So a change is projected on that space, and
added to the cores as a term whose value is zero. No decomposition is ever differentiated.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from ..backend.decompose import pseudoinverse
from ..common.errors import warn_accuracy
from ..common.settings import check_limit
from .algebra import exact_apply, trim_ranks
from .apply.contraction import sites_of
from .budget import Truncation
from .cores import Cores, OperatorCores, pad_ranks, product_ranks, spread_scale
from .scaling import extract_exponent, gauge, ldexp
from .sweep import orthogonalize
from .train import Train

Truncate = Callable[[OperatorCores, Train, Truncation], Train]


class TangentSpace:
    """The left and the right orthonormal bases of a train."""

    def __init__(self, train: Train) -> None:
        first, last = range(1), range(len(train) - 1, len(train))
        lefts = orthogonalize(orthogonalize(gauge(train), first), last)
        self.lefts, self.rights = lefts.cores, orthogonalize(lefts, first).cores

    def project(
        self, train: Train, exponent: Tensor | int = 0, operator: OperatorCores | None = None
    ) -> list[Tensor]:
        """For each site, `2**exponent * operator @ train` in the bases of all the other sites."""
        unit = gauge(train)
        sites = sites_of(operator or [None] * len(train), unit.cores)
        start = unit.cores[0].new_ones(*train.batch, 1, 1)
        beyond = [(start, unit.exponent + exponent)]
        for site, basis in zip(sites[:0:-1], reversed(self.rights)):
            rows, total = beyond[-1]
            rows = basis.flatten(-3, -2).conj() @ rows
            rows = site.back_through_state(site.back_through_operator(rows))
            rows, shift = extract_exponent(rows)
            beyond.append((rows, total + shift))
        carried, taken, found = start, torch.zeros_like(beyond[0][1]), []
        for site, basis, (rows, total) in zip(sites, self.lefts, reversed(beyond)):
            block, shift = extract_exponent(site.through_operator(site.through_state(carried)))
            taken, carried = taken + shift, basis.flatten(-3, -2).mH @ block
            found.append(ldexp(block @ rows.mT, (taken + total)[..., None, None]))
        return found

    def _split(self, blocks: Cores) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """For each site but the last: its left basis, and its block within that and outside it."""
        for core, block in zip(self.lefts[:-1], blocks):
            basis = core.flatten(-3, -2)
            within = basis.mH @ block
            yield core, within, (block - basis @ within).unflatten(-2, core.shape[-3:-1])

    def _last(self, blocks: Cores) -> Tensor:
        return blocks[-1].reshape(self.lefts[-1].shape)

    def wide(self, blocks: Cores) -> list[Tensor]:
        """The projection as a train of twice the ranks, which is linear in `blocks`."""
        changes = [outside for _, _, outside in self._split(blocks)]
        return derivative(self.lefts, [*changes, self._last(blocks)], self.rights)

    def changes(self, blocks: Cores, point: Cores) -> list[Tensor]:
        """How the left-orthonormal cores of the blocks `point` must change to add `blocks`."""
        found = [
            outside @ pseudoinverse(weights.detach()).unsqueeze(-3)
            for (_, _, outside), (_, weights, _) in zip(self._split(blocks), self._split(point))
        ]
        return [*found, self._last(blocks)]

    def narrow(self, blocks: Cores) -> list[Tensor]:
        """The train of `blocks` at its own ranks, with the gradient that `blocks` have."""
        cores = [*self.lefts[:-1], self._last(blocks).detach()]
        return [c + (move - move.detach()) for c, move in zip(cores, self.changes(blocks, blocks))]

    def from_changes(self, blocks: Cores) -> Train:
        """The adjoint of `project`: the sum of the trains that have one block each."""
        changes = [block.reshape(core.shape) for block, core in zip(blocks, self.lefts)]
        return Train(derivative(self.lefts, changes, self.rights))


def derivative(lefts: Cores, changes: Cores, rights: Cores) -> list[Tensor]:
    """The sum over the sites of the train with that site's change between `lefts` and `rights`."""
    cores = []
    for k, (left, change, right) in enumerate(zip(lefts, changes, rights)):
        rows = [[left, change], [right.new_zeros(*right.shape[:-1], left.shape[-1]), right]]
        ends = [row[1:] if k == len(lefts) - 1 else row for row in rows[: 2 if k else 1]]
        cores.append(torch.cat([torch.cat(row, -1) for row in ends], -3))
    return cores


def truncate_in_torch(
    truncate: Truncate, operator: OperatorCores, train: Train, goal: Truncation
) -> Train:
    """`truncate(operator, train, goal)` for `torch.func`, forward mode and traces.

    They follow tensors alone, so nothing is cut unless a cap demands it.
    """
    cores, bounds = train.plain(), product_ranks(operator, train.dims, train.ranks)
    if goal.allows(bounds):
        what = "forward mode and torch.func truncate nothing, and the rank reaches {}"
        cure = "Use torch.autograd.grad or backward"
        check_limit("rank_limit", max(bounds, default=1), what, cure)
        return Train(trim_ranks(exact_apply(operator, cores)))
    warn_accuracy(
        f"max_rank={goal.max_rank} leaves no room for every direction that the parameters can "
        "move in, so the gradient may be wrong, above all at a start that is constant or exactly "
        "zero. Raise max_rank, leave it out, or use torch.autograd.grad or backward."
    )
    with torch.no_grad():  # which leaves forward mode's tangents on
        values = [op if op is None else op.detach() for op in operator]
        result = truncate(values, Train([core.detach() for core in cores]), goal)
        size, space = gauge(result).exponent, TangentSpace(result)
    found = spread_scale(trim_ranks(space.narrow(space.project(train, -size, operator))), size)
    return result.with_form(found if goal.tol else pad_ranks(found, list(map(goal.cap, bounds))))
