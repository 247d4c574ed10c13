"""Whether a result that is lost in rounding is a true zero, which deserves no warning."""

import math

import numpy as np
import torch

from ..axes.layout import Layout
from ..backend.arrays import to_device
from ..ir.steps.apply import Apply
from ..tt.algebra import direct_sum
from ..tt.apply.product import multiply_trains
from ..tt.budget import Truncation
from ..tt.error import LOG_ZERO, worst
from ..tt.measure import log_norm
from ..tt.train import Train
from .execute import Runner
from .gains import ROUGHLY, modulated, plane_wave

_RESOLVED = 1e-3  # the relative error of a result that stands well above rounding
_RESOLVING = Truncation(_RESOLVED / 10, ROUGHLY.max_rank)


class Diagnosis:
    """Answers for one list of steps on one layout."""

    def __init__(self, runner: Runner, layout: Layout) -> None:
        self.runner, self.layout = runner, layout

    def is_true_zero(self, train: Train, result: Train, reduces: bool) -> bool:
        """Whether the steps would have shown a value, had the input changed once over its range."""
        with torch.no_grad():
            if self._kills_constant(train):
                return True
            if not reduces and self._has_grown(train, result):
                return False
            if self._sums_resolved_values(train):
                return True
            wave = plane_wave(self.layout, {a.name: 1 for a in self.layout.axes}, train)
            base = train.to(wave.dtype)
            if reduces:  # a sum of the input itself is still zero after most changes
                conjugate = Train([core.conj() for core in base.plain()])
                base = multiply_trains(base, conjugate, Truncation(1e-14))
            probe = direct_sum([base, modulated(base, wave)])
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
        kept = log_norm(modulated(values, Train(weights)))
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
        ones = plane_wave(self.layout, {}, train)
        return bool(log_norm(steps[0].run_exactly(ones)) == -math.inf)
