"""One sweep of tensor cross interpolation.

At each bond the rows are the partial points kept so far, extended by one site. The columns are the
previous sweep's rows, as in the two-site method (Savostyanov and Oseledets, "Fast adaptive
interpolation of multi-dimensional arrays in tensor train format"), and the far ends of some whole
points; random ones are added until they outnumber the rank. A pivoted QR picks the rows that span
the others, and the coefficients are the core. A whole point that is a column at every bond is
reproduced, even if none of its rows is picked.

Rows and columns are weighted by the share of the array that they stand for, so the ranks follow
the 2-norm, and a tall narrow peak is not resolved into its rounding noise.
"""

import functools
from dataclasses import dataclass, field
from itertools import accumulate, takewhile
from operator import mul

import numpy as np
import torch

from ..backend.arrays import Array
from ..common.progress import progress
from ..common.settings import check_memory
from .environments import Evaluator, advance
from .importance import MIN_WEIGHT, Samples, uniform
from .row_basis import QRCutoff, RowBasis
from .sampler import Sampler, Side

_EDGE = 0.2  # the weight of the first and last columns, between which any single jump lies


@dataclass
class CrossSweep:
    """What a sweep found. Its lists run in the direction of the sweep."""

    backward: bool
    cores: list[Array] = field(default_factory=list)
    sides: list[Side] = field(default_factory=list)
    rest: float = 0.0  # if the cap on ranks was reached, the typical error that it left in a value

    @property
    def train(self) -> list[Array]:
        """The cores from left to right."""
        return [core.T for core in reversed(self.cores)] if self.backward else self.cores

    @property
    def rank(self) -> int:
        """The largest rank."""
        return int(max(core.shape[2] for core in self.cores))

    @functools.cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self.cores)

    def at(self, digits: Array) -> Array:
        """The values at points given as `(count, sites)`, once the sweep has ended."""
        return self._evaluator(digits[:, ::-1] if self.backward else digits)[:, 0]


class _Columns:
    """Partial points that stand for all those beyond a bond."""

    def __init__(self, sampler: Sampler, way: int, generator: np.random.Generator) -> None:
        self.sampler, self.way, self.generator = sampler, way, generator
        self.steps = sampler.steps[::way]
        self.dims, self.table = np.array(list(map(len, self.steps))), np.concatenate(self.steps)
        self.starts = (self.dims.cumsum() - self.dims)[:, None]  # of each site's steps in the table
        self.counts = self.dims[::-1].astype(object).cumprod()[::-1]
        self.digits = np.zeros((0, len(self.steps)), int)  # of random points
        self.ends = self.ends_of(self.digits)
        self.environments = sampler.environments[way]
        self.tails = self.tails_of(self.digits)

    def ends_of(self, digits: Array) -> Array:
        """`(site, count, axes)`: the part of each point that lies on that site and later ones."""
        return np.asarray(self.table.take(self.starts + digits.T, 0)[::-1].cumsum(0)[::-1])

    def tails_of(self, digits: Array, site: int = 0) -> list[Array]:
        """For each bond from `site` on, the environments of the far ends of `digits`."""
        return self.environments.pull(self.environments.ends(len(digits)), site, digits)

    def random(self, site: int, count: int) -> Side:
        """From `site` on. A larger `count` gives the same ones and more.

        They take the values of the nearest sites in turn, since gaps there cost the most.
        """
        if count > len(self.digits):
            points = uniform(self.sampler.sizes, max(count, 96), self.generator)
            digits = self.sampler.digits(points)[:, :: self.way]
            self.digits = np.concatenate([self.digits, digits])
            self.ends = np.concatenate([self.ends, self.ends_of(digits)], 1)
            self.tails = self.tails_of(self.digits)
        found = plain = self.ends[site, :count]
        vectors, periods = self.tails[site][:count], accumulate(self.dims[site:-1], mul, initial=1)
        if short := list(takewhile(lambda period: period < count, periods)):
            turns, cells = np.divmod(np.arange(count), np.array(short)[:, None])
            stop = site + len(short)
            values, starts = self.digits[:count, site:stop].T, self.starts[site:stop]
            near = (np.take_along_axis(values, cells, 1) + turns) % self.dims[site:stop, None]
            moves = self.table.take(starts + near, 0) - self.table.take(starts + values, 0)
            found = plain + moves.sum(0)
            vectors = self.environments.pull(self.tails[stop][:count], site, near.T)[0]
        if self.sampler.padded:
            inside = (found < self.sampler.sizes).all(1, keepdims=True)
            found = np.where(inside, found, plain)
            vectors = np.where(inside, vectors, self.tails[site][:count])
        return Side(found, np.full(count, max(count, 1) ** -0.5), vectors)

    def every(self, site: int) -> Side:
        """All of them, from `site` on."""
        points = functools.reduce(_extend, self.steps[site:])
        digits = np.indices([len(step) for step in self.steps[site:]]).reshape(-1, len(points)).T
        vectors = self.tails_of(digits, site)[0]
        return Side(points, np.full(len(points), len(points) ** -0.5), vectors)


