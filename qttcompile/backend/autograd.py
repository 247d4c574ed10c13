"""What gradients need of autograd, and torch has no public name for."""

from typing import Any

import torch
from torch import Tensor

# Before torch 2.5 it cannot be asked, so nothing is freed until the graph is.
keeps_graph = getattr(torch._C._autograd, "_get_current_graph_task_keep_graph", lambda: True)


class Placeholder(Tensor):
    """A number that has no data. A subclass says in `__torch_dispatch__` what operations do."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls: Any, *arguments: Any) -> Any:
        return Tensor._make_wrapper_subclass(cls, (), dtype=torch.float64, device="cpu")


def version(tensor: Tensor) -> int:
    """A count that rises whenever `tensor` is changed in place, except through `.data`."""
    return 0 if tensor.is_inference() else tensor._version


def viewed_leaf(tensor: Tensor) -> Tensor | None:
    """The parameter that `tensor` is a view of, if any."""
    base = tensor._base
    return base if base is not None and base.is_leaf and base.requires_grad else None
