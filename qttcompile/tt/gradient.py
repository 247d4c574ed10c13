"""Gradients through truncation.

Autograd passes a cotangent core by core, so it sees only the directions in which the result's cores
can move it: the tangent space. At a box kernel, a product matrix or a weight of zero, the exact
result can leave that space. So its derivative along one random direction of the parameters is
computed too. If the space holds that derivative it holds them all, and the ranks stay as they are.
Otherwise the bases are taken from the sum of the result and that derivative, whose tangent space
holds both (a space of matrices lies in the tangent space of any member of greatest rank).

Only matrix products are recorded, so no decomposition is ever differentiated.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ..backend.arrays import epsilon, from_numpy
from ..backend.decompose import pseudoinverse
from ..backend.tangents import Origin, first_order, mark_source, random_tangents
from ..backend.transforms import has_values, is_transforming
from ..common.errors import warn_accuracy
from ..common.settings import check_limit
from . import operators
from .algebra import difference, direct_sum, exact_apply, trim_ranks
from .apply.contraction import sites_of
from .apply.engines import truncated_apply, truncated_round
from .budget import Truncation
from .cores import (
    Cores,
    OperatorCores,
    pad_ranks,
    product_ranks,
    rank_bounds,
    ranks_of,
    spread_scale,
)
from .error import sweep_roundoff, worst
from .measure import inner, log_norm
from .scaling import balance, extract_exponent, gauge, ldexp
from .sweep import orthogonalize
from .train import Train

Truncate = Callable[[OperatorCores, Train, Truncation], Train]
_SLACK = 30  # times tol, since a dropped part's derivative can be far larger than the part
_FINER = 10  # the widened space must keep the result within a small part of tol


class _TangentSpace:
    """The left and the right orthonormal bases of a train."""

    def __init__(self, train: Train) -> None:
        first, last = range(1), range(len(train) - 1, len(train))
        lefts = orthogonalize(orthogonalize(gauge(train), first), last)
        self.lefts, self.rights = lefts.cores, orthogonalize(lefts, first).cores

    def project(self, operator: OperatorCores, cores: Cores, exponent: Tensor) -> list[Tensor]:
        """For each site, `2**exponent * operator @ cores` in the bases of all the other sites."""
        sites, start = sites_of(operator, cores), cores[0].new_ones(*cores[0].shape[:-3], 1, 1)
        beyond = [(start, exponent)]
        for site, basis in zip(sites[:0:-1], reversed(self.rights)):
            rows, total = beyond[-1]
            rows = basis.flatten(-3, -2).conj() @ rows
            rows = site.back_through_state(site.back_through_operator(rows))
            rows, shift = extract_exponent(rows)
            beyond.append((rows, total + shift))
        carried, taken, found = start, torch.zeros_like(exponent), []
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
        return _derivative(self.lefts, [*changes, self._last(blocks)], self.rights)

    def narrow(self, blocks: Cores, point: Cores) -> tuple[list[Tensor], list[Tensor]]:
        """At the train's own ranks: the cores of `point`, and the change that `blocks` make."""
        changes = [
            outside @ pseudoinverse(weights.detach()).unsqueeze(-3)
            for (_, _, outside), (_, weights, _) in zip(self._split(blocks), self._split(point))
        ]
        return [*self.lefts[:-1], self._last(point).detach()], [*changes, self._last(blocks)]


def _derivative(lefts: Cores, changes: Cores, rights: Cores) -> list[Tensor]:
    """The sum over the sites of the train with that site's change between `lefts` and `rights`."""
    cores = []
    for k, (left, change, right) in enumerate(zip(lefts, changes, rights)):
        rows = [[left, change], [right.new_zeros(*right.shape[:-1], left.shape[-1]), right]]
        ends = [row[1:] if k == len(lefts) - 1 else row for row in rows[: 2 if k else 1]]
        cores.append(torch.cat([torch.cat(row, -1) for row in ends], -3))
    return cores


def _exponent(train: Train) -> Tensor:
    """The power of two nearest to the norm, or 0 for a train of zeros."""
    exponent = from_numpy(np.nan_to_num(log_norm(train), neginf=0.0).round())
    return exponent.to(train.dtype.to_real()).to(train.device)


def _random_derivative(operator: OperatorCores, cores: Cores, tol: float) -> tuple[Cores, int]:
    """The change of `operator @ cores` along a random direction, at a norm near 1."""
    moving = [part for part in (*operator, *cores) if part is not None and part.requires_grad]
    found, count = random_tangents(moving)
    tangents = dict(zip(map(id, moving), found))

    def derivative(train: Cores) -> list[Tensor]:
        changes = [tangents.get(id(core), torch.zeros_like(core)) for core in train]
        if train is cores:
            return _derivative(train, changes, train)
        flat = operators.as_state(train)
        return operators.as_operator(_derivative(flat, operators.as_state(changes), flat), train)

    with torch.no_grad():
        terms = [(operator, derivative(cores))] if any(c.requires_grad for c in cores) else []
        if any(op is not None and op.requires_grad for op in operator):
            terms.append((derivative(operators.fill_idle(operator, cores)), list(cores)))
        total = direct_sum([truncated_apply(op, Train(c), Truncation(tol)) for op, c in terms])
        return balance(total.plain(), -_exponent(total)), count


