"""Tensors that hide their values: in forward mode, within `torch.func`, and in traces."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor
from torch._C import _functorch
from torch._functorch import pyfunctorch
from torch._subclasses.fake_tensor import is_fake
from torch.autograd import forward_ad

from ..common.errors import InputError

in_torch_func = torch._C._are_functorch_transforms_active


def is_transforming() -> bool:
    """Whether forward mode or one of `torch.func`'s transforms is under way."""
    return forward_ad._current_level >= 0 or in_torch_func()


def derivative_depth() -> int:
    """How many of `torch.func`'s derivatives are under way, one within another."""
    stack = _functorch.get_interpreter_stack() or []
    return sum(each.key() != _functorch.TransformType.Vmap for each in stack)


def outside_transforms() -> AbstractContextManager[Any]:
    """For work on values that were computed before `torch.func`'s transforms began."""
    return pyfunctorch.temporarily_clear_interpreter_stack() if in_torch_func() else nullcontext()


def _layers(tensor: Tensor) -> Iterator[Tensor]:
    """`tensor`, and what each of the nested transforms has wrapped."""
    yield tensor
    while _functorch.is_functorch_wrapped_tensor(tensor):
        yield (tensor := _functorch.get_unwrapped(tensor))


def is_mapped(tensor: Tensor) -> bool:
    """Whether `torch.vmap` has made `tensor` stand for several, so that it has no one value."""
    return in_torch_func() and any(map(_functorch.is_batchedtensor, _layers(tensor)))


def has_values(tensor: Tensor) -> bool:
    """False on the meta device, and for the fake tensors with which `torch.export` traces."""
    return not (tensor.is_meta or (type(tensor) is not Tensor and is_fake(tensor)))


def is_readable(tensor: Tensor) -> bool:
    """Whether `tensor` has one set of values, which can be read without waiting for a device."""
    return tensor.is_cpu and has_values(tensor) and not is_mapped(tensor)


def is_transformed(tensor: Tensor) -> bool:
    """Whether a transform would lose something if only the values of `tensor` were used."""
    if not is_transforming():
        return False
    if is_mapped(tensor) or forward_ad.unpack_dual(tensor).tangent is not None:
        return True
    if not in_torch_func():
        return False
    if tensor.requires_grad and torch.is_grad_enabled():
        return True
    # Only the innermost transform shows its tangents, so step out of it to see the next one's.
    innermost = pyfunctorch.retrieve_current_functorch_interpreter()
    if _functorch.maybe_get_level(tensor) == innermost.level():
        tensor = _functorch.get_unwrapped(tensor)
    with innermost.lower():
        return is_transformed(tensor) or (tensor.requires_grad and torch.is_grad_enabled())


def is_finite(tensor: Tensor) -> bool:
    """Whether `tensor` has no NaN and no inf, in any of the calls that `torch.vmap` makes."""
    if not has_values(tensor):
        return True
    *_, found = _layers(torch.isfinite(tensor).all())
    return bool(found.all() if found.ndim else found)


def unwrap_values(tensor: Tensor) -> NDArray[Any]:
    """The values of a tensor that `torch.func` has wrapped."""
    if not has_values(tensor):
        raise InputError(
            "this call reads the values of its input, which a trace and the meta device lack. "
            "Compile the program beforehand, and pass tol=0 and a max_rank, which fix the ranks."
        )
    if is_mapped(tensor):
        raise InputError(
            "this call reads the values of its input, which torch.vmap hides. Pass a batch "
            "instead: a dense array with a leading dimension, or State.stack(states)."
        )
    *_, plain = _layers(tensor)
    with torch._C._DisableFuncTorch():
        return plain.numpy(force=True)
