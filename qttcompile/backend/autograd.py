"""What gradients need of autograd, and torch has no public name for."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch._C import _functorch

_GIVEN = "qttcompile.given"  # in the metadata of autograd's nodes
_CPU = torch.device("cpu")
# Torch 2.4 cannot be asked, so there nothing is freed until the graph is.
keeps_graph = getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: True)


class Placeholder(Tensor):
    """A number that has no data. A subclass says in `__torch_dispatch__` what operations do."""

    __torch_function__ = torch._C._disabled_torch_function_impl  # type: ignore[assignment]

    @staticmethod
    def __new__(cls: Any, *arguments: Any) -> Any:
        return Tensor._make_wrapper_subclass(cls, (), dtype=torch.float64, device=_CPU)


def unmapped(gradient: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]] | None:
    """If a backward pass is vectorized: its gradients in a stack, and what maps such a stack again.

    `is_grads_batched` has a vmap of its own, which is older than `torch.vmap`.
    """
    if _functorch.is_batchedtensor(gradient):
        level, dim = _functorch.maybe_get_level(gradient), _functorch.maybe_get_bdim(gradient)
        rows = _functorch.get_unwrapped(gradient).movedim(dim, 0)
        return rows, lambda stack: _functorch._add_batch_dim(stack, 0, level)
    if _functorch.is_legacy_batchedtensor(gradient):
        torch._C._vmapmode_increment_nesting()
        level = torch._C._vmapmode_decrement_nesting()
        rows = torch._remove_batch_dim(gradient, level, 1, 0)
        return rows, lambda stack: torch._add_batch_dim(stack, 0, level)
    return None


def mark_given(tensor: Tensor) -> None:
    """Note that a user has passed `tensor`, and so may ask for the gradient in it."""
    if tensor.grad_fn is not None:
        notes: Any = tensor.grad_fn.metadata
        notes.setdefault(_GIVEN, set()).add(tensor.output_nr)


def is_given(function: Any, output: int) -> bool:
    """Whether this output of one of autograd's nodes has been marked."""
    return output in function.metadata.get(_GIVEN, ())


def version(tensor: Tensor) -> int:
    """A count that rises whenever `tensor` is changed in place, except through `.data`."""
    return 0 if tensor.is_inference() else tensor._version


def viewed_leaf(tensor: Tensor) -> Tensor | None:
    """The parameter that `tensor` is a view of, if any."""
    base = tensor._base
    return base if base is not None and base.is_leaf and base.requires_grad else None
