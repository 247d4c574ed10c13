"""What a result's error means, found by running the same steps on probes.

An input's own error is rough where the input is smooth, so a difference magnifies it. And a result
that is lost in rounding may be a true zero, which deserves no warning.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch

from ..axes.axis import digit_weights
from ..axes.layout import Layout, named_axes, site_dims
from ..backend.arrays import Array, from_numpy, to_device
from ..ir.masks import zero_padding
from ..ir.steps.apply import Apply
from ..ir.steps.constant import Constant
from ..ir.steps.trainable import TrainableMPO
from ..tt.algebra import difference, direct_sum, hadamard, times
from ..tt.apply.product import multiply_trains
from ..tt.budget import Truncation
from ..tt.error import LOG_ZERO, Errors, worst
from ..tt.measure import log_norm, rough_log_norm
from ..tt.train import Train
from .execute import Runner

_INPUT_FACTOR = 8  # below this factor, an input's error is the input's affair
_ROUGHLY = Truncation(0.1, 64)  # only the size of a probe's result matters
_EVEN = 0.03  # the share of an input's error that is taken to lie evenly, however faint it is there
_RESOLVED = 1e-3  # the relative error of a result that stands well above rounding
_RESOLVING = Truncation(_RESOLVED / 10, _ROUGHLY.max_rank)


class Diagnosis:
    """Answers for one list of steps on one layout."""

    def __init__(self, runner: Runner, layout: Layout) -> None:
        self.runner, self.layout = runner, layout
        self.known: float | None = None  # log2 of what the steps magnify noise by

    def magnification(self, train: Train, result: Train, error: float, tol: float) -> Errors:
        """How many times the steps magnify the relative `error` of `train`, if that matters."""
        if result.log_norm is None:
            return 0.0
        before = np.maximum(rough_log_norm(train), LOG_ZERO)
        shrinks = worst(before - np.maximum(result.log_norm, before - 2000))
        matters = math.log2(max(_INPUT_FACTOR, tol / error / 2)) - shrinks
        bound = sum(step.gain for step in self.runner.steps)
        if bound <= matters or self._noise_gain(train) <= matters:
            return 0.0
        local = self._gain(_modulated(train, self._noise(train)))
        gain = np.logaddexp2(local, self._noise_gain(train) + math.log2(_EVEN))
        factor = np.exp2(np.minimum(gain + before - np.maximum(result.log_norm, LOG_ZERO), 500))
        found: Errors = factor * (factor > _INPUT_FACTOR) * (result.log_norm > -math.inf)
        return found

    def _noise_gain(self, train: Train) -> float:
        if self.known is None or any(isinstance(s, TrainableMPO) for s in self.runner.leaves):
            self.known = float(self._gain(self._noise(train)))
        return self.known

    def _noise(self, like: Train) -> Train:
        """A train of rank 1 whose entries, and whose spectrum on each site, are all of size 1."""
        signs = np.random.default_rng(0).choice([-1j, 1j], len(like))
        steps = [(np.arange(d), d) for d in site_dims(self.layout)]
        return _rank_one(
            [np.exp(s * np.pi * j * (j + d % 2) / d) for s, (j, d) in zip(signs, steps)], like
        )

    def _gain(self, train: Train) -> Errors:
        with torch.no_grad():
            probe = zero_padding(train, self.layout)
            after = self.runner(probe, _ROUGHLY)
            if any(isinstance(step, Constant) for step in self.runner.leaves):
                after = difference(after, self.runner(times(probe, 0), _ROUGHLY))
        gain: Errors = log_norm(after) - np.maximum(log_norm(probe), LOG_ZERO)
        return gain

    def is_true_zero(self, train: Train, result: Train, reduces: bool) -> bool:
        """Whether the steps would have shown a value, had the input changed once over its range."""
        with torch.no_grad():
            if self._kills_constant(train):
                return True
            if not reduces and self._has_grown(train, result):
                return False
            if self._sums_resolved_values(train):
                return True
            wave = _rank_one(self._wave(), train)
            base = train.to(wave.dtype)
            if reduces:  # a sum of the input itself is still zero after most changes
                conjugate = Train([core.conj() for core in base.plain()])
                base = multiply_trains(base, conjugate, Truncation(1e-14))
            probe = direct_sum([base, _modulated(base, wave)])
            return worst(self.runner(probe, _RESOLVING).error.roundoff) < _RESOLVED

    def _has_grown(self, train: Train, result: Train) -> bool:
        """Whether rounding error has come near the input's size, as under an unstable filter.

        Such an operator's small entries matter, and it shows any probe by its large ones alone.
        """
        return any(isinstance(s, Apply) and s.lossless_only for s in self.runner.leaves) and (
            worst(log_norm(result) - np.maximum(log_norm(train), LOG_ZERO)) > math.log2(_RESOLVED)
        )

    def _sums_resolved_values(self, train: Train) -> bool:
        """Whether the last step only adds up its input, which stands well above rounding."""
        before, last = self.runner.steps[:-1], next(reversed(self.runner.steps), None)
        if not isinstance(last, Apply) or last.is_complex or any(c.min() < 0 for c in last.cores):
            return False
        terms = Runner(before)(train, _RESOLVING)
        if worst(terms.error.roundoff) >= _RESOLVED:
            return False
        # A mask or a slice may leave out all that was resolved.
        values = terms.on_sites(last.sites[0])
        weights = [to_device(c.sum(1), values.dtype, values.device) for c in last.cores]
        kept = log_norm(_modulated(values, Train(weights)))
        return bool(np.all(kept >= log_norm(values) + last.norms[1] - 1))

    def _kills_constant(self, train: Train) -> bool:
        """Whether one exact gate maps a constant to exactly zero, which holds at any size."""
        steps = self.runner.steps
        if (
            len(steps) > 1
            or not isinstance(steps[0], Apply)
            or steps[0].error
            or steps[0].gates[1:]
        ):
            return False
        if not all(bool((core == core[..., :1, :]).all()) for core in train.plain()):
            return False
        ones = _rank_one([np.ones(d) for d in site_dims(self.layout)], train)
        return bool(log_norm(steps[0].run_exactly(ones)) == -math.inf)

    def _wave(self) -> list[Array]:
        """One period along every axis."""
        sites = []
        for site in self.layout.sites:
            turns = np.zeros(1)
            for name, position in site:
                axis = named_axes(self.layout)[name]
                step = digit_weights(axis)[position] / axis.size
                turns = np.add.outer(turns, step * np.arange(axis.bases[position])).ravel()
            sites.append(np.exp(2j * np.pi * turns))
        return sites


def _rank_one(sites: Sequence[Array], like: Train) -> Train:
    dtype, device = like.dtype.to_complex(), like.device
    return Train([to_device(from_numpy(site[None, :, None]), dtype, device) for site in sites])


def _modulated(train: Train, factor: Train) -> Train:
    return Train(hadamard(train.to(factor.dtype).plain(), factor.plain()))
