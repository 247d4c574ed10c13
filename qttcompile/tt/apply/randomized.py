"""An operator times a state, truncated as it is formed.

Successive randomized compression (Camaño, Epperly and Tropp, arXiv:2504.06475), made adaptive:
held-out probes measure what each bond's basis misses, and more probes are drawn until it is little
enough. A sweep back then finds the final ranks.
"""

import functools
import math
from bisect import bisect
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import Array, is_tracked, norm_of, to_numpy
from ...backend.decompose import NotFinite, householder_qr, qr, with_lapack_fallback
from ..algebra import exact_apply, trim_ranks
from ..budget import Approximation, Truncation
from ..compress.svd import log_size, noise_from
from ..cores import Cores, Operator, rank_bounds
from ..environments import Site, sites_of
from ..gradient import attached
from ..scaling import balance, max_abs, spread_scale
from .probes import Probes
from .qlp import qlp_truncate

_SKETCH, _FINAL = 0.3, 0.9  # shares of tol; they add in quadrature
_SPARE = 4  # probes beyond a bond's full rank, since a square random matrix is ill-conditioned
_FEW = 16  # probes that cost less to draw at once than to come back for
_SUSPECT = 300  # times epsilon over tol: a sum of unit factors that is less may have cancelled


def apply_operator(
    operator: Operator,
    cores: Cores,
    goal: Truncation,
    exponent: Tensor | int = 0,
    blur: float = 0.0,
) -> Approximation:
    """`2**exponent * operator @ cores` within `goal`.

    The operator's entries are of order 1. Those that are not zero may be off by `blur`, however
    small they are.
    """
    with torch.inference_mode():  # also skips autograd's bookkeeping, a tenth of a small call
        sites = sites_of(operator, cores)
        bounds = rank_bounds([site.out for site in sites], [site.after for site in sites[:-1]])
        exact = not goal.tol and all(goal.capped(bound) == bound for bound in bounds)
        if not exact:
            result, scales = _truncated(sites, goal, bounds, blur)
    if exact:
        return Approximation(balance(trim_ranks(exact_apply(operator, cores)), exponent))
    result.size = log_size(scales, result.cores[0], exponent)
    if is_tracked(cores) or is_tracked(operator):
        result.cores = attached(result.cores, operator, cores, exponent)
    else:
        result.cores = spread_scale(result.cores, scales, exponent)
    return result


def _truncated(
    sites: Sequence[Site], goal: Truncation, bounds: list[int], blur: float
) -> tuple[Approximation, list[Tensor]]:
    """The product as cores of order 1, and their scales."""
    if goal.tol:
        try:
            return _Sweep(sites, goal, bounds, blur, careful=False).run()
        except NotFinite:  # a plain norm is zero, or has overflowed; or a decomposition failed
            pass
    return with_lapack_fallback(lambda: _Sweep(sites, goal, bounds, blur, careful=True).run())()


def _safe_norm(matrix: Tensor) -> Tensor:
    largest = max_abs(matrix)
    size: Tensor = norm_of(matrix / largest, dim=(-2, -1), keepdim=True).clamp_min(1) * largest
    return size


