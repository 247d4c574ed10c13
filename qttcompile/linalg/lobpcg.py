"""The least eigenvalues by LOBPCG (Knyazev, 2001), on vectors that come with their images.

A preconditioned residual is `w = inv(S + σ) r`, so its image `S w = r - σ w` is known without
applying the stencils S. Every iterate is a combination of such pairs.
"""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import scipy.linalg

from ..backend.arrays import EPS, Array
from ..common.progress import progress
from .vectors import FINEST, Space, Vector, inner

_MOST_ITERATIONS = 1000  # a backstop, after which the solver warns
_PATIENCE = 40  # iterations in which the error must halve
_FALLING = 0.1  # or else the values must fall by this share of the error
_DEPENDENT = 1e-3  # of the Gram matrix's largest eigenvalue; less would magnify truncation too much
_FINER = 16  # a direction's weight may be this large, and its truncation must not show
_STEP = 4  # a step is cut finer than the sum that it joins, which then sheds its errors
# An image far above this rank and its vector's is mostly old truncation error, so cuts then grow,
# up to a factor at which that error would start to show in the values.
_NOISY_RANK, _NOISIEST = 32, 300
_LOCKING_OVERLAP = 0.99  # a converged vector that overlaps its update this much is kept as is
_TRUNCATION = 0.3  # of tol, for each sum; what they do to a value is measured and taken out
_MIN_RESIDUAL_RATIO = 30  # a residual below this many truncation errors is mostly noise
_RESTART_FACTOR = 1000  # how much finer the truncation is after a restart
_GAP_SHARE = 0.1  # the share of the gap allowed to the first unwanted Ritz pair


class Pair(NamedTuple):
    """A vector and its image. The errors that each holds tell how well the two fit."""

    vector: Vector
    image: Vector


class Direction(NamedTuple):
    """A preconditioned residual, and the norm of the part of the residual that matters."""

    pair: Pair
    residual: float
    reach: float  # gaps larger than this count as this, in the bound on the error


class Spectrum(NamedTuple):
    """Eigenvalues in ascending order, their vectors, and the absolute errors of the values."""

    values: Array
    vectors: list[Vector]
    errors: Array


class PairSource(Protocol):
    """Where an iteration's pairs come from."""

    least: float  # the least level spacing of the operator's stencils, if it is known
    stiffness: float  # how much the operator magnifies the truncation error of a direction

    def direction(self, residual: Vector, value: float, error: float) -> Direction:
        """The preconditioned residual of a Ritz value, with an absolute `error` in the vector."""

    def probe(self, vector: Vector, value: float) -> Pair:
        """A fresh pair, whose vector is close to this Ritz vector."""


def estimate(
    values: Array, residuals: Array, count: int, reach: float = math.inf
) -> tuple[Array, Array]:
    """Bounds on the errors of the first `count` Ritz values, and of their vectors.

    A value is within its residual of an eigenvalue, and within its square over the gap to those
    that have not been computed (Kato and Temple).
    """
    own, ends = residuals[:count], values[count:] - residuals[count:]
    gaps = np.minimum((ends[0] if len(ends) else math.inf) - values[:count], reach)
    angles = own / np.maximum(gaps, np.maximum(own, 1e-300))
    return own * angles, angles


def scale_of(values: Array, count: int, spacing: float = 0.0) -> float:
    """What errors are relative to.

    An eigenvalue of zero has no scale but the next one's, or the stencils' level `spacing`.
    """
    nearby = max(float(abs(values).max()), spacing)
    return max(float(np.linalg.norm(values[:count])), 0.01 * nearby, 1e-300)


def _combine(
    space: Space, pairs: Sequence[Pair], weights: Array, error: float, scale: float
) -> Pair:
    parts = []
    for terms, within in zip(zip(*pairs), (error, error * scale)):
        scaled = [term * weight for term, weight in zip(terms, weights)]
        found = space.add(scaled, within, max(term.norm for term in scaled))
        parts.append(found.with_error(math.hypot(found.error, *[term.error for term in scaled])))
    return Pair(*parts)


