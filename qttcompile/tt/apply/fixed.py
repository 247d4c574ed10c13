"""An operator that will not change, so that each engine can keep its own forms of it."""

from collections.abc import Callable, Hashable, Iterable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ...backend.transforms import has_values
from ..operators import adjoint_core


class FixedOperator(list[Tensor | None]):
    """Cores `(left, out, in, right)`, with None on the sites that it leaves alone."""

    def __init__(self, cores: Iterable[Tensor | None]) -> None:
        super().__init__(cores)
        self.compiled: dict[Hashable, Any] = {}
        self._derived: dict[Hashable, Tensor] = {}

    def derived(self, key: Hashable, make: Callable[..., Tensor], *arguments: Any) -> Tensor:
        """`make(*arguments)`, which is kept under `key` unless a trace has made it."""
        if (found := self._derived.get(key)) is None:
            with torch.inference_mode(False):  # what is kept must be fit for autograd later
                found = make(*arguments)
            if has_values(found):
                self._derived[key] = found
        return found

    @cached_property
    def adjoint(self) -> "FixedOperator":
        """The conjugate transpose."""
        return FixedOperator(core if core is None else adjoint_core(core) for core in self)

    def __reduce__(self) -> tuple[Any, ...]:
        return FixedOperator, (list(self),)
