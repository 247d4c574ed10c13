"""A warning for second derivatives, where only first ones are kept."""

from typing import Any

import torch
from torch import Tensor

from ..backend.transforms import derivative_depth, is_transforming
from ..common.errors import warn_accuracy


class _Alarm(torch.autograd.Function):
    """Zero, which warns when it is differentiated."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, where: str) -> Tensor:
        ctx.where = where
        return torch.zeros_like(tensor)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None]:
        warn_first_order(ctx.where)
        return torch.zeros_like(slope), None


class _FirstOrder(torch.autograd.Function):
    """The identity, whose derivative holds an alarm. What is linear in cotangents passes it by."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, where: str) -> Tensor:
        ctx.where, ctx.tensor = where, tensor
        ctx.set_materialize_grads(False)
        return tensor.view_as(tensor)

    @staticmethod
    def backward(ctx: Any, slope: Tensor | None) -> tuple[Tensor | None, None]:
        if slope is not None and torch.is_grad_enabled():
            slope = slope + _Alarm.apply(ctx.tensor, ctx.where)  # type: ignore[no-untyped-call]
        return slope, None


def warn_first_order(where: str) -> None:
    """Say that a second derivative is incomplete."""
    warn_accuracy(
        f"a second derivative {where} may be wrong, since only first ones are kept. "
        "Use finite differences of the gradient."
    )


def first_order(tensor: Tensor, where: str) -> Tensor:
    """`tensor`, with a warning if a derivative in it is differentiated again."""
    if derivative_depth() > 1:
        warn_first_order(where)
    found: Tensor = tensor if is_transforming() else _FirstOrder.apply(tensor, where)  # type: ignore[no-untyped-call]
    return found
