"""An operator times a state, truncated as it is formed.

Successive randomized compression (Camaño, Epperly and Tropp, arXiv:2504.06475), made adaptive:
held-out probes measure what each bond's basis misses, and more probes are drawn until it is little
enough. A sweep back then finds the final ranks.
"""

import functools
import math
from bisect import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...backend.arrays import Array, epsilon, norm_of, to_numpy
from ...backend.decompose import (
    NotFinite,
    householder_product,
    householder_qr,
    qr,
    with_lapack_fallback,
)
from ...backend.transforms import in_torch_func
from ..budget import Approximation, Truncation, cancellation_error, term_sums
from ..cores import Cores, Operator, product_ranks
from ..environments import Site, sites_of
from ..scaling import extract_exponent, normalize, safe_norm, spread_scale
from .probes import Probes
from .qlp import qlp_truncate

_SKETCH_SHARE, FINAL_SHARE = 0.3, 0.9  # shares of tol; they add in quadrature
SPARE_PROBES = 4  # beyond a bond's full rank, since a square random matrix is ill-conditioned
_FEW = 16  # probes that cost less to draw at once than to come back for
_SUSPECT = 300  # times epsilon over tol: a sum of unit factors that is less may have cancelled


@with_lapack_fallback
def randomized_apply(
    operator: Operator, cores: Cores, goal: Truncation, entry_error: float = 0.0
) -> Approximation:
    """`operator @ cores` within `goal`. Autograd must not be recording."""
    # Inference mode skips autograd's bookkeeping, a tenth of a small call, but upsets torch.func.
    with torch.no_grad() if in_torch_func() else torch.inference_mode():
        unit, exponent = normalize(cores, bool(goal.tol))
        sweep = _Sweep(sites_of(operator, unit), goal, product_ranks(operator, cores), entry_error)
        result, taken = sweep.run()
    if result.log_norm is not None:
        result.log_norm = result.log_norm + to_numpy(exponent + taken)
    result.cores = spread_scale(result.cores, exponent + taken)
    return result


def sketch_allowance(goal: Truncation, bonds: int, dtype: torch.dtype) -> float:
    """The squared share of the result that each bond's basis may miss."""
    return max((_SKETCH_SHARE * goal.tol) ** 2 / max(bonds, 1), 4 * epsilon(dtype) ** 2)


def sketch_cap(goal: Truncation) -> int:
    """The most probes at a bond. Going past `max_rank` lets the sweep back choose well."""
    cap = goal.max_rank
    return max(cap + cap // 2, cap + 2 * SPARE_PROBES) if cap else 2**30


class _Sweep:
    """Finds an orthonormal basis at each bond from left to right, reading once a site."""

    def __init__(
        self, sites: Sequence[Site], goal: Truncation, bounds: list[int], entry_error: float
    ) -> None:
        self.sites, self.goal = sites, goal
        self.eps = epsilon(sites[0].core.dtype)
        self.entry_error = entry_error / self.eps
        self.allowed = sketch_allowance(goal, len(bounds), sites[0].core.dtype)
        self.cap = sketch_cap(goal)
        self.most = [min(bound + SPARE_PROBES, self.cap) for bound in bounds]
        self.probes = Probes(sites)
        self.missed: Any = 0.0  # squared; a tensor where nothing is read
        self.capped = False
        self.terms: list[Tensor] = []  # where cancellation is suspected: the size of the terms,
        self.sums: list[Array] = []  # and of their sum

    def run(self) -> tuple[Approximation, Tensor]:
        """The truncated product, with a norm near 1 in its first core, and its exponent."""
        goal, batch = self.goal, self.sites[0].batch
        if self.most:
            rank = max([site.right for site in self.sites])
            guess = min(2 * rank + SPARE_PROBES, _FEW + 2 * rank // 5) if goal.tol else self.cap
            self.probes.grow(min(max(self.most), guess), len(self.most))
        carried, found, scales = self.sites[0].core.new_ones(*batch, 1, 1), [], []
        for k, site in enumerate(self.sites):
            half = site.through_state(carried)
            scales.append(safe_norm(half))
            block = site.through_operator(half.div_(scales[-1]))
            if k < len(self.most):
                basis = self._adaptive(block, half, k) if goal.tol else self._fixed(block, k)
                carried = basis.mH @ block
                found.append(basis.unflatten(-2, (-1, site.out)))
        scale = safe_norm(block)
        last = block / scale
        cores = [*found, last.unflatten(-2, (-1, site.out))]
        size = norm_of(last, dim=(-2, -1))
        if goal.tol:
            sums = to_numpy(size * scale.reshape(batch)).astype(np.float64)
            self._weigh(site, half, 1.0, sums)
            roundoff = self._roundoff()
            missed = float(np.min(self.missed)) ** 0.5
            result = qlp_truncate(cores, goal.leaving(FINAL_SHARE, roundoff), missed)
            result.roundoff_error, result.capped = roundoff, result.capped or self.capped
        else:
            result = qlp_truncate(cores, goal, 0.0)
        result.truncation_error = (result.truncation_error**2 + self.missed) ** 0.5
        # Scales are multiplied as mantissas and exponents, since logarithms would lose digits.
        parts, exponents = extract_exponent(torch.stack([*scales, scale]))
        factors = parts[:-1, ..., None] * 1
        factors[0] *= parts[-1, ..., None]
        result.cores = [core * factor for core, factor in zip(result.cores, factors)]
        if goal.tol:
            result.log_norm = to_numpy(parts.log2().sum(0)[..., 0, 0] + size.log2()).astype(float)
        return result, exponents.sum(0)

    def _fixed(self, block: Tensor, k: int) -> Tensor:
        rank = min(block.shape[-2], self.most[k])
        seen = (self.probes.rows[-1 - k][..., -rank - self.probes.width :, :] @ block.mT).mT
        basis, test = qr(seen[..., :rank])[0], seen[..., rank:] / safe_norm(seen[..., rank:])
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
        return householder_product(packed.narrow(-1, 0, rank), taus.narrow(-1, 0, rank))

    def _weigh(self, site: Site, half: Tensor, beyond: Tensor | float, size: Array) -> None:
        """Note how large the site's terms are, were none of them to cancel."""
        if not np.isfinite(size).all():
            raise NotFinite
        inputs = 1 if site.matrix is None else site.matrix.shape[1]
        terms = norm_of(half.view(*site.batch, -1, inputs, site.right), dim=-3).square()
        if site.matrix is not None:
            sizes = site.matrix.abs() + self.entry_error * (site.matrix != 0)
            terms = sizes.view(site.out, -1, inputs).square().sum(0) @ terms
        self.terms.append(norm_of(terms.sqrt().flatten(-2) * beyond, dim=-1))
        self.sums.append(size)

    def _roundoff(self) -> Array:
        """The relative error from floating point; none for a result that is exactly zero."""
        terms, sums = to_numpy(torch.stack(self.terms)).astype(np.float64), np.stack(self.sums)
        ratios = terms / np.maximum(sums, 1e-30 * terms + 1e-300)
        quiet = np.full_like(ratios[:1], math.sqrt(len(self.sites) - len(ratios)))
        both = term_sums(np.concatenate([ratios, quiet]))
        return np.where(sums[-1] > 0, cancellation_error(*both, self.sites[0].core.dtype), 0)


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
