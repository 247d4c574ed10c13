"""The derivatives of a function that acts on each point alone, as functions of the same kind."""

import contextlib
import types
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ...common.errors import InputError

Pointwise = Callable[..., Any]


class Differentiated:
    """`f` as it is now, for a later backward pass. `samples` are some values of its arguments."""

    def __init__(self, f: Pointwise, samples: Sequence[Tensor], what: str) -> None:
        self.f, self.samples, self.what = _with_present_variables(f), samples, what
        self.slopes: dict[int, Tensor] = {}

    def depends_on(self, k: int) -> bool:
        """Whether a gradient passes from the result to argument k."""
        try:
            self.slopes[k] = self._sampled(k)
        except (RuntimeError, TypeError) as error:
            raise InputError(
                f"{self.what}: a state tracks gradients, but f is not differentiable "
                f"({error!s:.100}). Write f with torch's operations, or pass state.detach()."
            ) from error
        return bool(self.slopes[k].numel())

    def pullback(self, k: int) -> Pointwise:
        """From the result's cotangent and the arguments, the cotangent of argument k."""
        now, then = self._sampled(k), self.slopes[k]
        if now.shape != then.shape or not now.allclose(then, rtol=1e-6, atol=0, equal_nan=True):
            raise InputError(
                f"{self.what}: f has changed since the forward pass, so its gradient would be "
                "wrong. Pass what changes as an argument, as in elementwise(f, state, time)."
            )
        return _pullback(self.f, k)

    def pushforward(self, k: int, dtype: torch.dtype) -> Pointwise:
        """From a change of argument k and the arguments, that of a result of this `dtype`."""
        transposed = _pullback(self.pullback(k), 0)
        return lambda moved, *values: transposed(
            moved, torch.ones_like(moved, dtype=dtype), *values
        )

    def _sampled(self, k: int) -> Tensor:
        """Its values and its slopes in argument k; or nothing, if it has no such gradient."""
        given = [sample.clone().requires_grad_(j == k) for j, sample in enumerate(self.samples)]
        with torch.enable_grad():
            result = self.f(*[value.clone() for value in given])
        if not (isinstance(result, Tensor) and result.requires_grad):
            return given[k].new_empty(0)
        (slopes,) = torch.autograd.grad(result, given[k], torch.ones_like(result))
        return torch.cat([result.detach(), slopes])


def _pullback(f: Pointwise, k: int) -> Pointwise:
    def pull(given: Tensor, *values: Tensor) -> Tensor:
        nested = any(tensor.requires_grad for tensor in (given, *values))
        with torch.enable_grad():
            inputs = [value.as_subclass(Tensor).clone() for value in values]
            result = f(
                *[a.clone() for a in (*inputs[:k], inputs[k].requires_grad_(), *inputs[k + 1 :])]
            )
            if not result.requires_grad:  # the derivative of a step, or a second one of a line
                return torch.zeros_like(inputs[k])
            weights = given.as_subclass(Tensor).to(result.dtype)
            options = {"create_graph": nested, "materialize_grads": True}
            return torch.autograd.grad(result, inputs[k], weights, **options)[0]

    return pull


def _with_present_variables(f: Pointwise) -> Pointwise:
    """A copy that keeps what its free variables are now, although a loop may rebind them."""
    if not isinstance(f, types.FunctionType):
        return f
    cells = [types.CellType() for _ in f.__closure__ or ()]
    for new, old in zip(cells, f.__closure__ or ()):
        with contextlib.suppress(ValueError):  # not assigned yet
            new.cell_contents = old.cell_contents
    found = types.FunctionType(f.__code__, dict(f.__globals__), None, f.__defaults__, tuple(cells))
    found.__kwdefaults__ = f.__kwdefaults__
    return found