def _extend(points: Array, step: Array) -> Array:
    return np.asarray(points[:, None] + step).reshape(-1, points.shape[1])


def _join(*sides: Side) -> Side:
    return Side(*map(np.concatenate, zip(*sides)))


def cross_sweep(
    sampler: Sampler,
    previous: CrossSweep | None,
    held: Samples,
    cut: QRCutoff,
    generator: np.random.Generator,
) -> CrossSweep:
    """A sweep against the direction of `previous`, which reproduces the points `held`.

    Under a strict cut it ends, unfinished, at the first bond that needs more than the cap.
    """
    sweep = CrossSweep(previous is not None and not previous.backward)
    way = -1 if sweep.backward else 1
    columns = _Columns(sampler, way, generator)
    steps, digits = columns.steps, held.digits[:, ::way]
    edges = np.array([[0] * len(steps), [len(step) - 1 for step in steps]])
    ends = columns.ends_of(np.concatenate([digits, edges]))
    tails = columns.tails_of(np.concatenate([digits, edges]))
    kept, vectors = np.zeros_like(steps[0][:1]), columns.environments.ends(1)
    gram = np.ones((1, 1))  # of the functions that interpolate from the kept rows
    paths = held.weights[:, None]  # those functions at the held points, times the points' weights
    for k in progress(range(len(steps) - 1), sampler.what):
        d, reach = len(steps[k]), np.abs(paths)
        shares = np.sqrt(np.abs(gram.diagonal()) / d) + MIN_WEIGHT
        scales = np.maximum(shares, reach.max(0, initial=0))
        vectors = columns.environments.extend(vectors, k, d)
        rows = Side(_extend(kept, steps[k]), scales.repeat(d), vectors)
        weights = np.concatenate([(reach / scales).max(1), (_EDGE, _EDGE)])
        fixed = Side(ends[k + 1], weights, tails[k + 1])
        earlier = previous.sides[-1 - k] if previous else columns.random(k + 1, 0)
        count = 0 if previous else _enough(len(kept))
        basis = _sample_basis(rows, fixed, earlier, columns, k + 1, count, cut)
        if basis.capped:
            sweep.rest = max(sweep.rest, basis.rest())
            if cut.strict:
                return sweep
        chosen, mix = basis.interpolation()
        core = mix.reshape(len(kept), d, -1)
        gram = mix.conj().T @ (gram @ core.reshape(len(kept), -1)).reshape(mix.shape) / d
        paths, kept = advance(paths, core, digits[:, k]), rows.points[chosen]
        sweep.cores.append(core)
        # The next sweep's columns: the chosen rows, and some of the others.
        others = generator.permutation(np.flatnonzero(np.bincount(chosen, minlength=len(mix)) == 0))
        others = others[: len(chosen) + 8 if previous else len(chosen) // 8 + 4]
        weights = np.concatenate([np.sqrt(np.abs(gram.diagonal())), shares[others // d]])
        both = np.concatenate([chosen, others])
        sweep.sides.append(Side(rows.points[both], weights, vectors[both]))
        vectors = vectors[chosen]
    rows, last = Side(kept, np.ones(len(kept)), vectors), len(steps) - 1
    sweep.cores.append(sampler.crossed(rows, columns.every(last), way, last).T[..., None])
    return sweep


def _enough(rank: int) -> int:
    """How many columns to sample for `rank`. With none to spare, the fit would magnify errors."""
    return rank + rank // 3 + 5


def _sample_basis(
    rows: Side, fixed: Side, earlier: Side, columns: _Columns, site: int, count: int, cut: QRCutoff
) -> RowBasis:
    """The basis for `rows`, from `count` random columns or more."""
    sampler = columns.sampler
    values, eps = np.zeros((0, len(rows.points))), torch.finfo(sampler.dtype).eps
    while True:
        total = count + len(earlier.points)
        if complete := columns.counts[site] <= total + total // 4:
            far, values = _join(fixed, columns.every(site)), values[: len(fixed.points)]
        else:
            far = _join(fixed, earlier, columns.random(site, count))
        check_memory(
            len(rows.points) * len(far.points) * (48 + 8 * len(sampler.sizes)), sampler.what
        )
        unread = Side(*[part[len(values) :] for part in far])
        values = np.concatenate([values, sampler.crossed(rows, unread, columns.way, site)])
        basis = RowBasis(values, rows.weights, far.weights, cut, eps)
        rank = basis.rank
        if complete or rank == len(rows.points) or total > rank + rank // 8 + 2:
            return basis
        count = _enough(rank) - len(earlier.points)
