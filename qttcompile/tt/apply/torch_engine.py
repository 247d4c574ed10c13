"""The torch engine's product, for any device.

On a GPU the cost is the number of kernels and of waits. So a product guesses its number of probes,
runs all its sweeps, and then reads the device once. That tells which ranks to keep, or that it must
try again. At fixed ranks nothing is read.
"""

import math
from itertools import pairwise

import numpy as np
import torch

from ...backend.arrays import Array
from ...backend.decompose import NotFinite, with_lapack_fallback
from ...backend.transforms import in_torch_func
from ...common.settings import settings
from ..cores import OperatorCores
from ..error import Error
from ..measure import squared_norm
from ..scaling import gauge
from ..sweep import orthogonalize
from ..train import Gauged, Train
from .contraction import ProductSite, sites_of
from .policy import SPARE_PROBES, Policy
from .probes import probe_bytes
from .ranks import choose_ranks
from .reading import Reading, spare_range
from .sketch import Sketch, row_norms

_PROBE_GROWTH = 4  # the most that one more try multiplies the probes by
_SITE_BITS = 8  # of the exponent's range: what a site of ordinary cores uses up, at most


@with_lapack_fallback
def torch_apply(
    operator: OperatorCores, train: Train, policy: Policy, entry_error: float = 0
) -> Train:
    """`operator @ train`. Autograd must not be recording.

    The caller needs the input's norm to scale an `entry_error`, so this then sets `train.log_norm`
    in the same read.
    """
    # Inference mode skips autograd's bookkeeping, but upsets torch.func and traces.
    quick = train.has_values and not in_torch_func()
    with torch.inference_mode() if quick else torch.no_grad(), np.errstate(all="ignore"):
        product = _WindowProduct(operator, train, policy)
        return product.within_tol(entry_error) if policy.goal.tol else product.at_fixed_ranks()


def _within_memory(sites: list[ProductSite], width: int, too_few: int, guess: int) -> int:
    """The probes to try. A generous guess must not be what passes the limit on memory."""
    fits = settings.memory_limit // probe_bytes(sites) - 2 * width
    return fits if too_few < fits < guess else guess


