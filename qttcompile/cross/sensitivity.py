"""How much a function of trains magnifies their errors, measured on weighted samples."""

import math
from typing import Any

import numpy as np
import scipy.linalg
import torch

from ..backend.arrays import Array
from ..tt.propagation import Source, accurate_log_norm, gain, log_entries, settle, settled_log_norm
from ..tt.train import Train
from ..tt.uncertainty import Estimate, Profile
from .compose import TrainSampler, to_host
from .importance import UNIFORM, ImportanceSampler
from .leverage import leverage_samples, salient_points

_ANCHORS = 16  # from each train, of each kind
_PEAK = 3  # an error at one point is seldom more than this many typical ones above the typical one
_PROFILE = 1024  # points that are kept for the next function
_HUGE = 1e300  # stands for a change that has overflowed


class Sensitivity:
    """Of `f` to each input in turn. It gathers where the result's error lies."""

    def __init__(self, sampler: TrainSampler, result: Train) -> None:
        self.sampler, self.root = sampler, log_entries(result)
        self.points, self.weights = _survey(sampler, result)
        self.log_size = accurate_log_norm(result) - self.root  # of a typical value
        self.profiles: list[Profile] = []

    def source(self, number: int, train: Train) -> Source:
        """For the input that has this place among the arguments."""
        if not (known := settle(train)).total.value:
            return Source(known)
        log_size = settled_log_norm(train) - self.root
        size, placed = (
            float(np.exp2(min(log_size, 1000))),
            known.total.value - known.unlocated.value,
        )
        located = known.profile if placed > 0 else None
        error = known.unlocated.value if located else known.total.value
        changes, bends = self._changes(number, self.points, error * size, error)
        self.profiles.append(Profile(self.points, self.weights, changes))
        uniform = changes if len(changes) == self.sampler.total else changes[:UNIFORM]
        spread = scipy.linalg.norm(weighted := changes * self.weights)
        # Where one point decides, its own error counts, which may be several times the typical one.
        most = self._share(spread and spread * (1 + _PEAK * (weighted.max() / spread) ** 2)) / error
        usual = min(self._share(np.median(uniform)) / error, most)
        if known.is_rough and spread:  # a bend turns noise into a bias, which no smoothing removes
            bias = error * min(scipy.linalg.norm(bends * self.weights) / spread, 1.0)
            known = known._replace(unlocated=max(known.unlocated, Estimate(bias)))
        if not located:
            return Source(known, most, None, usual, usual)
        changes, _ = self._changes(number, located.points, placed * size * located.sizes)
        self.profiles.append(located._replace(sizes=changes))
        there = self._share(scipy.linalg.norm(changes * located.weights)) / placed
        return Source(known, most, there, usual, max(usual, there))

    def profile(self) -> Profile | None:
        """Where the changes that have been measured are largest."""
        if not self.profiles:
            return None
        parts = [np.concatenate(part) for part in zip(*self.profiles)]
        kept = np.argsort(parts[1] * parts[2])[-_PROFILE:]
        points, weights, sizes = (part[kept] for part in parts)
        size = scipy.linalg.norm(weights * sizes)
        return Profile(points, weights, sizes / size) if size else None

    def _share(self, change: float) -> float:
        return gain(math.log2(change), self.log_size) if change else 0.0

    def _changes(
        self, number: int, points: Array, shifts: Any, share: float = 0.0
    ) -> tuple[Array, Array]:
        """How far `f` moves where an input is off by `shifts`, or by a `share` of itself.

        Also the part of that which is the same whichever way the input is off.
        """
        sampler = self.sampler
        inputs = list(sampler.inputs(sampler.digits(points)).T)
        values, sizes, dtype = sampler(points), np.abs(inputs[number]), sampler.dtypes[number]
        shifts = np.maximum(shifts, share * sizes)
        steps = np.maximum(shifts, torch.finfo(dtype).eps ** 0.5 * sizes)  # or rounding would show
        moves = []
        # Both ways, since f may be undefined on one side. A complex error has any phase.
        with np.errstate(all="ignore"):
            for way in (1, 1j if dtype.is_complex else -1):
                moved = [a + way * steps if k == number else a for k, a in enumerate(inputs)]
                moves.append((sampler.probe(moved) - values) * (shifts / steps))
            bends = np.abs(moves[0] + moves[1]) / 2 * (not dtype.is_complex)
        changes = np.fmax(*np.abs(moves))
        return np.nan_to_num(changes, posinf=_HUGE), np.nan_to_num(bends, posinf=_HUGE)


def _survey(sampler: TrainSampler, train: Train) -> tuple[Array, Array]:
    """Points and their weights. Where `f` is steep the result has features, so many lie there."""
    if sampler.total <= 4 * UNIFORM:
        points = np.indices((*sampler.layout.shape, 1)).reshape(-1, sampler.total).T[:, :-1]
        return points, np.full(sampler.total, sampler.total**-0.5)
    generator, result = np.random.default_rng(0), to_host(train.plain())
    marks = [leverage_samples(cores, _ANCHORS, generator) for cores in (result, *sampler.trains)]
    salient = salient_points(result, _ANCHORS)
    anchors = sampler.points(np.concatenate([*marks, generator.permutation(salient)[:_ANCHORS]]))
    survey = ImportanceSampler(sampler, generator)
    points, weights = survey.draw(np.stack([0 * sampler.sizes, sampler.sizes // 2]), anchors)
    singles = sampler.points(np.unique(salient, axis=0))
    return np.concatenate([points, singles]), np.append(weights, [survey.single] * len(singles))
