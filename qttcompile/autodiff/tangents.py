"""A tangent space that holds every way in which the parameters can move a train.

At a box kernel, a product matrix or a weight of zero, the train's own tangent space is too small.
So its derivative along one random direction of the parameters is pushed through the operations
that made it. If the space holds that derivative, it holds them all. Otherwise that of their sum
does, since a space of matrices lies in the tangent space of any member of greatest rank.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from ..backend.arrays import epsilon, from_numpy, to_device
from ..tt.algebra import difference, direct_sum
from ..tt.apply.product import round_train
from ..tt.budget import Truncation
from ..tt.cores import Cores, spread_scale
from ..tt.error import worst
from ..tt.measure import log_norm
from ..tt.scaling import balance
from ..tt.tangent_space import TangentSpace, derivative
from ..tt.train import Train
from .cotangents import fit, rounded_sum
from .nodes import Node, Tangent

_SLACK = 30  # times tol, since a dropped part's derivative can be far larger than the part
_FINER = 10  # the widened space must keep the train within a small part of tol
_directions = WeakIdKeyDictionary()  # type: ignore[no-untyped-call]
_seeds = itertools.count()


def direction(tensor: Tensor) -> Tensor:
    """How `tensor` moves: at random, by about its own size, and the same way at every use."""
    if (found := _directions.get(tensor)) is None:
        real, imaginary = np.random.default_rng(next(_seeds)).normal(size=(2, *tensor.shape))
        values = from_numpy(real + 1j * imaginary if tensor.is_complex() else real)
        size = float(tensor.detach().abs().max()) or 1.0
        found = _directions[tensor] = to_device(values * size, tensor.dtype, tensor.device)
    moved: Tensor = found
    return moved


def moved_cores(cores: Cores, legs: int = 1) -> list[Tensor]:
    """How a train changes if each core that needs a gradient moves. A core's `legs` become one."""
    moves = [direction(core) if core.requires_grad else torch.zeros_like(core) for core in cores]
    cores, moves = ([part.flatten(-1 - legs, -2) for part in each] for each in (cores, moves))
    return derivative(cores, moves, cores)


def _tangent(root: Node) -> Tangent | None:
    """None if a backward pass has freed all that it came from."""
    waiting = [root]
    while waiting:
        node = waiting[-1]
        if due := [p for p in node.parents if p and p.edges and not p.tangent]:
            waiting += due
        elif waiting.pop().edges and not node.tangent:
            node.tangent = _pushed(node)
    return root.tangent


def _pushed(node: Node) -> Tangent:
    like, parts = node.value, []
    assert like is not None
    for (given, _, push, _), parent in zip(node.edges, node.parents):
        assert push is not None
        if isinstance(given, Tensor):
            moved, sources = push(direction(given), node.goal), frozenset([id(given)])
        elif parent and (earlier := parent.tangent):
            moved, sources = push(fit(earlier.train, given, node.goal), node.goal), earlier.sources
        else:
            continue
        parts.append(Tangent(fit(node.check(moved), like, node.goal), sources))
    if not parts:
        return Tangent(like, frozenset())
    trains, sources = [parts[0].train], parts[0].sources
    for part in parts[1:]:
        # Independent directions may have any size, so each gets the same effect whatever its units.
        if sources.isdisjoint(part.sources):
            shares = math.log2(max(len(part.sources), 1) / max(len(sources), 1)) / 2
            bits = np.max([log_norm(train) for train in trains], 0) - log_norm(part.train) + shares
            part = part._replace(train=_shifted(part.train, bits))
        trains, sources = [*trains, part.train], sources | part.sources
    total = rounded_sum(trains, node.goal) if trains[1:] else round_train(trains[0], node.goal)
    return Tangent(node.check(total), sources)


def _exponent(bits: np.ndarray, like: Train) -> Tensor:
    """Whole numbers of bits, and none for a train of zeros."""
    whole = from_numpy(np.nan_to_num(bits, nan=0.0, posinf=0.0, neginf=0.0).round())
    return to_device(whole, like.dtype.to_real(), like.device)


def _shifted(train: Train, bits: np.ndarray) -> Train:
    return Train(balance(train.plain(), _exponent(bits, train)))


class Frame:
    """For a node's train: such a space, and the train's `blocks` in it, at a norm near 1."""

    @torch.no_grad()
    def __init__(self, node: Node) -> None:
        assert node.value is not None
        with np.errstate(invalid="ignore"):
            value, tangent, tol = node.value, _tangent(node), node.goal.tol
        self.size = _exponent(log_norm(value), value)
        unit, change = (_shifted(t, -log_norm(t)) for t in (value, (tangent or [value])[0]))
        self._take(TangentSpace(unit), unit, change)
        self.is_narrow = self._miss(change) <= _SLACK * tol
        if not self.is_narrow:
            both = round_train(direct_sum([unit, change]), Truncation(tol / _FINER))
            self._take(TangentSpace(both), unit, change)

    def _take(self, space: TangentSpace, unit: Train, change: Train) -> None:
        self.space, self.blocks, self.moves = space, space.project(unit), space.project(change)

    def _miss(self, change: Train) -> float:
        """How much of `change` is lost if the train's own cores must express it."""
        point, moves = self.space.narrow(self.blocks), self.space.changes(self.moves, self.blocks)
        missed = 2.0 ** worst(log_norm(difference(change, Train(derivative(point, moves, point)))))
        # A faint direction that moves fast magnifies the rounding error of its cotangent.
        largest = float(torch.stack([move.abs().max() for move in moves]).max())
        return float(missed + epsilon(change.dtype) * largest)

    def cores(self, blocks: Sequence[Tensor]) -> list[Tensor]:
        """The train's cores, as a function of its blocks."""
        space = self.space
        found = spread_scale(
            space.narrow(blocks) if self.is_narrow else space.wide(blocks), self.size
        )
        # If they come back as a new state's cores, they can move in no more ways than these.
        with torch.no_grad():
            if self.is_narrow:
                moves = space.changes(self.moves, self.blocks)
            else:
                moves = list(map(torch.sub, space.wide(self.moves), space.wide(_zeros(self.moves))))
            _directions.update(zip(found, spread_scale(moves, self.size)))
        return found

    def cotangent(self, gradients: Sequence[Tensor]) -> Train:
        """The train's, from those of its blocks."""
        return Train(balance(self.space.from_changes(gradients).cores, -self.size))


def _zeros(tensors: Sequence[Tensor]) -> list[Tensor]:
    return list(map(torch.zeros_like, tensors))
