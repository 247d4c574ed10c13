"""Matrix decompositions that fall back to LAPACK on the host when torch's fail."""

import functools
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np
import scipy.linalg
import torch
from torch import Tensor

from ..common.errors import InputError
from .arrays import from_numpy, to_numpy

P = ParamSpec("P")
T = TypeVar("T")
_on_host: ContextVar[bool] = ContextVar("on_host", default=False)


class NotFinite(ArithmeticError):
    """A sweep met NaN or inf."""


def with_lapack_fallback(sweep: Callable[P, T]) -> Callable[P, T]:
    """Rerun `sweep` with the host's decompositions if it meets NaN.

    Sweeps notice NaN in values that they read anyway, so the guard costs no further read.
    """

    @functools.wraps(sweep)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        try:
            return sweep(*args, **kwargs)
        except NotFinite:
            token = _on_host.set(True)
        try:
            return sweep(*args, **kwargs)
        except NotFinite:
            raise InputError(
                "the state's cores or the operator's parameters hold NaN or inf, or overflow "
                "their dtype. Check them with torch.isfinite, or use float64."
            ) from None
        finally:
            _on_host.reset(token)

    return run


def _is_trusted(matrix: Tensor) -> bool:
    """The decompositions of `mps` are new and partial, and one has had a race that shows no NaN."""
    return not (_on_host.get() or matrix.is_mps)


def _attempt(
    matrix: Tensor, native: Callable[[Tensor], Any], host: Callable[[Any], Any]
) -> tuple[Tensor, ...]:
    if _is_trusted(matrix):
        try:
            found: tuple[Tensor, ...] = native(matrix)
            return found
        except torch.cuda.OutOfMemoryError:
            raise
        except RuntimeError:  # LinAlgError and the drivers' own errors
            pass
    values = to_numpy(matrix)
    if not np.isfinite(values).all():
        raise NotFinite
    members = [host(member) for member in values.reshape(-1, *values.shape[-2:])]
    stacked = [np.stack(part).reshape(*values.shape[:-2], *part[0].shape) for part in zip(*members)]
    return tuple(from_numpy(part).to(matrix.device) for part in stacked)


def _qr(matrix: Tensor) -> Any:
    # On the CPU, torch's complex QR gives NaN for a subnormal pivot, which is common in single
    # precision. At fixed ranks no read would catch that.
    if matrix.dtype == torch.complex64 and matrix.is_cpu:
        return [part.to(matrix.dtype) for part in torch.linalg.qr(matrix.to(torch.complex128))]
    return torch.linalg.qr(matrix)


def qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The reduced Q and R."""
    q, r = _attempt(matrix, _qr, lambda m: scipy.linalg.qr(m, mode="economic"))
    return q, r


def pseudoinverse(matrix: Tensor) -> Tensor:
    """The Moore-Penrose inverse."""
    return _attempt(matrix, lambda m: [torch.linalg.pinv(m)], lambda m: [scipy.linalg.pinv(m)])[0]


def _svd(matrix: Tensor) -> Any:
    # cuSOLVER's default driver is Jacobi; torch's manual advises gesvd where precision matters.
    if matrix.is_cuda and torch.version.hip is None:
        return torch.linalg.svd(matrix, full_matrices=False, driver="gesvd")
    return torch.linalg.svd(matrix, full_matrices=False)


def left_singular(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """The left singular vectors and the singular values."""
    rows, columns = matrix.shape[-2:]
    if columns > 4 * rows and columns > 256:  # the right vectors would cost most of the time
        matrix = _attempt(
            matrix.mT,
            lambda m: torch.linalg.qr(m, mode="r")[1:],
            lambda m: scipy.linalg.qr(m, mode="economic")[1:],
        )[0].mT
    u, s, _ = _attempt(
        matrix, _svd, lambda m: scipy.linalg.svd(m, full_matrices=False, lapack_driver="gesvd")
    )
    return u, s
