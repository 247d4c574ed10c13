"""The route through the whole array, for a small state whose ranks are nearly full."""

import functools
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..backend.arrays import norm_of, to_numpy
from ..backend.threads import one_host_thread
from ..common.settings import settings
from ..compiler.cost import DENSE_MODEL, Model, engine_model
from ..ir.steps.apply import Apply
from ..ir.steps.base import Step, leaves, rank_of, run_dense
from ..ir.steps.move import Move
from ..tt.apply.product import round_train
from ..tt.budget import Truncation
from ..tt.dense import contract, tt_svd
from ..tt.error import sweep_roundoff, worst
from ..tt.train import Train

_LARGEST = 2**22  # entries, times a batch's members: 64 MB, and an operator's rank times that
_LEAST_RANK = 32  # below this a sweep takes less time than pricing it
_SMALLEST = 1e-15  # a smaller array may have lost digits to underflow in single precision
_ROUNDOFF_SHARE = 0.1  # of tol; if the bound on roundoff is more, only a sweep can estimate it


class DenseRoute:
    """Decides by the cost model, once for each rank."""

    def __init__(self, steps: Sequence[Step], after: Sequence[int]) -> None:
        self.steps, self.after = steps, tuple(after)
        self.is_cheaper = functools.lru_cache(64)(self._is_cheaper)

    @cached_property
    def _size(self) -> float:
        """The most entries that the array has on the way; no end of them if it cannot go."""
        listed = set(leaves(self.steps))
        if not any(step.is_stage for step in listed) or not all(
            isinstance(step, Apply | Move) for step in listed
        ):
            return math.inf
        return max(math.prod(side) for step in listed for side in step.sites)

    def _is_cheaper(self, rank: int, model: Model) -> bool:
        # Near full rank, a result has about all the rank that its sites allow.
        full = min(rank * rank_of(self.steps), math.isqrt(math.prod(self.after)))
        dense = DENSE_MODEL.steps(self.steps, rank) + DENSE_MODEL.conversion(self.after, full)
        return dense < model.steps(self.steps, math.isqrt(rank * max(rank, full)))

    def __call__(self, train: Train, goal: Truncation) -> Train | None:
        """The result, unless sweeps are cheaper or would know its error better."""
        if self._size > _LARGEST or not goal.tol or train.device.type != "cpu":
            return None
        if (rank := train.rank) < _LEAST_RANK:
            return None
        size = self._size * math.prod(train.batch)
        limit = min(
            _LARGEST, settings.dense_limit, settings.memory_limit // (64 * rank_of(self.steps))
        )
        if size > limit or train.tracked or not self.is_cheaper(rank, engine_model(train.device)):
            return None
        # Rounding shows whether the input cancels within itself, and leaves it well conditioned.
        with one_host_thread:  # few of its matrices are large, so threads would mostly wait
            start = round_train(train, Truncation(_ROUNDOFF_SHARE * goal.tol / 1e3))
        vector = run_dense(self.steps, contract(start.cores))
        sizes = to_numpy(norm_of(vector, dim=-1)).astype(np.float64)
        if start.log_norm is None or not (np.isfinite(sizes) & (sizes > _SMALLEST)).all():
            return None
        listed, log_norm = leaves(self.steps), np.log2(sizes)
        own = sum(step.error + sweep_roundoff(vector.dtype, len(train)) for step in listed)
        gain = sum(step.gain for step in self.steps) + start.log_norm - log_norm
        error = (own + start.error.total()) * np.exp2(np.minimum(gain, 100))
        if worst(error) > _ROUNDOFF_SHARE * goal.tol:
            return None
        result = tt_svd(vector, self.after, goal.leaving(1, error)).with_roundoff(error)
        result.log_norm = log_norm
        return result
