"""How tensors change along one random direction of whatever they were computed from.

Autograd's graph is followed back to its sources: the tensors that came from the user, and the
results of earlier truncations, which remember their own derivative along that direction.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from ..common.errors import warn_accuracy
from .arrays import from_numpy
from .transforms import is_transforming

_KEY = "qttcompile"  # in the metadata of autograd's nodes


class Origin(NamedTuple):
    """What is known of a source. The sources of one `group` move together."""

    group: object = None
    tangent: Tensor | None = None  # None if it can move in any direction
    weight: int = 1  # how many of the user's tensors it depends on


def mark_source(tensor: Tensor, origin: Origin | None = None) -> None:
    """Stop later searches at `tensor`."""
    if tensor.grad_fn is not None:
        notes = cast(dict[Any, Origin], tensor.grad_fn.metadata)
        notes.setdefault((_KEY, tensor.output_nr), origin or Origin())


def _sources(tensors: Sequence[Tensor]) -> dict[GradientEdge, Origin]:
    waiting = [get_gradient_edge(tensor)[:2] for tensor in tensors]
    seen, found = set(waiting), {}
    while waiting:
        node, number = waiting.pop()
        origin = cast(dict[Any, Origin], node.metadata).get((_KEY, number))
        if origin or not node.next_functions:
            found[GradientEdge(node, number)] = origin or Origin()
            continue
        for earlier, output in node.next_functions:
            if earlier is not None and (earlier, output) not in seen:
                seen.add((earlier, output))
                waiting.append((earlier, output))
    return found


def random_tangents(tensors: Sequence[Tensor]) -> tuple[list[Tensor], int]:
    """The derivatives of `tensors`, which are of order 1, and the count for their `Origin`."""
    generator = np.random.default_rng(0)

    def random(like: Tensor) -> Tensor:
        real, imaginary = generator.standard_normal((2, *like.shape))
        values = from_numpy(real + 1j * imaginary if like.is_complex() else real)
        return values.to(like.dtype).to(like.device)

    try:
        return _push_forward(tensors, random)
    except RuntimeError:
        # The graph has been freed, or cannot be differentiated twice. Letting every entry move
        # covers all true directions, at the price of higher ranks.
        return list(map(random, tensors)), len(tensors)


def _push_forward(
    tensors: Sequence[Tensor], random: Callable[[Tensor], Tensor]
) -> tuple[list[Tensor], int]:
    """Forward derivatives from two backward passes: the first is linear in its cotangents."""
    sources = _sources(tensors)
    cotangents = [random(tensor).requires_grad_() for tensor in tensors]
    # A source may itself depend on another, and the pass must not run through all that history.
    stops = [
        edge.node.register_prehook(lambda grads: (None,) * len(grads))
        for edge in sources
        if edge.node.next_functions
    ]
    try:
        slopes = torch.autograd.grad(
            tensors, list(sources), cotangents, create_graph=True, allow_unused=True
        )
    finally:
        for stop in stops:
            stop.remove()
    groups: dict[object, list[tuple[Tensor, Tensor]]] = defaultdict(list)
    counts = {}
    for (edge, origin), slope in zip(sources.items(), slopes):
        if slope is not None and slope.requires_grad:
            tangent = random(slope) if origin.tangent is None else origin.tangent
            groups[origin.group or edge].append((slope, tangent))
            counts[origin.group or edge] = origin.weight
    outputs, directions = [], []
    for key, pairs in groups.items():
        # Each of the user's tensors gets the same effect, whatever its units.
        effect = torch.stack([(slope.detach() * tangent).abs().max() for slope, tangent in pairs])
        scale = math.sqrt(counts[key]) / (float(effect.max()) or 1.0)
        outputs += [slope for slope, _ in pairs]
        directions += [tangent * scale for _, tangent in pairs]
    found = torch.autograd.grad(outputs, cotangents, directions, materialize_grads=True)
    return list(found), sum(counts.values())


class _Alarm(torch.autograd.Function):
    """Zero, which warns when it is differentiated."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        return torch.zeros_like(tensor)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> Tensor:
        warn_accuracy(
            "a truncation keeps only the directions that first derivatives need, so this second "
            "derivative may be wrong. Pass tol=0 and no max_rank, or use torch.func.hessian."
        )
        return torch.zeros_like(slope)


class _FirstOrder(torch.autograd.Function):
    """The identity, whose derivative holds an alarm. What is linear in cotangents passes it by."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor) -> Tensor:
        ctx.save_for_backward(tensor)
        return tensor.view_as(tensor)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> Tensor:
        if not torch.is_grad_enabled():
            return slope
        alarm: Tensor = _Alarm.apply(*ctx.saved_tensors)  # type: ignore[no-untyped-call]
        return slope + alarm


def first_order(tensors: Sequence[Tensor]) -> Sequence[Tensor]:
    """`tensors`, with a warning for second derivatives. The last must depend on every source."""
    if is_transforming():
        return tensors
    return [*tensors[:-1], _FirstOrder.apply(tensors[-1])]  # type: ignore[no-untyped-call]
