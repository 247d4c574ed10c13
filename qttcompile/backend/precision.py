"""Keeps torch's reduced precision out of computations whose error we answer for."""

import functools
import threading
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import numpy as np
import torch
import torch.utils._pytree as pytree
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")

_AUTOCAST = [d for d in ("cpu", "cuda", "mps", "xpu") if torch.amp.is_autocast_available(d)]
_EXPLAINS = torch.__version__ >= "2.7"  # when a graph break began to take a message
# Since torch 2.9 each back end has a switch of its own, and using one makes the old getter raise.
_SWITCHES: list[Any] = [
    backend.matmul
    for backend in (torch.backends.cuda, torch.backends.mkldnn)
    if hasattr(torch.backends, "fp32_precision")
]


def _is_reduced() -> bool:
    """Whether float32 products may be made in TF32 or bfloat16."""
    for switch in _SWITCHES:
        if switch.fp32_precision not in ("none", "ieee"):
            return True
    return not _SWITCHES and torch.get_float32_matmul_precision() != "highest"


class _FullProducts:
    """The setting is the whole process's, so this counts its users, who may nest and overlap."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    def __enter__(self, *ignored: object) -> None:
        with self.lock:
            self.users += 1
            if self.users > 1:
                return
            self.each = [switch.fp32_precision for switch in _SWITCHES]
            try:
                self.overall = torch.get_float32_matmul_precision()
            except RuntimeError:
                self.overall = "highest"
            if self.overall != "highest":
                torch.set_float32_matmul_precision("highest")
            for switch in _SWITCHES:
                switch.fp32_precision = "ieee"

    def __exit__(self, *ignored: object) -> None:
        with self.lock:
            if self.users == 1:
                if self.overall != "highest":
                    torch.set_float32_matmul_precision(self.overall)
                for switch, before in zip(_SWITCHES, self.each):
                    switch.fp32_precision = "none"  # it may only have inherited its value
                    if switch.fp32_precision != before:
                        switch.fp32_precision = before
            self.users -= 1


_full_products = _FullProducts()


def _guard_backward(results: Any, start: int) -> None:
    """Give full precision to the products that autograd has recorded since its node `start`."""
    # A recorded state has a token in the graph, and no cores there until they are read.
    leaves = pytree.tree_leaves(results, lambda x: getattr(x, "_token_", None) is not None)
    waiting = [getattr(getattr(leaf, "_token_", leaf), "grad_fn", None) for leaf in leaves]
    seen = set()
    while waiting:
        if (node := waiting.pop()) is None or node in seen or node._sequence_nr() < start:
            continue
        seen.add(node)
        waiting += [earlier for earlier, _ in node.next_functions]
        if node.name().startswith(("Mm", "Bmm", "Mv")):
            node.register_prehook(_full_products.__enter__)
            node.register_hook(_full_products.__exit__)


def _uncompiled(function: Callable[..., Any]) -> Any:
    """`function` for `torch.compile` to call as it is. With `fullgraph` this is the error."""
    if _EXPLAINS:
        torch._dynamo.graph_break(
            msg="qttcompile's calls cannot be traced. Compile without fullgraph=True."
        )
    return torch.compiler.disable(function)


def full_precision(function: Callable[P, T]) -> Callable[P, T]:
    """`function` and its gradient without TF32, and the function without `torch.autocast`.

    Terms that underflow are negligible here, whatever `np.seterr` says of them.
    """

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        if torch.compiler.is_dynamo_compiling():  # it cannot follow NumPy or the extension
            result: T = _uncompiled(run)(*args, **kwargs)
            return result
        for device in _AUTOCAST:
            if torch.is_autocast_enabled(device):
                with torch.autocast(device, enabled=False):
                    return run(*args, **kwargs)
        if np.geterr()["under"] != "ignore":
            with np.errstate(under="ignore"):
                return run(*args, **kwargs)
        if not (_is_reduced() or _full_products.users):
            return function(*args, **kwargs)
        start = torch._C._autograd._get_sequence_nr()
        with _full_products:
            result = function(*args, **kwargs)
        if torch._C._autograd._get_sequence_nr() > start:
            _guard_backward(args[0] if result is None else result, start)  # None: an assignment
        return result

    return run


def has_float64(device: torch.device) -> bool:
    """Whether tensors on `device` can be in double precision."""
    return device.type != "mps"


def widest(device: torch.device, is_complex: bool = False) -> torch.dtype:
    """The most precise dtype that `device` has."""
    dtype = torch.float64 if has_float64(device) else torch.float32
    return dtype.to_complex() if is_complex else dtype


def probe_conversion(convert: Callable[[Tensor], Tensor], like: Tensor) -> Tensor:
    """What `convert` makes of an empty tensor like `like`, but real, and narrowed if it must be."""
    numeric = like.is_floating_point() or like.is_complex()
    try:
        return convert(like.new_empty(0, dtype=like.dtype.to_real() if numeric else like.dtype))
    except TypeError:  # how a device refuses float64; any other cause will raise again
        return convert(like.new_empty(0, dtype=torch.float32))
