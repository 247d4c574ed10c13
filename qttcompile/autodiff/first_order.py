"""A warning for second derivatives, where only first ones are kept."""

from typing import Any

import torch
from torch import Tensor

from ..backend.transforms import derivative_depth, is_transforming
from ..common.errors import warn_accuracy


class _Alarm(torch.autograd.Function):
    """Zero, which warns when it is differentiated."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, message: str) -> Tensor:
        ctx.message = message
        return torch.zeros_like(tensor)

    @staticmethod
    def backward(ctx: Any, slope: Tensor) -> tuple[Tensor, None]:
        warn_accuracy(ctx.message)
        return torch.zeros_like(slope), None


class _FirstOrder(torch.autograd.Function):
    """The identity, whose derivative holds an alarm. What is linear in cotangents passes it by."""

    @staticmethod
    def forward(ctx: Any, tensor: Tensor, message: str) -> Tensor:
        ctx.message, ctx.tensor = message, tensor
        ctx.set_materialize_grads(False)
        return tensor.view_as(tensor)

    @staticmethod
    def backward(ctx: Any, slope: Tensor | None) -> tuple[Tensor | None, None]:
        if slope is not None and torch.is_grad_enabled():
            slope = slope + _Alarm.apply(ctx.tensor, ctx.message)  # type: ignore[no-untyped-call]
        return slope, None


def first_order(tensor: Tensor, where: str, cure: str) -> Tensor:
    """`tensor`, with a warning if a derivative in it is differentiated again."""
    message = f"a second derivative {where} may be wrong, since only first ones are kept. {cure}."
    if derivative_depth() > 1:
        warn_accuracy(message)
    found: Tensor = tensor if is_transforming() else _FirstOrder.apply(tensor, message)  # type: ignore[no-untyped-call]
    return found
