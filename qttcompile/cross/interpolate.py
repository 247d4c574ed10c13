"""A train from samples of a function: sweeps, each tested on fresh points, and a final rounding."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import torch

from ..axes.layout import Layout, site_dims
from ..axes.points import as_points
from ..backend.arrays import Array, from_numpy, to_numpy
from ..common.errors import InputError, warn_accuracy
from ..common.settings import check_limit, settings
from ..ir.masks import zero_padding
from ..tt.budget import Truncation, report
from ..tt.compress.exact import compress_exact
from ..tt.cores import Cores
from ..tt.dense import tt_svd
from ..tt.error import Error
from ..tt.measure import entries
from ..tt.scaling import balance
from ..tt.site_order import to_sites
from ..tt.train import Train
from .climb import climb, multistart_search
from .importance import MIN_WEIGHT, UNIFORM, ImportanceSampler, Samples
from .leverage import leverage_samples
from .rounding import round_measured
from .row_basis import QRCutoff
from .sampler import CoordinateSampler, Sampler
from .sweep import CrossSweep, cross_sweep

_SMALL = 2**12  # up to this size, reading every point takes fewer calls than sweeping
_MEDIUM = 2**26  # and up to this one all are read once sweeps have cost nearly as much
_SLACK = 10  # the error at one of the caller's pivots may be this many times tol
_TOL_SHARE = 0.5  # the interpolation gets this; the rest is for rounding and sampling error
_SWEEPS = 40  # a backstop: sweeps end when they pass their test or stop improving
_JUMP_SEARCHES = (32, 128, 256, 1024)  # in each test; the last number holds from then on
_EFFORTS = {1: 16, 2: 128}  # the effort of a wider search for hints, by the test's number
_PATIENCE = 4  # stop after this many sweeps in a row without improvement
_MAX_NOISE = 0.1  # noise above this share of f's typical size means that f does not compress
_ANCHORS = 128  # at most this many of the caller's pivots have points sampled around them
_PEAKED_RATIO = 1e-6  # if the median sample over the largest is below this, search for peaks
_OUTLIER = 100  # a sample with this many times the usual error may lie near a missed peak


def cross_interpolate(
    f: Callable[..., Any], layout: Layout, domain: Any, tol: Any, max_rank: Any, pivots: Any
) -> Train:
    """The train of `f` on `layout`, with its estimated relative error."""
    sampler = CoordinateSampler(f, layout, domain)
    return report(*interpolate(sampler, tol, max_rank, pivots), sampler.what)


def interpolate(
    sampler: Sampler, tol: Any, max_rank: Any, pivots: Any, small: int = _SMALL, blank: bool = False
) -> tuple[Train, Truncation]:
    """A train for `sampler`, and what was asked of it.

    An array of up to `small` points is read whole. With `blank`, all-zero samples do not warn.
    """
    Truncation.of(tol, max_rank, torch.float64)  # refuse bad arguments before f is called
    layout = sampler.layout
    columns = as_points([] if pivots is None else pivots, layout, f"{sampler.what}: pivots")
    given = np.array(columns, sampler.integers).reshape(len(layout.axes), -1 if columns else 0).T
    search = _CrossSearch(sampler, given, tol, max_rank) if sampler.total > small else None
    if search is None or (found := search.converged()) is None:
        return _from_every_point(sampler, given, tol, max_rank)
    if search.blank and not blank:
        warn_accuracy(
            f"{sampler.what}: f was zero at every point that was sampled"
            f"{', apart from its pivots' if search.given.values.any() else ''}, so the result is "
            "zero there and everywhere between. If f is nonzero elsewhere, name such points in "
            "pivots."
        )
    return search.finished(*found), search.goal


def _from_every_point(
    sampler: Sampler, pivots: Array, tol: Any, max_rank: Any
) -> tuple[Train, Truncation]:
    """From the value at every point."""
    layout = sampler.layout
    values = sampler.everywhere()
    dense, size = from_numpy(values).to(sampler.dtype), _norm(values.ravel() / sampler.total**0.5)
    vector, goal = to_sites(dense, layout), Truncation.of(tol, max_rank, dense.dtype)
    result = tt_svd(vector, site_dims(layout), goal)
    if len(pivots):
        given = Samples.at(sampler, pivots, np.ones(len(pivots)))
        if _pivot_error(result.cores, given, size) > _SLACK * goal.tol:
            result = tt_svd(
                vector, site_dims(layout), goal._replace(tol=goal.tol / sampler.total**0.5)
            )
    return result, goal


def _pivot_error(cores: Cores, given: Samples, size: float) -> float:
    """The worst error at the caller's pivots, each against its own value or the typical `size`."""
    if not len(given.points):
        return 0.0
    found = to_numpy(entries(cores, [from_numpy(values) for values in given.digits.T]))
    scales = np.maximum(np.abs(given.values), max(size, np.finfo(np.float64).tiny))
    return float((np.abs(found - given.values) / scales).max())


