"""How a tensor changes along one random direction of each of the parameters behind it.

Only reading a truncated train's cores needs this, and only torch's own operations are looked at:
the search stops at the first recorded one.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..backend.arrays import from_numpy, to_device
from ..backend.autograd import is_given
from .nodes import Node, Tangent

_KEY = "qttcompile.direction"  # in the metadata of autograd's nodes
_numbers = itertools.count()


def directions(tensor: Tensor) -> list[Tangent]:
    """One change for each source."""
    try:
        return list(_pushed_forward(tensor))
    except RuntimeError:
        # The graph has been freed, or cannot be differentiated twice. Letting every entry move
        # covers all true directions, at the price of higher ranks.
        return [_random(tensor, tensor)]


def _random(like: Tensor, value: Tensor | None) -> Tangent:
    """A new source's direction, of about the size of its `value`."""
    real, imaginary = np.random.default_rng(number := next(_numbers)).normal(size=(2, *like.shape))
    change = from_numpy(real + 1j * imaginary if like.is_complex() else real)
    size = 1.0 if value is None else float(value.detach().abs().max()) or 1.0
    return Tangent(to_device(change * size, like.dtype, like.device), frozenset([number]))


def _recorded(function: Any) -> Node | None:
    node = getattr(function, "node", None)
    return node if isinstance(node, Node) else None


def _sources(tensor: Tensor) -> tuple[list[GradientEdge], list[Node]]:
    """The leaves, recorded results and users' tensors behind it, and the nodes of those results."""
    waiting: list[Any] = [get_gradient_edge(tensor)[:2]]
    seen, ends, given = set(waiting), [], []
    while waiting:
        function, _ = edge = waiting.pop()
        if _recorded(function) or not function.next_functions:
            ends.append(edge)
            continue
        given += [edge] * is_given(*edge)
        earlier = dict.fromkeys(e for e in function.next_functions if e[0] and e not in seen)
        seen.update(earlier)
        waiting += earlier
    nodes = [node for function, _ in ends if (node := _recorded(function))]
    # If cores that were read could move freely, a loop would double their ranks at each step.
    given = [] if any(node.tangent for node in nodes) else given
    return [GradientEdge(*edge) for edge in (*ends, *given)], nodes


def _pushed_forward(tensor: Tensor) -> Iterator[Tangent]:
    """Forward derivatives from two backward passes, since the first is linear in its cotangent."""
    (sources, nodes), cotangent = _sources(tensor), torch.zeros_like(tensor, requires_grad=True)
    for node in nodes:  # one source may lie behind another, and the pass must not go there
        node.paused = True
    try:
        slopes = torch.autograd.grad(tensor, sources, cotangent, create_graph=True)
    finally:
        for node in nodes:
            node.paused = False
    for source, slope in zip(sources, slopes):
        notes: Any = source.node.metadata
        own = (recorded := _recorded(source.node)) and recorded.tangent
        if not own and (own := notes.get(key := (_KEY, source.output_nr))) is None:
            own = notes[key] = _random(slope, getattr(source.node, "variable", None))
        (change,) = torch.autograd.grad(slope, cotangent, own.change, retain_graph=True)
        yield Tangent(change, own.sources)
