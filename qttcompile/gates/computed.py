"""Functions that give a gate its array or train at every run."""

import copy
import inspect
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..autodiff.weights import LazyWeight, check_fresh
from ..backend.inputs import as_tensor
from ..common.errors import InputTypeError, LayoutError
from ..trains.base import batch_shape
from ..trains.mpo import MPO
from ..trains.state import State
from ..trains.wrapper import TrainWrapper, train_of, values_of, with_cores, wrap
from ..tt.train import Train

_SHOWN = ("shape", "ndim", "dtype", "ranks", "layout", "in_layout", "out_layout")


class Computed(LazyWeight):
    """A function of no arguments that stands for a gate's array or train.

    It shows the shape of `sample`, its first result, which all later ones must have.
    """

    def __init__(self, function: Callable[[], Any], what: str) -> None:
        self.function, self.what = function, what
        try:
            inspect.signature(function).bind()
        except (TypeError, ValueError):
            raise InputTypeError(f"{what} is a function, so it must take no arguments") from None
        found = function()
        if isinstance(found, TrainWrapper):
            self.sample: Any = with_cores(found, [core.detach() for core in values_of(found)])
        else:
            self.sample = as_tensor(found, f"{what}: the function's result").detach()

    def __call__(self) -> Tensor | Train:
        found, what = self.function(), f"{self.what}: the function's result"
        if not isinstance(found, TrainWrapper):  # looking for NaN on a device would wait for it
            found = as_tensor(found, what, finite=getattr(found, "is_cpu", True))
        if signature(found) != signature(self.sample):
            raise LayoutError(
                f"{what} must keep its shape and layout: it was {signature(self.sample)}, "
                f"and is now {signature(found)}"
            )
        if isinstance(found, Tensor):
            check_fresh(found)
            return found
        check_fresh(train_of(found).token)
        return train_of(found)

    def wrapped(self, train: Train) -> Any:
        """The state or MPO of a train that it has given."""
        return wrap(copy.copy(self.sample), train)

    def __getattr__(self, name: str) -> Any:
        if name not in _SHOWN:
            raise AttributeError(name)
        return getattr(self.sample, name)

    def __len__(self) -> int:
        return len(self.sample)

    def __repr__(self) -> str:
        return repr(self.function)


def signature(value: Any) -> Any:
    """What all of a function's results must have in common."""
    if isinstance(value, MPO):
        return value.out_layout, value.in_layout, [core.shape[1:3] for core in value.cores]
    return (value.layout, *batch_shape(value)) if isinstance(value, State) else tuple(value.shape)


def sample_of(value: Any) -> Any:
    """What a gate holds, or if that is a function, its first result."""
    return value.sample if isinstance(value, Computed) else value
