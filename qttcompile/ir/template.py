"""The operator of an array of weights that is being trained."""

import math
from bisect import bisect
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..backend.arrays import to_numpy
from ..backend.transforms import is_readable
from ..tt import operators
from ..tt.cores import OperatorCores
from ..tt.dense import exact_cores, middle_site
from ..tt.permutation import Permutation
from ..tt.scaling import exponent_range, extract_exponent
from ..tt.site_order import permute_digits
from .wiring import SparseCore, apply_weights


class Template:
    """All the weights go into one core, so a call builds only that one, and keeps the others."""

    def __init__(
        self,
        structure: Sequence[SparseCore],
        picks: tuple[Tensor, Tensor],
        move: Permutation,
        transposed: bool,
        dtype: torch.dtype,
        device: torch.device,
    ) -> None:
        self.transposed, self.dtype, sizes = transposed, dtype, move.sizes(move.target)
        weights = exact_cores(torch.zeros(math.prod(sizes), dtype=dtype, device=device), sizes)
        cores, middle = self._oriented(apply_weights(structure, weights)), middle_site(sizes)
        self.shapes = [tuple(core.shape) for core in cores]
        idle = [len(c) == 1 and is_readable(c) and operators.is_passive(c) for c in cores]
        self.cores = [None if is_idle else core for core, is_idle in zip(cores, idle)]
        # A site with neither input nor output has been merged into its neighbour.
        starts = [k for k, site in enumerate(structure) if site.shape != (1, 1)]
        bounds = [0, *starts[1:], len(sizes)]
        self.site = bisect(bounds, middle) - 1
        start, stop = bounds[self.site : self.site + 2]
        self.structure = structure[start:stop]
        self.before, self.after = weights[start:middle], weights[middle + 1 : stop]
        old, new = ([leg for site in move.solid(side) for leg in site] for side in move.sides)
        dims, order = [move.dims[leg] for leg in old], list(map(old.index, new))
        self.index, self.sign = (
            permute_digits(part.to(device), dims, order).reshape(weights[middle].shape)
            for part in picks
        )
        # Most gates take the array's entries as they are.
        self.is_plain = is_readable(self.index) and bool(self.index.min() >= 0)
        self.is_plain = self.is_plain and bool((self.sign == 1).all())

    def filled(self, array: Tensor) -> tuple[OperatorCores, Tensor | int]:
        """The operator for these weights, with entries of order 1, and its exponent."""
        table = self._table(array)
        if not is_readable(table):
            table, shift = extract_exponent(table, 3)
            return self._operator(table), shift.to(self.dtype.to_real())
        exponent = math.frexp(np.abs(to_numpy(table)).max())[1]
        exponent = max(exponent, -int(exponent_range(table.dtype)))
        return self._operator(table * 2.0**-exponent if exponent else table), exponent

    def _table(self, array: Tensor) -> Tensor:
        """The core of weights. Index -1 stands for a 1."""
        if self.is_plain:
            return array.reshape(-1)[self.index]
        return torch.cat([array.flatten(), array.new_ones(1)])[self.index] * self.sign

    def _operator(self, table: Tensor) -> OperatorCores:
        cores, weights = list(self.cores), [*self.before, table.to(self.dtype), *self.after]
        (cores[self.site],) = self._oriented(apply_weights(self.structure, weights))
        return cores

    def _oriented(self, cores: list[Tensor]) -> list[Tensor]:
        return operators.adjoint(cores) if self.transposed else cores