def _ritz(pairs: Sequence[Pair], old: int) -> tuple[Array, Array]:
    """The Ritz values and their coefficients. The older of two pairs gives the image."""
    size = len(pairs)
    mass, stiffness = np.eye(size, dtype=complex), np.zeros((size, size), complex)
    for i, (vector, _) in enumerate(pairs):
        for j, (other, image) in enumerate(pairs[: i + 1]):
            stiffness[i, j] = inner(vector, image)
            mass[i, j] = inner(vector, other) if j < i else vector.norm**2
    if not (mass.imag.any() or stiffness.imag.any()):
        mass, stiffness = mass.real, stiffness.real
    lower = np.tril(stiffness, -1)
    stiffness = lower + lower.conj().T + np.diag(stiffness.diagonal().real)
    mass = np.tril(mass) + np.tril(mass, -1).conj().T
    basis = np.diag(1 / np.sqrt(mass.diagonal().real)).astype(mass.dtype)
    kept = basis[:, :0]
    for block in (basis[:, :old], basis[:, old:]):  # only fresh pairs may be dropped
        block = block - kept @ (kept.conj().T @ mass @ block)
        weights, turn = np.linalg.eigh(block.conj().T @ mass @ block)
        large = weights > _DEPENDENT * (weights.max(initial=0) if old else _DEPENDENT)
        kept = np.hstack([kept, block @ turn[:, large] / np.sqrt(weights[large])])
    values, mix = scipy.linalg.eigh(kept.conj().T @ stiffness @ kept)
    return values, kept @ mix


class _Iteration:
    """The Ritz pairs so far, with what is known of their errors."""

    def __init__(
        self, space: Space, method: PairSource, count: int, offset: float, tol: float, finer: float
    ) -> None:
        self.space, self.method, self.finer = space, method, finer
        self.count, self.offset, self.tol = count, offset, tol
        self.pairs: list[Pair] = []
        self.values: Array = np.zeros(0)
        self.noise = 0.0
        self.cuts: dict[int, float] = {}  # each residual's truncation, if it could be much finer
        self.directions: dict[int, Direction] = {}
        self.steps: dict[int, Pair] = {}

    def advance(self, fresh: list[Pair], active: Sequence[int], width: int) -> None:
        """The best `width` pairs in the span of the present ones and `fresh`."""
        space, old = self.space, self.pairs
        values, mix = _ritz(old + fresh, len(old))
        before, self.values = self.values, values[:width]
        self.scale = scale_of(self.values + self.offset, self.count, self.method.least)
        self.pairs, self.steps = [], {}
        # Values that are still far off say little of the scale that they will end at.
        doubt = max([self.directions[j].residual for j in active if j < self.count], default=0.0)
        least = max(self.scale - doubt if old else 0.0, self.scale / 30)
        # Nearly dependent directions get large weights, which magnify their truncation errors. A
        # cut below those would keep them at full rank.
        errors = np.array([pair.vector.error for pair in fresh[: len(active) or None]])
        made = np.linalg.norm(errors[:, None] * mix[len(old) :][: len(errors), :width], axis=0)
        self.noise = max(self.noise, _STEP * float(made[active or slice(None)].max()))
        for j, value in enumerate(self.values):
            # A converged pair would only gather the truncation error of the others' directions.
            settled = j < len(old) and j not in active and abs(mix[j, j]) > _LOCKING_OVERLAP
            if settled and fresh and abs(value - before[j]) <= self.directions[j].residual:
                self.pairs.append(old[j])
                self.values[j] = before[j]
                continue
            # The operator magnifies a vector's truncation, which its image must not have to keep.
            size = max(abs(value), self.scale, self.method.stiffness)
            fine = max(_TRUNCATION * self.tol * least / size / self.finer, FINEST)
            error, terms, weights = max(fine, self.noise), old, mix[: len(old), j]
            if fresh:
                self.steps[j] = _combine(space, fresh, mix[len(old) :, j], error / _STEP, size)
                terms, weights = [*old, self.steps[j]], np.append(weights, 1)
            pair = _combine(space, terms, weights, error, size) if old else self.steps.pop(j)
            if j in active and pair.image.rank > max(_NOISY_RANK, 2 * pair.vector.rank):
                self.noise = max(self.noise, min(1.5 * error, _NOISIEST * fine))
            # A coarser residual would be rough, and the iterates would have to keep that.
            residual = space.add([pair.image, pair.vector * -value], error * size)
            self.directions[j] = self.method.direction(
                residual.with_error(0.0), value, fine / _FINER
            )
            self.pairs.append(pair)
            self.cuts[j] = error * size if fine > _RESTART_FACTOR * FINEST else 0.0

    def assess(self) -> tuple[Array, Array, list[int]]:
        """The errors of the values and of the vectors, and the pairs that need more work."""
        values, count = self.values, self.count
        residuals = np.array([self.directions[j].residual for j in range(len(values))])
        reach = min(direction.reach for direction in self.directions.values())
        errors, angles = estimate(values, residuals, count, reach)
        floor = FINEST * max(float(abs(values[:count]).max()), self.method.stiffness) / 10
        wanted = max(0.7 * self.tol * self.scale / math.sqrt(count), floor)
        gap = min(values[-1] - values[count - 1], reach)
        active = [j for j in range(count) if errors[j] > wanted]
        active += [
            j for j in range(count, len(values)) if residuals[j] > max(_GAP_SHARE * gap, wanted)
        ]
        return errors, angles, active

    def drift(self, j: int) -> tuple[float, float]:
        """How far truncation has moved a value, and the error of that.

        A Hermitian operator gives equal products both ways round, unless an image is off.
        """
        vector, image = self.pairs[j]
        probe = self.method.probe(vector, self.values[j])
        overlap = inner(vector, probe.vector)
        seen = (
            (inner(probe.vector, image) - inner(probe.image, vector)) / overlap.conjugate()
        ).real
        apart = self.space.distance(probe.vector * (1 / overlap), vector)
        bound = math.hypot(image.error, self.values[j] * vector.error)
        # Truncation errors spread over all bonds, so little of them lies along any one vector.
        unseen = 0.2 * apart * bound
        own = math.hypot(probe.image.error, self.values[j] * probe.vector.error) / abs(overlap)
        # After few iterations the pair's own errors are less than the probe's.
        if bound < math.hypot(unseen, own):
            return 0.0, math.hypot(bound, 4 * EPS * self.values[j])
        return seen, math.hypot(unseen, own, 4 * EPS * self.values[j])


