"""How a state behaves where Python, NumPy or torch expects an array."""

import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NoReturn, Self

import numpy as np
from torch import Tensor

from ...backend.arrays import Array, to_numpy
from ...backend.inputs import is_number
from ...common.errors import InputError, InputTypeError, LimitError, warn_accuracy
from ..base import StateBase
from ..wrapper import held_as, values_of, with_cores
from .dispatch import call_numpy, call_torch, call_ufunc, refuse_mask

# For the attributes of arrays and tensors that a state lacks, what to use.
_ADVICE = {
    "size numel nelement": "math.prod(s.shape)",
    "dim": "s.ndim",
    "nbytes itemsize strides data flags base element_size": "s.cores",
    "astype type float double cpu cuda": "s.to(...)",
    "copy": "s.clone()",
    "numpy tolist item flat tobytes tofile": "s.to_dense(), np.asarray(s) or s[index]",
    "flatten ravel squeeze unsqueeze view resize": "s.reshape(...)",
    "transpose swapaxes permute mT t": "s.T, or the Transpose gate",
    "conjugate": "s.conj()",
    "dot matmul mm trace diagonal": "qtt.einsum",
    "cumsum": "the Cumsum gate",
    "repeat": "the Repeat gate",
    "roll": "the Shift gate",
    "flip": "the Flip gate",
    "std": "(s - s.mean()).norm() / math.prod(s.shape) ** 0.5",
    "var": "(s - s.mean()).norm() ** 2 / math.prod(s.shape)",
    "ptp": "s.max() - s.min()",
    "any all nonzero": "s.norm(), s.max(), s.argmax() or s.sample(count)",
    "take put fill": "s[key], s[key] = value or s.at(points)",
    "requires_grad requires_grad_ grad backward": "the tensors in s.cores",
    "abs clip clamp log sqrt tanh pow square": "torch.{0}(s), or qtt.elementwise",
}
_INSTEAD = {name: advice for names, advice in _ADVICE.items() for name in names.split()}


def _no_mask(what: str) -> Callable[..., NoReturn]:
    return lambda *operands: refuse_mask(what)


def _unsupported(what: str, advice: str) -> Callable[..., NoReturn]:
    def refuse(*operands: Any) -> NoReturn:
        raise InputTypeError(f"{what} does not take a State. Use {advice}.")

    return refuse


class Protocols(StateBase):
    """What does not work names what to use."""

    def to_dense(self) -> Tensor:
        """The whole array."""
        raise NotImplementedError

    def detach(self) -> Self:
        """The same state, cut off from autograd.

        Returns:
            A state that shares this one's memory.

        Example:
            >>> ones = torch.ones(4, requires_grad=True)
            >>> qtt.State.from_dense(ones).detach().sum().requires_grad
            False
        """
        return with_cores(self, [core.detach() for core in values_of(self)])

    def clone(self) -> Self:
        """A copy that shares no memory with this state. Gradients pass through it.

        Returns:
            A state with the same layout and `error`.

        Example:
            >>> s = qtt.State.full(qtt.Axis("x", 4), 1)
            >>> t = s.clone()
            >>> t[0] = 5
            >>> float(s[0])
            1.0
        """
        return held_as(self, lambda cores: [core.clone() for core in cores])

    def __len__(self) -> int:
        if not self.shape:
            raise InputTypeError("len: this state has no axes")
        if self.shape[0] > sys.maxsize:
            raise LimitError("len: Python's len cannot hold this size. Use state.shape[0].")
        return self.shape[0]

    def __bool__(self) -> bool:
        return True  # as for any object, so that `if state:` tells it from None

    def __eq__(self, other: object) -> bool:
        if other is self:
            return True
        if not (is_number(other) or isinstance(other, StateBase | Tensor | np.ndarray | list)):
            return NotImplemented
        warn_accuracy(
            "== and != tell only whether two states are the same object, whatever their values. "
            "Use (s - t).norm() to compare values, qtt.elementwise(lambda a: a == 0, s) for a "
            "mask, or `is`."
        )
        return False

    __hash__ = object.__hash__

    def __iter__(self) -> NoReturn:
        raise InputTypeError(
            "a State is not iterable. Use to_dense(), at(points) or, for a batch, unbind()."
        )

    def __format__(self, spec: str) -> str:
        if spec:
            raise InputTypeError("a State is not a number to format. Use s[index] or s.sum().")
        return str(self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        if self._train.tracked:
            raise InputTypeError("NumPy would lose this state's gradients. Use state.detach().")
        if copy is False:
            raise InputError("a State has no array to share. Leave out copy=False.")
        return np.asarray(to_numpy(self.to_dense()), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        return call_ufunc(ufunc, method, args, kwargs)

    def __array_function__(self, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return call_numpy(function, args, kwargs)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return call_torch(function, args, kwargs or {})

    __lt__, __le__, __gt__, __ge__ = map(_no_mask, ("<", "<=", ">", ">="))
    __and__, __or__, __xor__, __invert__ = map(_no_mask, "&|^~")
    __rand__, __ror__, __rxor__ = map(_no_mask, "&|^")
    __matmul__ = __rmatmul__ = _unsupported("@", "qtt.einsum, s.inner(t), or mpo @ s for an MPO")
    __float__ = __int__ = __complex__ = _unsupported("a number's type", "s[index] or s.sum()")
    __round__ = _unsupported("round()", "np.round(s) for whole values, or s.round() for low ranks")
    __divmod__ = __rdivmod__ = _unsupported("divmod", "// and %")
    __lshift__ = __rshift__ = _unsupported("a shift", "the Shift gate, or multiply by 2**n")
    __rlshift__ = __rrshift__ = __lshift__
    __delitem__ = _unsupported("del", "slices and qtt.concatenate")
    __contains__ = __reversed__ = _unsupported(
        "a search or loop", "s.argmax(), s[::-1] or to_dense()"
    )

    if not TYPE_CHECKING:  # which would otherwise accept any attribute

        def __getattr__(self, name: str) -> NoReturn:
            dense = not name.startswith("_") and (
                hasattr(np.ndarray, name) or hasattr(Tensor, name)
            )
            advice = _INSTEAD.get(name, "s.to_dense().{0}, or qtt.elementwise" if dense else "")
            hint = f". Use {advice.format(name)}." if advice else ""
            raise AttributeError(
                f"'State' object has no attribute {name!r}{hint}", name=name, obj=self
            )