class _Sweep:
    """Finds an orthonormal basis at each bond from left to right, reading once a site."""

    def __init__(
        self, sites: Sequence[Site], goal: Truncation, bounds: list[int], blur: float, careful: bool
    ) -> None:
        self.sites, self.goal, self.careful = sites, goal, careful
        each = functools.partial(norm_of, dim=(-2, -1), keepdim=True) if sites[0].batch else norm_of
        self.measure: Callable[[Tensor], Tensor] = each
        if careful:  # only the test for cancellation needs a true norm
            self.measure = _safe_norm if goal.tol else max_abs
        self.eps = torch.finfo(sites[0].core.dtype).eps
        self.blur = blur / self.eps
        self.allowed = max((_SKETCH * goal.tol) ** 2 / max(len(bounds), 1), 4 * self.eps**2)
        cap = goal.max_rank
        self.cap = max(cap + cap // 2, cap + 2 * _SPARE) if cap else math.inf
        self.most = [int(min(bound + _SPARE, self.cap)) for bound in bounds]
        self.probes = Probes(sites, self.measure)
        self.missed: Any = 0.0  # squared; a tensor where nothing is read
        self.capped = False
        self.terms: list[Tensor] = []  # where cancellation is suspected: the size of the terms,
        self.sums: list[Array] = []  # and of their sum

    def run(self) -> tuple[Approximation, list[Tensor]]:
        """The truncated product, with its norm in its first core, and a scale for each site."""
        goal, batch = self.goal, self.sites[0].batch
        if self.most:
            rank = max([site.right for site in self.sites])
            guess = min(2 * rank + _SPARE, _FEW + 2 * rank // 5) if goal.tol else self.cap
            self.probes.grow(int(min(max(self.most), guess)), len(self.most))
        carried, found, scales = self.sites[0].core.new_ones(*batch, 1, 1), [], []
        for k, site in enumerate(self.sites):
            half = site.through_state(carried)
            scales.append(self.measure(half))
            block = site.through_operator(half.div_(scales[-1]))
            if k < len(self.most):
                basis = self._adaptive(block, half, k) if goal.tol else self._fixed(block, k)
                carried = basis.mH @ block
                found.append(basis)
        scale = (_safe_norm if self.careful else self.measure)(block)
        scales[-1] = scales[-1] * scale
        last = block / scale
        if not goal.tol:
            result = qlp_truncate(found, last, goal, 0.0)
            result.cut = (result.cut**2 + self.missed) ** 0.5
            return result, scales
        size = to_numpy(norm_of(last, dim=(-2, -1)) * scale.reshape(batch)).astype(np.float64)
        self._weigh(self.sites[-1], half, 1.0, size)
        noise = self._noise()
        result = qlp_truncate(
            found, last, goal.leaving(_FINAL, noise), float(np.min(self.missed)) ** 0.5
        )
        result.cut, result.noise = np.sqrt(result.cut**2 + self.missed), noise
        result.capped |= self.capped
        return result, scales

    def _fixed(self, block: Tensor, k: int) -> Tensor:
        rank = min(block.shape[-2], self.most[k])
        seen = (self.probes.rows[-1 - k][..., -rank - self.probes.width :, :] @ block.mT).mT
        basis, test = qr(seen[..., :rank])[0], seen[..., rank:] / _safe_norm(seen[..., rank:])
        self.missed = self.missed + norm_of(test - basis @ (basis.mH @ test), dim=(-2, -1)).square()
        return basis

    def _adaptive(self, block: Tensor, half: Tensor, k: int) -> Tensor:
        probes, after = self.probes, len(self.most) - k
        most = min(block.shape[-2], self.most[k])
        while True:
            count, rows = min(most, probes.count), probes.rows[after - 1]
            if count < probes.count:
                rows = rows[..., probes.count - count :, :]
            packed, taus = householder_qr((rows @ block.mT).mT)
            lost, worst, size = _residuals(packed, count)
            rank = max(len(worst) - bisect(worst, self.allowed), 1)
            if rank <= count or count == most:
                break
            # Singular values mostly fall geometrically, which tells how many more are needed.
            factor = math.log(self.allowed) / math.log(min(worst[-1 - count], 0.5))
            wanted = int(count * min(max(factor, 1) + 0.1, 2)) + 1
            probes.grow(min(wanted, max(self.most[k:])), after)
        self.capped |= rank > count == self.cap
        if (rank := min(rank, count)) < len(worst):
            self.missed = self.missed + lost[-1 - rank]
        if (size.min() if size.ndim else size) * self.goal.tol < _SUSPECT * self.eps:
            self._weigh(self.sites[k], half, norm_of(rows[..., count:, :], dim=-2), size)
        return torch.orgqr(packed.narrow(-1, 0, rank), taus.narrow(-1, 0, rank))

    def _weigh(self, site: Site, half: Tensor, beyond: Tensor | float, size: Array) -> None:
        """Note how large the site's terms are, were none of them to cancel."""
        if not (np.isfinite(size).all() and (self.careful or size.all())):
            raise NotFinite
        inputs = 1 if site.matrix is None else site.matrix.shape[1]
        terms = norm_of(half.view(*site.batch, -1, inputs, site.right), dim=-3).square()
        if site.matrix is not None:
            sizes = site.matrix.abs() + self.blur * (site.matrix != 0)
            terms = sizes.view(site.out, -1, inputs).square().sum(0) @ terms
        self.terms.append(norm_of(terms.sqrt().flatten(-2) * beyond, dim=-1))
        self.sums.append(size)

    def _noise(self) -> Array:
        """The relative error from floating point; none for a result that is exactly zero."""
        terms, sums = to_numpy(torch.stack(self.terms)).astype(np.float64), np.stack(self.sums)
        ratios = terms / np.maximum(sums, 1e-30 * terms + 1e-300)
        quiet = np.full_like(ratios[:1], math.sqrt(len(self.sites) - len(ratios)))
        noise: Array = noise_from(np.concatenate([ratios, quiet]), self.sites[0].core.dtype)
        return np.where(sums[-1] > 0, noise, 0)


def _residuals(packed: Tensor, count: int) -> tuple[Array, list[float], Array]:
    """The squared share of the test in its last 1, 2, ... rows; the worst member's; its norm."""
    columns = packed.shape[-1]
    tested = to_numpy(packed if packed.is_cpu else packed[..., :columns, :]).T[count:, :columns]
    entries = np.abs(tested) * _triangle(count, tested.shape[:2] + (1,) * (tested.ndim - 2))
    lost, scale = np.add.accumulate(np.add.reduce(entries * entries)[::-1]), 1.0
    batched = lost.ndim > 1
    if not (lost[-1].min() if batched else lost[-1]) > 1e-200:  # the squares may have underflowed
        if not np.isfinite(entries).all():
            raise NotFinite
        scale = entries.max((0, 1))
        lost = np.add.accumulate(np.square(entries / (scale + 1e-300)).sum(0)[::-1])
    total = lost[-1] + 1e-300
    shares = lost / total
    return shares, (shares.max(1) if batched else shares).tolist(), total**0.5 * scale


@functools.lru_cache(maxsize=256)
def _triangle(count: int, shape: tuple[int, ...]) -> Array:
    """For columns `count` on of a packed QR, transposed: one on R and zero on the reflectors."""
    return np.tri(shape[0], shape[1], count).reshape(shape)
