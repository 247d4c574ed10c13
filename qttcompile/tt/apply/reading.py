"""All that the torch engine needs to know of a sketch, for one wait on the device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import Array, epsilon, norm_of, read_all
from ..error import CANCELLED, Errors, cancellation_error
from ..scaling import exponent_range
from .sketch import Sketch, row_norms


def spare_range(dtype: torch.dtype) -> float:
    """The powers of two by which a term may shrink before its square loses digits."""
    return exponent_range(dtype) / 2 + float(np.log2(epsilon(dtype)))


class Reading:
    """Of a sketch and its sweep back. Arrays are `(*batch, ...)`, and `extras` come along."""

    def __init__(
        self, sketch: Sketch, factors: Sequence[Tensor], extras: Sequence[Tensor], bounded: bool
    ) -> None:
        self.sites, self.dtype, nothing = sketch.sites, sketch.last.dtype, sketch.squares[..., :0]
        matrices = [site.matrix.flatten(-2) for site in self.sites if site.matrix is not None]
        norms = [norm_of(site.core, (-2, -1)) for site in self.sites if bounded]
        wanted = [
            *(sketch.norm, sketch.shift, sketch.exponent, sketch.squares),
            row_norms(factors) if factors else nothing,
            *(sketch.halves, sketch.tests),
            torch.cat(matrices, -1).abs() if matrices else nothing,
            torch.stack(norms, -1) if norms else nothing,
        ]
        norm, self._shift, exponent, squares, weights, *rest = read_all([*wanted, *extras])
        self._halves, self._tests, self._entries, self._core_norms, *self.extras = rest
        self.is_finite = bool(np.isfinite(norm + squares.sum(-1) + weights.sum(-1)).all())
        self._seen, self._norm = squares[..., ::2] + squares[..., 1::2], norm
        self.log_norm: Errors = np.log2(norm) + exponent
        # Squared shares of the result: outside each bond's basis, and in each direction within it.
        self.missed: Array = squares[..., 1::2] / np.maximum(self._seen, 1e-300)
        self.weights: Array = np.square(weights / np.maximum(norm, 1e-300)[..., None])

    @property
    def kept_range(self) -> bool:
        """Whether a `bounded` sketch, which rescaled nothing, cannot have lost a term that matters.

        No sequence of sites magnifies by more than the product of their cores' norms.
        """
        sizes = [site.matrix.shape[-2:].numel() for site in self.sites if site.matrix is not None]
        growth = np.log2(np.maximum(self._core_norms, 1)).sum(-1)
        if sizes:
            squares = np.add.reduceat(self._entries**2, np.cumsum([0, *sizes[:-1]]), -1)
            growth = growth + np.log2(np.maximum(squares, 1)).sum(-1) / 2
        needed = growth - np.minimum(self.log_norm, 0)
        return self.is_finite and bool((needed < spare_range(self.dtype)).all())

    def roundoff(self, entry_error: float) -> Errors:
        """The error from floating point, by the size of each site's terms against their sum's."""
        last = np.square(self._norm * np.exp2(self._shift))
        ratios = self._terms(entry_error) / np.concatenate([self._seen, last[..., None]], -1)
        ratios = np.sqrt(np.where(ratios < 1e60, ratios, 1e60))
        independent = np.hypot.reduce(np.maximum(ratios, 1), -1)
        coherent = np.maximum(ratios - CANCELLED, 0).sum(-1)
        # A result that is exactly zero has no error.
        error: Errors = cancellation_error(independent, coherent, self.dtype) * (self._norm > 0)
        return error

    def _terms(self, entry_error: float) -> Array:
        """For each site, the squared size of its terms, were none of them to cancel."""
        entries = np.square(self._entries + entry_error / epsilon(self.dtype) * (self._entries > 0))
        # A square that has overflowed belongs to an index that is as tiny on its other side.
        halves = np.fmin(self._halves, torch.finfo(self.dtype).max * epsilon(self.dtype))
        batch = self._norm.shape
        found = []  # for each site, (*batch, out, after)
        a = b = 0
        for site in self.sites:
            half = halves[..., a : (a := a + site.inputs * site.right)]
            if site.matrix is not None:
                shape = site.matrix.shape
                matrix = entries[..., b : (b := b + shape[-2] * shape[-1])].reshape(shape)
                half = matrix @ half.reshape(*batch, -1, site.right)
            found.append(np.add.reduce(half.reshape(*batch, site.out, -1), -2))
        terms = np.concatenate(found, -1)
        terms[..., : self._tests.shape[-1]] *= self._tests
        starts = np.cumsum([0, *[site.after for site in self.sites[:-1]]])
        sums: Array = np.add.reduceat(terms, starts, -1)
        return sums
