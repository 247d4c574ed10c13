"""The tensors that a user's function gets."""

from typing import Any

import numpy as np
from torch import Tensor

from ..backend.arrays import Array


class Argument(Tensor):
    """A tensor that NumPy's functions take without a warning, as they do all that is made from it.

    torch's own two hooks lack the parameters that NumPy 2 passes, which NumPy has deprecated.
    """

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        return (np.array if copy else np.asarray)(self.numpy(), dtype)

    def __array_wrap__(self, array: Array, context: Any = None, return_scalar: bool = False) -> Any:
        return super().__array_wrap__(array)  # type: ignore[no-untyped-call]


def plain(result: Any) -> Any:
    """What `f` returned, without the class of its arguments."""
    return result.as_subclass(Tensor) if isinstance(result, Argument) else result