class _WindowProduct:
    """One product, on the `window` of sites beyond which the state is orthonormal."""

    def __init__(self, operator: OperatorCores, train: Train, policy: Policy) -> None:
        self.operator, self.train, self.policy = operator, train, policy
        form, self.window = train.form, range(len(train))
        self.swept = isinstance(form, Gauged) and bool(form.centre)
        active = [k for k, op in enumerate(operator) if op is not None]
        if active and policy.is_local(self.swept):
            self.window = range(active[0], active[-1] + 1)
            form = orthogonalize(
                gauge(train), self.window, not self.swept or train.log_norm is None
            )
        self.unit = form if isinstance(form, Gauged) else None

    def _sites(self, rescale: bool) -> list[ProductSite]:
        if rescale and not self.unit:
            self.unit = gauge(self.train)
        cores = self.unit.cores if self.unit else self.train.plain()
        return sites_of(self.operator, cores, self.window)

    def _most_probes(self, sites: list[ProductSite]) -> list[int]:
        """The most that each bond can use."""
        bound, found, cap = sites[-1].after, [], self.policy.most_probes
        for site in sites[:0:-1]:
            bound = min(bound * site.out, site.before)
            found.append(min(bound + SPARE_PROBES, cap))
        return found[::-1]

    def _result(self, sketch: Sketch, cores: list[torch.Tensor], cut: int = 0) -> Gauged:
        """The whole train. Its centre reaches `cut` sites into the window."""
        first, last = self.window[0], self.window[-1]
        centre = range(first, first + cut + 1)
        if not (unit := self.unit):
            return Gauged(cores, sketch.exponent, centre)
        cores = [*unit.cores[:first], *cores, *unit.cores[last + 1 :]]
        return Gauged(cores, unit.exponent + sketch.exponent, centre)

    def at_fixed_ranks(self) -> Train:
        """The product, with its error left on the device."""
        sites, goal = self._sites(rescale=True), self.policy.goal
        width = self.policy.width(max([site.out for site in sites]))
        sketch = Sketch(sites, self._most_probes(sites), width, rescale=True, weigh=False)
        cores, factors = sketch.sweep_back(goal, sort=False)
        kept, missed = sketch.squares[..., ::2], sketch.squares[..., 1::2]
        tiny = torch.finfo(missed.dtype).tiny  # a result of zero has no error
        lost = (missed / (kept + missed + tiny)).sum(-1)
        if cut := [r[..., goal.max_rank :, :] for r in factors if not goal.allows(r.shape[-2:-1])]:
            lost = lost + row_norms(cut).square().sum(-1) / (sketch.norm**2 + tiny)
        return Train(self._result(sketch, cores), Error(lost.sqrt()))

    def within_tol(self, entry_error: float) -> Train:
        """The product at the least ranks, after as many tries as that takes."""
        policy, train = self.policy, self.train
        # Rescaling takes a third of the operations, so a short train first tries without.
        rescale = _SITE_BITS * len(self.window) > spare_range(policy.dtype)
        sites = self._sites(rescale)
        most, width = self._most_probes(sites), policy.width(max([site.out for site in sites]))
        # A swept train needs all the rank that it has, but plain cores often have more. On a GPU,
        # spare probes cost less than another try.
        factor = 2 if self.swept or train.device.type != "cpu" else 1
        rank = max([site.right * factor + site.after // site.right for site in sites])
        count, sort, sketch = policy.first_probes(rank), False, None
        count += min(SPARE_PROBES, -count % width)  # as far as its last block has some to spare
        if len(self.window) < len(train):  # a local gate often doubles its bonds
            count *= 2
        count = _within_memory(sites, width, 0, count)
        while True:
            counts = [min(count, each) for each in most]
            sketch = sketch or Sketch(sites, counts, width, rescale, weigh=True)
            cores, factors = sketch.sweep_back(policy.goal, sort)
            reading = self._read(sketch, factors, not rescale, bool(entry_error))
            if not (rescale or reading.kept_range):
                sketch, sites, rescale = None, self._sites(True), True
                continue
            if not reading.is_finite:
                raise NotFinite
            roundoff, sizes = reading.roundoff(entry_error), [r.shape[-2] for r in factors]
            kept, tol = list(map(policy.goal.cap, sizes)), policy.final_tol(roundoff)
            ranks, dropped, forced, is_flat = choose_ranks(reading.weights, sizes, kept, tol)
            if more := self._more_probes(reading.missed, count, most):
                sketch, sites = None, self._sites(rescale)
                count = _within_memory(sites, width, count, more)
            elif sort or not is_flat:
                break
            sort = True  # every later try sorts its directions, so that it needs no further read
        self._note_norm(reading)
        starved = count >= policy.most_probes and bool((reading.missed > policy.allowed).any())
        error = policy.error(reading.missed.sum(-1) + dropped, forced, roundoff, starved)
        ends = zip(cores, pairwise([None, *ranks, None]))
        # A core that loses columns is no longer orthonormal.
        cut = max([k for k, (new, old) in enumerate(zip(ranks, kept)) if new < old], default=0)
        form = self._result(sketch, [core[..., :a, :, :b] for core, (a, b) in ends], cut)
        return Train(form, error, log_norm=reading.log_norm + reading.extras[0])

    def _read(
        self, sketch: Sketch, factors: list[torch.Tensor], bounded: bool, measure: bool
    ) -> Reading:
        """With the input's exponent, and with its squared norm if that is to be measured."""
        extras = [self.unit.exponent if self.unit else torch.zeros_like(sketch.norm)]
        if measure and self.train.log_norm is None:
            extras.append(squared_norm(self.unit.cores if self.unit else self.train.plain()))
        return Reading(sketch, factors, extras, bounded)

    def _note_norm(self, reading: Reading) -> None:
        exponent, *squares = reading.extras
        if squares and np.isfinite(size := np.log2(np.abs(squares[0])) / 2 + exponent).all():
            self.train.log_norm = size

    def _more_probes(self, missed: Array, count: int, most: list[int]) -> int:
        """The probes for another try, or 0 if there were enough or no more can be had."""
        growing, allowed = missed[..., np.array(most, int) > count], self.policy.allowed
        if growing.sum(-1).max() <= allowed * len(most):
            return 0
        # The logarithm of a singular value falls at least about as fast as the root of its number.
        factor = (math.log(allowed) / math.log(min(growing.max(), 0.5))) ** 2
        return min(int(count * factor) + SPARE_PROBES, _PROBE_GROWTH * count)
