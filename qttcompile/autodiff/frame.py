"""A tangent space that holds every way in which the parameters can move a train.

At a box kernel, a product matrix or a weight of zero, the train's own tangent space is too small.
So its derivative along one random direction of the parameters is pushed through the operations
that made it. If the space holds that derivative, it holds them all. Otherwise that of their sum
does, since a space of matrices lies in the tangent space of any member of greatest rank.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import epsilon, from_numpy, to_device
from ..tt.algebra import difference, direct_sum
from ..tt.apply.product import round_train
from ..tt.budget import Truncation
from ..tt.cores import spread_scale
from ..tt.error import worst
from ..tt.measure import log_norm, log_peaks
from ..tt.scaling import balance
from ..tt.tangent_space import TangentSpace, derivative
from ..tt.train import Train
from .cotangents import fit, rounded_sum
from .directions import directions
from .nodes import Node, Tangent

_SLACK = 30  # times tol, since a dropped part's derivative can be far larger than the part
_FINER = 10  # the widened space must keep the train within a small part of tol
_FAR = 60  # bits between a train and its change, beyond which single precision could overflow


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
        moves = directions(given) if isinstance(given, Tensor) else []
        if isinstance(given, Train) and parent and (earlier := parent.tangent):
            moves = [Tangent(fit(earlier.change, given, node.goal), earlier.sources)]
        for change, sources in moves:
            moved = node.check(push(change, node.goal))
            parts.append(Tangent(fit(moved, like, node.goal), sources))
    if not parts:
        return Tangent(like, frozenset())
    trains, sources = [parts[0].change], parts[0].sources
    for change, own in parts[1:]:
        # Independent directions may have any size, so each gets the same effect whatever its units.
        if sources.isdisjoint(own):
            shares = math.log2(max(len(own), 1) / max(len(sources), 1)) / 2
            largest = np.max([log_norm(train) for train in trains], 0)
            change = _shifted(change, largest - log_norm(change) + shares)
        trains, sources = [*trains, change], sources | own
    total = rounded_sum(trains, node.goal) if trains[1:] else round_train(trains[0], node.goal)
    return Tangent(node.check(total), sources)


def _exponent(bits: np.ndarray, like: Train) -> Tensor:
    """Whole numbers of bits, and none for a train of zeros."""
    whole = from_numpy(np.nan_to_num(bits, nan=0.0, posinf=0.0, neginf=0.0).round())
    return to_device(whole, like.dtype.to_real(), like.device)


def _shifted(train: Train, bits: np.ndarray) -> Train:
    return Train(balance(train.plain(), _exponent(bits, train)))


class Frame:
    """Such a space for a node's train, and the train's `blocks` in it, at a norm near 1."""

    @torch.no_grad()
    def __init__(self, node: Node) -> None:
        assert node.value is not None
        value, tol = node.value, node.goal.tol
        with np.errstate(invalid="ignore"):  # the logarithms of two zeros are compared
            tangent = _tangent(node) or Tangent(value, frozenset())
        self.size, speed = (_exponent(log_norm(t), value) for t in (value, tangent.change))
        unit = Train(balance(value.plain(), -self.size))
        change = Train(balance(tangent.change.plain(), -speed))
        self.space = TangentSpace(unit)
        self.blocks, moves = self.space.project(unit), self.space.project(change)
        self.is_narrow = self._miss(change, moves) <= _SLACK * tol
        if not self.is_narrow:
            both = round_train(direct_sum([unit, change]), Truncation(tol / _FINER))
            self.space = TangentSpace(both)
            self.blocks, moves = self.space.project(unit), self.space.project(change)
        # How the blocks move, in case the cores are made into a state again.
        ratio = (speed - self.size).clamp(-_FAR, _FAR).exp2()[..., None, None]
        self.moves, self.sources = [move * ratio for move in moves], tangent.sources

    def _miss(self, change: Train, moves: Sequence[Tensor]) -> float:
        """How much of `change` is lost if the train's own cores must express it."""
        point, steps = self.space.narrow(self.blocks), self.space.changes(moves, self.blocks)
        missed = 2.0 ** worst(log_norm(difference(change, Train(derivative(point, steps, point)))))
        # A faint direction that moves fast magnifies the rounding error of its cotangent.
        largest = float(torch.stack([step.abs().max() for step in steps]).max())
        return float(missed + epsilon(change.dtype) * largest)

    def cores(self, blocks: Sequence[Tensor]) -> list[Tensor]:
        """The train's cores, as a function of its blocks."""
        found = self.space.narrow(blocks) if self.is_narrow else self.space.wide(blocks)
        return spread_scale(found, self.size)

    def projection(self, train: Train) -> Train:
        """The part of a cotangent that counts, which is spread as the train's changes are."""
        exponent = _exponent(log_norm(train) - log_peaks(train).reshape(train.batch), train)
        return Train(balance(self.space.wide(self.space.project(train, -exponent)), exponent))

    def cotangent(self, gradients: Sequence[Tensor]) -> Train:
        """The train's, from those of its blocks."""
        return Train(balance(self.space.from_changes(gradients).cores, -self.size))