def lobpcg(
    space: Space,
    method: PairSource,
    starts: Iterable[Pair],
    count: int,
    offset: float,
    tol: float,
    finer: float = 1.0,
) -> Spectrum:
    """The `count` least eigenvalues of the operator plus `offset`, and one more to find the gap.

    It takes `starts` until enough of them are independent.
    """
    state, fresh = _Iteration(space, method, count, offset, tol, finer), list[Pair]()
    for pair in starts:
        fresh += [pair] if pair.vector.norm else []
        if len(fresh) > count and len(_ritz(fresh, 0)[0]) > count:
            break
    active, history, sums = list[int](), list[float](), list[float]()

    def restart() -> Spectrum:
        """Start again from the present vectors, with fresh images and a finer truncation."""
        pairs = [method.probe(p.vector, v) for p, v in zip(state.pairs, state.values)]
        return lobpcg(space, method, pairs, count, offset, tol, finer * _RESTART_FACTOR)

    for _ in progress(range(_MOST_ITERATIONS), "eigsh"):
        state.advance(fresh, active, count + 1)
        errors, angles, active = state.assess()
        history.append(min([float(np.linalg.norm(errors)), *history[-1:]]))
        sums.append(float(state.values[:count].sum()))
        stalled = len(history) > _PATIENCE and history[-1] > history[-1 - _PATIENCE] / 2
        # While a vector moves between potential wells, its value falls but its residual does not.
        stalled = stalled and sums[-1 - _PATIENCE] - sums[-1] < _FALLING * history[-1]
        if not active or stalled or space.capped:
            break
        # Close eigenvalues need very small residuals. Once a residual nears the truncation error,
        # its search direction is mostly noise, so restart with a finer truncation.
        if any(state.directions[j].residual < _MIN_RESIDUAL_RATIO * state.cuts[j] for j in active):
            return restart()
        fresh = [state.directions[j].pair for j in active]
        fresh += [state.steps[j] for j in active if j in state.steps]
        fresh = [pair for pair in fresh if pair.vector.norm]
    drifts, noise = np.array([state.drift(j) for j in range(count)]).T
    # A long run gathers truncation error in its images.
    if np.linalg.norm(noise) > tol * state.scale and any(state.cuts.values()) and not space.capped:
        return restart()
    # Pairs that were left alone are not quite orthogonal to the others.
    values, mix = _ritz(state.pairs, len(state.pairs))
    vectors = [pair.vector for pair in state.pairs]
    found = [
        space.add([v * c for v, c in zip(vectors, column)], tol / 10, 1.0).with_error(angle)
        for column, angle in zip(mix.T, angles)
    ]
    values[:count] = np.sort(values[:count] - drifts)
    return Spectrum(values + offset, found, np.hypot(errors, noise))