def _norm(values: Array) -> float:
    """The 2-norm, by a routine whose squares cannot overflow."""
    return float(scipy.linalg.norm(values, check_finite=False))


class _CrossSearch:
    """Sweeps until fresh samples agree. The worst samples of each test steer the next sweep."""

    def __init__(self, sampler: Sampler, pivots: Array, tol: Any, max_rank: Any) -> None:
        self.sampler, self.generator = sampler, np.random.default_rng(0)
        self.survey = ImportanceSampler(sampler, self.generator)
        self.pivots, self.efforts = pivots, dict(_EFFORTS)
        self.landmarks = np.stack([0 * sampler.sizes, sampler.sizes // 2])
        self.hints = self.survey.single_points(sampler.hints(1, self.generator))
        first = self.survey.around(self._anchors(), self._some_hints())
        heights = np.abs(first.join(self.hints).values)
        if np.median(heights[:UNIFORM]) <= _PEAKED_RATIO * heights.max():
            tops = multistart_search(sampler, self.generator)
            self.landmarks = np.concatenate([self.landmarks, tops])
            self.hints = self.hints.join(self.survey.single_points(tops))
            first = self.survey.around(self._anchors(), self._some_hints())
        self.blank = True  # whether f has been zero at all samples but the pivots
        first = first.join(self.hints)
        self._note(first)
        sizes = np.abs(first.values) * first.weights
        self.size = _norm(sizes)  # the root mean square of f
        self.goal = Truncation.of(tol, max_rank, sampler.dtype)
        self.given = first.take(slice(0))
        if len(pivots):
            self.given = Samples.at(sampler, pivots, np.ones(len(pivots)))
        heaviest = np.argsort(sizes)[-4:]
        self.tops = np.concatenate([self.landmarks[2:], first.points[heaviest[-1:]]])
        self.known = first.take(heaviest)  # every sample that has ever been among the worst
        self.held = first.take(heaviest[sizes[heaviest] > self.size / 8])
        self.noise = 0.0  # of f's values, once it has driven a bond past the limit
        self.cause, self.capped = "", False  # why the goal may be missed

    def _anchors(self, *found: Array) -> Array:
        anchors = [self.landmarks, self.generator.permutation(self.pivots)[:_ANCHORS], *found]
        return np.concatenate(anchors)

    def _some_hints(self) -> Array:
        return self.generator.permutation(self.hints.points)[:32]

    def _note(self, samples: Samples) -> None:
        if self.blank:
            given = set(map(tuple, self.pivots.tolist()))
            self.blank = all(tuple(point) in given for point in samples.points[samples.values != 0])

    def _outliers(self, uniform: Array, borders: Array, offset: int) -> Array:
        """The numbers of the samples to climb from, given the errors at two kinds of them."""
        usual = _OUTLIER * max(np.quantile(uniform, 0.9), self.size * np.finfo(np.float64).eps)
        far, near = np.argsort(uniform)[-4:], np.argsort(borders)[-4:]
        near = near[borders[near] > max(usual, self.goal.tol * self.size)]
        return np.concatenate([far[uniform[far] > usual], offset + near])

    def _climbed(self, sweep: CrossSweep, starts: Array) -> Samples:
        """Samples at and around the greatest errors that `starts` lead to."""

        def error(points: Array) -> Array:
            return np.asarray(np.abs(sweep.at(self.sampler.digits(points)) - self.sampler(points)))

        tops = climb(error, starts, self.sampler.sizes)
        return self.survey.single_points(tops).join(self.survey.around(tops, tops[:0]))

    def _pinned(self) -> Samples:
        """The caller's pivots, weighted so that each is met to `tol`, however little it weighs."""
        size = self.size or float(np.abs(self.given.values).max(initial=0)) or 1.0
        weights = size / np.maximum(np.abs(self.given.values), size)
        return self.given._replace(weights=np.maximum(weights, MIN_WEIGHT))

    def _tested(self, sweep: CrossSweep, number: int) -> float:
        """The error of `sweep`; this also chooses the points that the next one must reproduce.

        A function that has failed tests is likelier to hide more, so later tests are harder.
        """
        zooms = _JUMP_SEARCHES[min(number, len(_JUMP_SEARCHES) - 1)] * self.survey.stretches
        marks = self.sampler.points(leverage_samples(sweep.train, max(zooms, 64), self.generator))
        effort = self.efforts.pop(number, 0)
        if effort and len(more := self.sampler.hints(effort, self.generator)):
            self.hints = self.hints.join(self.survey.single_points(more))
        if len(self.hints.points):
            marks = np.concatenate([marks, self._some_hints()])
        floor = max(self.goal.tol / 8, 8 * torch.finfo(self.sampler.dtype).eps) * self.size
        guards = self.survey.locate_jumps(self.generator.permutation(marks)[:zooms], floor)
        marks = np.concatenate([self.generator.permutation(marks)[:48], guards.points[2::5][:128]])
        fresh = self.survey.around(self._anchors(self.held.points[-4:]), marks)
        borders = self.survey.across(np.concatenate([marks[:2], self.tops]))
        points, shares = self.sampler.features(8 * zooms, floor, self.generator)
        narrow = Samples.at(self.sampler, points, np.maximum(np.sqrt(shares), MIN_WEIGHT))
        samples = fresh.join(borders, guards, narrow, self.hints, self.known, self._pinned())
        errors, count = np.abs(sweep.at(samples.digits) - samples.values), len(fresh.points)
        beyond = errors[count : count + len(borders.points)]
        if len(starts := self._outliers(errors[:UNIFORM], beyond, count)):
            tops = self._climbed(sweep, samples.points[starts])
            samples = fresh.join(tops, samples.take(slice(count, None)))
            errors = np.insert(errors, count, np.abs(sweep.at(tops.digits) - tops.values))
        self._note(samples)
        new = len(errors) - len(self.known.points) - len(self.given.points)
        sizes, misses = np.abs(samples.values) * samples.weights, errors * samples.weights
        # The points on narrow features estimate the same sums, but for their own part of them.
        own = slice(new - len(self.hints.points) - len(points), new - len(self.hints.points))
        tallest = float(sizes[: new + len(self.known.points)].max())
        self.size = max(_norm(sizes[:count]), _norm(sizes[own]), tallest)
        # A point that is known to be wrong counts even if the fresh samples miss it.
        missed = max(_norm(misses[:count]), _norm(misses[own]), float(misses[count:].max()))
        worst = np.argsort(misses)[-(zooms + len(points)) // 4 :]
        worst = worst[misses[worst] >= self.goal.tol * self.size / 1000]
        self.held = self.known.join(samples.take(worst)) if number else samples.take(worst)
        self.known = self.known.join(samples.take(worst[worst < new]))
        return missed / self.size if self.size else float(missed > 0)

    def converged(self) -> tuple[CrossSweep, float] | None:
        """The best sweep and its error, or None if it is better to read every point."""
        goal, limit = self.goal, settings.rank_limit
        aim = max(_TOL_SHARE * goal.tol, 8 * torch.finfo(self.sampler.dtype).eps)
        share, bearable = aim / 8 / math.sqrt(len(self.sampler.steps)), 4 * aim
        # Interpolating beyond max_rank lets the final rounding choose the best directions.
        cap = min(limit, 2 * goal.max_rank + 4) if goal.max_rank else limit
        strict = not goal.max_rank or goal.max_rank > limit
        sweep: CrossSweep | None = None
        best, least, idle, widest = CrossSweep(False), math.inf, 0, 0
        for number in range(_SWEEPS):
            cut = QRCutoff(share * self.size, bearable * self.size, self.noise, cap, strict)
            held = self.held.join(self._pinned())
            found = cross_sweep(self.sampler, sweep, held, cut, self.generator)
            if found.rest and strict:
                self._past_limit(found.rest)
                continue
            sweep = found
            size, error = self.size, self._tested(sweep, number)
            if error <= aim and (number > 1 or self.survey.stretches > 1):
                error = self._tested(sweep, number + 1)
            if self.sampler.total <= min(_MEDIUM, self.sampler.affordable):
                return None
            if self.size > 4 * size:  # a peak has come to light, which earlier tests missed
                least = math.inf
            stalled, growing = error > 0.7 * least, sweep.rank > 1.2 * widest
            if error < least or not best.cores:
                best, least = sweep, error
            idle, widest = idle + 1 if stalled and not growing else 0, max(widest, sweep.rank)
            if stalled and growing and least <= goal.tol:  # further ranks would only follow noise
                break
            self.capped |= bool(sweep.rest)
            if error <= aim or idle >= (1 if sweep.rest or self.noise else _PATIENCE):
                break
            if 0 < 3 * sweep.rest < error * self.size:  # the sweep has fitted noise
                self.noise = 1.5 * sweep.rest
            elif not growing:
                share, bearable = share / 3, bearable / 3
        if least > aim and not self.cause:
            self.cause = (
                "the interpolation has not converged. "
                "Raise tol, or name the points where f is least regular in pivots"
            )
        return best, least

    def _past_limit(self, rest: float) -> None:
        """Treat what the limit on ranks leaves over as noise, unless that is much of `f`."""
        self.noise, limit = max(1.5 * rest, 4 * self.noise), settings.rank_limit
        if self.noise > _MAX_NOISE * self.size:
            what = ": f does not compress in this layout, and needs a rank of {} or more"
            cure = "Try another layout, pass max_rank"
            check_limit("rank_limit", limit + 1, self.sampler.what + what, cure)
        self.cause = (
            f"f holds noise, or detail that needs ranks past the limit of {limit}. "
            "Raise tol or qtt.settings.rank_limit, or compute f more precisely"
        )

    def finished(self, sweep: CrossSweep, error: float) -> Train:
        """The train, at the least ranks that keep both the tolerance and the caller's pivots."""
        if not math.isfinite(error):
            raise InputError(
                f"{self.sampler.what}: the values of f are too large to interpolate. Scale f down."
            )
        goal, dtype = self.goal, self.sampler.dtype
        wide = torch.promote_types(dtype, torch.float64)
        cores = zero_padding(
            Train([from_numpy(core) for core in sweep.train]).to(wide), self.sampler.layout
        ).cores
        spare = (
            0.6 * math.sqrt(goal.tol**2 - error**2) if error < goal.tol else min(error, 1e-3) / 2
        )
        result = round_measured(
            Train(balance(cores)), goal._replace(tol=max(spare, np.finfo(np.float64).eps))
        )
        # One point among 2^100 weighs nothing in the 2-norm, so rounding may have dropped it.
        lost = _pivot_error(result.cores, self.given, self.size)
        if not result.error.capped and lost > _SLACK * max(goal.tol, error):
            whole = balance(compress_exact(cores))
            if all(goal.cap(core.shape[-1]) == core.shape[-1] for core in whole):
                result = Train(whole)
            else:
                result.error = Error(lost, capped=True)
        cut = float(result.error.truncation)
        capped = result.error.capped or (self.capped and error > goal.tol)
        # Without a tol, only `cut` is reported; under a cap, it is the part that the cap explains.
        if capped or not goal.tol:
            cut, error = math.hypot(cut, error), 0.0
        precision = torch.finfo(dtype).eps / 2 * math.sqrt(len(cores)) if self.size else 0.0
        cause = self.cause if error > 100 * torch.finfo(dtype).eps else ""
        total = Error(cut, math.hypot(error, precision), capped, cause)
        return Train(result.cores, total).to(dtype)
