"""Which engine may run: the compiled one takes plain CPU tensors, and torch takes all others."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.autograd import forward_ad

from ..common.errors import warn_accuracy
from ..common.settings import settings
from . import native

NUMPY_DTYPES: dict[torch.dtype, np.dtype[Any]] = {
    torch.float32: np.dtype("float32"),
    torch.float64: np.dtype("float64"),
    torch.complex64: np.dtype("complex64"),
    torch.complex128: np.dtype("complex128"),
}
_PLAIN = {Tensor, torch.nn.Parameter, type(None)}
_noted = False


def is_native() -> bool:
    """Whether compiled sweeps may run now. What traces or transforms torch cannot see into them."""
    return (
        settings.native
        and not native.MISSING
        and not torch.compiler.is_compiling()
        and getattr(forward_ad, "_current_level", -1) < 0
        and not torch.jit.is_tracing()  # type: ignore[attr-defined, no-untyped-call]
    )


def note_missing(device: torch.device) -> None:
    """Say once that torch does the extension's work, since pip hides a failed build."""
    global _noted
    if native.MISSING and settings.native and not _noted and device.type == "cpu":
        _noted = True
        warn_accuracy(
            f"qttcompile's compiled sweeps are missing ({native.MISSING}), so work on the CPU is "
            "many times slower. Install a C compiler, then qttcompile again, with pip -v to see "
            "why a build fails. To do without them, set qtt.settings.native = False.",
            UserWarning,
        )


def host_arrays(tensors: Sequence[Tensor | None]) -> list[NDArray[Any] | Any] | None:
    """The values of plain CPU tensors that autograd is not recording, or else None."""
    if not _PLAIN.issuperset(map(type, tensors)):
        return None
    try:
        return [None if t is None else t.numpy() for t in tensors]
    except (RuntimeError, TypeError):
        recording = torch.is_grad_enabled()
    if any(t is not None and (not t.is_cpu or (recording and t.requires_grad)) for t in tensors):
        return None
    try:
        return [None if t is None else t.numpy(force=True) for t in tensors]
    except RuntimeError:  # a tensor within torch.func has no memory of its own
        return None