def with_gradient(
    truncate: Truncate, operator: OperatorCores, train: Train, goal: Truncation
) -> Train:
    """`truncate(operator, train, goal)`, differentiable in the operator and the cores."""
    cores, bounds = train.plain(), product_ranks(operator, train.dims, train.ranks)
    like = cores[0]
    # Under a transform there is no graph to search, so nothing is cut unless a cap demands it.
    if is_transforming() and goal.allows(bounds):
        what = "forward mode and torch.func truncate nothing, and the rank reaches {}"
        cure = "Use torch.autograd.grad or backward"
        check_limit("rank_limit", max(bounds, default=1), what, cure)
        return Train(trim_ranks(exact_apply(operator, cores)))
    # Fixed ranks promise to read nothing from the device, and only on the CPU is reading free.
    blind = is_transforming() or (not goal.tol and not (like.is_cpu and has_values(like)))
    tol = goal.tol or 10 * sweep_roundoff(like.dtype, len(cores))
    gauged = gauge(Train(cores))
    unit, scale = gauged.cores, gauged.exponent
    with torch.no_grad():
        result = truncate(*_values(operator, cores), goal if blind else goal._replace(tol=tol))
        size = gauge(result).exponent if blind else _exponent(result)
        space = _TangentSpace(result)
    blocks = space.project(operator, unit, scale - size)
    found = None
    if not blind:
        change, count = _random_derivative(operator, unit, tol)
        with torch.no_grad():
            moves = space.project([None] * len(change), change, 0 * size)
            allowed = _SLACK * max(tol, worst(result.error.roundoff) * result.error.capped)
            regular = _miss(change, *space.narrow(moves, blocks)) <= allowed
        if not regular:
            with torch.no_grad():
                both = direct_sum([Train(balance(result.plain(), -size)), Train(change)])
                wider = _TangentSpace(truncated_round(both, Truncation(tol / _FINER)))
            dims = [core.shape[-2] for core in wider.lefts]
            ranks = rank_bounds(dims, [2 * rank for rank in ranks_of(wider.lefts)])
            if sum(bounds) <= sum(ranks) and goal.allows(bounds):
                found = balance(exact_apply(operator, unit), scale - size)
            elif goal.allows(ranks):
                blocks = wider.project(operator, unit, scale - size)
                _remember(blocks, wider.project([None] * len(change), change, 0 * size), count)
                found = wider.wide(first_order(blocks))
        if found is None:
            _remember(blocks, moves, count)
    if found is None:
        if blind or not regular:
            warn_accuracy(
                f"max_rank={goal.max_rank} leaves no room for every direction that the parameters "
                "can move in, so the gradient may be wrong, above all at a start that is constant "
                "or exactly zero. Raise max_rank, or leave it out."
            )
        point, changes = space.narrow(first_order(blocks), blocks)
        found = [core + (change - change.detach()) for core, change in zip(point, changes)]
    found = spread_scale(trim_ranks(found), size)
    return result.with_form(found if goal.tol else pad_ranks(found, list(map(goal.cap, bounds))))


def _values(operator: OperatorCores, cores: Cores) -> tuple[OperatorCores, Train]:
    """Both without their tangents, which `no_grad` leaves on."""
    plain = [op if op is None else op.detach() for op in operator]
    return plain, Train([core.detach() for core in cores])


def _miss(change: Cores, point: Cores, changes: Cores) -> float:
    """How much of `change` is lost when the cores `point` must express it by `changes`."""
    expressed = Train(_derivative(point, changes, point))
    missed = 2.0 ** worst(log_norm(difference(Train(change), expressed)))
    # A faint direction that moves fast magnifies the rounding error of its cotangent.
    largest = float(torch.stack([part.abs().max() for part in changes]).max())
    return float(missed + epsilon(expressed.dtype) * largest)


def _remember(blocks: Cores, moves: Cores, count: int) -> None:
    """Tell later truncations how `blocks` move, so that they need not look further back."""
    group = object()
    for block, move in zip(blocks, moves):
        mark_source(block, Origin(group, move, count))


LinearMap = Callable[[Cores], Cores]


class _Adjoint(torch.autograd.Function):
    """Gives known blocks, and sends their cotangents back to a source by a function."""

    @staticmethod
    def forward(ctx: Any, blocks: Cores, pull: LinearMap, *source: Tensor) -> tuple[Tensor, ...]:
        ctx.pull = pull
        ctx.save_for_backward(*source)
        return tuple(block.clone() for block in blocks)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, *cotangents: Tensor) -> tuple[Tensor | None, ...]:
        pulled = ctx.pull(cotangents)
        with torch.enable_grad():
            source = [core.detach().requires_grad_() for core in ctx.saved_tensors]
            overlap = inner(Train(pulled), Train(source).to(pulled[0].dtype)).real
        return None, None, *torch.autograd.grad(overlap, source)


def with_adjoint_gradient(
    result: Cores, source: Cores, forward: LinearMap, adjoint: LinearMap, tol: float
) -> Cores:
    """`result`, as a train that changes by `forward` of any change in `source`.

    The two maps are called without autograd. The ranks are twice those of the result and its
    derivative together.
    """
    idle, size = [None] * len(result), _exponent(Train(result))
    change, count = _random_derivative(idle, gauge(Train(source)).cores, tol)
    with torch.no_grad():
        moved = [core.to(result[0].dtype) for core in forward(change)]
        moved = list(balance(moved, -_exponent(Train(moved))))
        unit = list(balance(result, -size))
        both = direct_sum([Train(unit), Train(moved)])
        space = _TangentSpace(truncated_round(both, Truncation(tol / _FINER)))
        point, moves = (space.project(idle, train, 0 * size) for train in (unit, moved))

    def pull(cotangents: Cores) -> Cores:
        changes = [block.reshape(core.shape) for block, core in zip(cotangents, space.lefts)]
        return list(balance(adjoint(_derivative(space.lefts, changes, space.rights)), -size))

    blocks = _Adjoint.apply(point, pull, *source)  # type: ignore[no-untyped-call]
    _remember(blocks, moves, count)
    return spread_scale(trim_ranks(space.wide(blocks)), size)
