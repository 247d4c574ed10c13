"""A function of some trains' values, as a sampler for cross interpolation."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..autodiff.nodes import GRADIENT_SLACK
from ..axes.layout import Layout
from ..backend.arrays import Array, from_numpy, is_tracked, to_numpy
from ..common.errors import InputError
from ..tt.budget import report
from ..tt.cores import Cores
from ..tt.dense import contract
from ..tt.scaling import balance
from ..tt.site_order import from_sites
from ..tt.train import Train
from .argument import Argument, plain
from .environments import Environments, Evaluator
from .explore import Explorer
from .interpolate import interpolate
from .levels import LevelSampler, coordinates
from .leverage import leverage_samples, salient_points
from .memo import Memo, point_keys, value_keys
from .sampler import Sampler

_SMALL = 2**16  # points up to which the whole array takes less time than the sweeps
_BEAM = 64  # points that a search of an input keeps, at the least effort
_ROUNDOFF = 16  # a value below this many epsilons of its terms cannot be told from zero
_ENTRY_ERROR = 10  # an entry's error over the largest entry is taken as this many 2-norm errors
_MAX_SLACK = 1e-4  # the largest deviation, relative to the largest entry, that counts as noise
_BETWEEN = np.array([0.381966, 0.771845])  # shares of the way from one value to another
_TRIES = 256  # calls of f that may go on finding the values that it refuses
_PEAKS = 8  # this many of the largest results of a call are checked for a pole


def compose_trains(
    sampler: "TrainSampler", tol: Any, max_rank: Any, pivots: Any, familiar: bool, gradient: bool
) -> Train:
    """The cores of a function of trains, and their estimated relative error.

    A `familiar` function, such as NumPy's, hides no narrow spike, so all-zero samples are trusted.
    A `gradient` is often zero too, and may miss `tol` by more before it warns.
    """
    sampler.familiar = familiar
    is_zero = not any(core.any() for train in sampler.trains for core in train)
    blank = familiar or gradient or is_zero
    train, goal = interpolate(sampler, tol, max_rank, pivots, _SMALL, blank)
    slack = GRADIENT_SLACK if gradient else 1
    return report(train, goal._replace(tol=slack * goal.tol), sampler.what)


def to_host(cores: Cores) -> list[Array]:
    """The cores as arrays in double precision, with the scale evened out."""
    wide = torch.promote_types(cores[0].dtype, torch.float64)
    found = [core.detach().cpu().to(wide) for core in cores]
    if not all(np.isfinite(to_numpy(core)).all() for core in found):
        raise InputError(
            "the state's cores hold NaN or inf. Mend the step that made them, or apply "
            "torch.nan_to_num to each core."
        )
    return [to_numpy(core) for core in balance(found)]


class TrainSampler(Sampler):
    """For a function of the values of trains on `layout`, which have one precision and device.

    `errors` are the trains' own relative errors.
    """

    discount = 64  # whole trains are contracted by a few large matrix products
    familiar = True  # whether `f` is the package's own: cheap, pointwise, and without surprises

    def __init__(
        self,
        f: Callable[..., Any],
        trains: Sequence[Cores],
        errors: Sequence[float],
        layout: Layout,
        what: str,
    ) -> None:
        super().__init__(f, layout, what)
        self.dtypes, self.device = [train[0].dtype for train in trains], trains[0][0].device
        self.single = torch.finfo(self.dtypes[0]).bits < 64
        self.trains = [to_host(train) for train in trains]
        mirrored = [[core.T for core in reversed(train)] for train in self.trains]
        self.environments = {1: Environments(self.trains), -1: Environments(mirrored)}
        self.inputs = Evaluator(self.environments[1].cores)
        roundoff = _ROUNDOFF * torch.finfo(self.dtypes[0]).eps
        self.slacks = [min(max(_ENTRY_ERROR * error, roundoff), _MAX_SLACK) for error in errors]
        self.parts = np.array([dtype.is_complex for dtype in self.dtypes])
        # The least and the greatest of the inputs' real coordinates so far.
        self.bounds = np.array([[np.inf], [-np.inf]]).repeat(len(trains) + self.parts.sum(), 1)
        self.explorer: Explorer | None = None
        # A point's inputs round differently at each bond, so they do not tell if it was read.
        self.visited = Memo()
        self.whole: Array | None = None  # the values, once all have been read
        self.pointwise = False  # whether f has been seen to treat each point on its own
        self.highest = 0.0  # of f's values so far

    def hints(self, effort: int, generator: np.random.Generator) -> Array:
        """Where the inputs have needles, jumps and their largest values."""
        found = []
        for train in self.trains:
            rank = max(len(core) for core in train)
            width = max(_BEAM * effort * 16 // max(rank, 16), 8 * rank)
            found.append(salient_points(train, width))
            if effort > 1:
                found.append(leverage_samples(train, _BEAM, generator))
        return self.points(np.concatenate(found))

    def features(
        self, count: int, floor: float, generator: np.random.Generator
    ) -> tuple[Array, Array]:
        """About `count` fresh points on narrow features above `floor`, and their shares."""
        if self.familiar:
            return super().features(count, floor, generator)
        if self.explorer is None:
            self.explorer = Explorer(
                self, self._at_coordinates, self._of_points, self.bounds, floor
            )
        if not len(self.explorer.features.centres):
            return super().features(count, floor, generator)
        levels = LevelSampler(self, self.parts, self._of_points)
        points, shares = levels(self.explorer.features, count, generator)
        points = np.concatenate([points, self.explorer.points])
        return points, np.concatenate([shares, self.explorer.shares])

    def _of_points(self, points: Array) -> Array:
        return coordinates(self.inputs(self.digits(points)), self.parts)

    def _at_coordinates(self, given: Array) -> Array:
        inputs = list(given.T[: len(self.parts)])
        for k, imaginary in zip(np.flatnonzero(self.parts), given.T[len(self.parts) :]):
            inputs[k] = inputs[k] + 1j * imaginary
        return self.probe(inputs)

    def probe(self, inputs: list[Array]) -> Array:
        """`f` of values that perhaps no point has; NaN for those on which it fails."""
        return self._probe(inputs, self._remembered)

    def everywhere(self) -> Array:
        """The whole array."""
        vectors = [contract([from_numpy(core) for core in train]) for train in self.trains]
        inputs = [to_numpy(from_sites(vector, self.layout)).ravel() for vector in vectors]
        self.visited.closed = True
        self.whole = self._read_all(*inputs)
        return self.whole

    def _inside(self, points: Array, *inputs: Array) -> Array:
        def read(new: Array | slice) -> Array:
            known = [a[new] for a in inputs] or list(self.inputs(self.digits(points[new])).T)
            return self._evaluate(known, lambda k: points[new][k])

        if self.whole is not None:
            return np.full(len(points), self.whole[tuple(points.T)])
        if self.familiar or not self.calls:  # a whole array that is read first repeats no point
            return read(slice(None))
        return self.visited(point_keys(points, self.sizes), read)

    def _remembered(self, inputs: list[Array]) -> Array:
        """`apply`, only to the values that `f` has not had."""
        if self.familiar:
            return self.apply(inputs)
        given = [a if dtype.is_complex else a.real for a, dtype in zip(inputs, self.dtypes)]
        if torch.finfo(self.dtypes[0]).bits < 64:
            given = [a.astype("F" if a.dtype.kind == "c" else "f").astype(a.dtype) for a in given]
        return self.memo(value_keys(given), lambda new: self.apply([a[new] for a in given]))

    def apply(self, inputs: list[Array]) -> Array:
        """`f` of any values, one array for each train. Nothing is looked up or remembered."""
        arguments = [
            from_numpy(a if dtype.is_complex else a.real).to(self.device, dtype, copy=True)
            for a, dtype in zip(inputs, self.dtypes)
        ]
        if not self.familiar:
            arguments = [tensor.as_subclass(Argument) for tensor in arguments]
        with np.errstate(all="ignore"):  # the error for such a value names its point
            result = plain(self.f(*arguments))
        if isinstance(result, Tensor) and is_tracked([result]):
            raise InputError(
                f"{self.what}: f's result tracks gradients, which reach only its arguments. Pass "
                "a trained number as one, as in elementwise(lambda a, c: (c * a).exp(), s, c), "
                "or detach it."
            )
        return self._checked(result, len(inputs[0]))

    def _evaluate(self, inputs: list[Array], locate: Callable[[Array], Array]) -> Array:
        if not len(inputs[0]):
            return np.zeros(0)
        imaginary = [a.imag for a, has in zip(inputs, self.parts) if has]
        for ends, a in zip(self.bounds.T, [a.real for a in inputs] + imaginary):
            ends[:] = min(ends[0], a.min()), max(ends[1], a.max())
        values = self._values(inputs)
        if not (self.familiar or self.pointwise) and np.isfinite(values).all():
            self._check_pointwise(inputs, _MAX_SLACK * np.abs(values).max())
        heights = np.abs(values)
        if not (highest := heights.max()) <= self.highest:
            self._check_finite(values, inputs, locate)
            self.highest = highest
            self.check_poles(
                locate(np.argpartition(-heights, min(_PEAKS, len(values) - 1))[:_PEAKS])
            )
        return values

    def _values(self, inputs: list[Array]) -> Array:
        """`f` of the inputs. Where it is NaN, any within their error of an integer are rounded."""
        values = self._remembered(inputs)
        if (undefined := np.isnan(values)).any():
            reach, count = np.abs(self.bounds).max(0), len(inputs)
            peaks = reach[:count]
            peaks[self.parts] = np.hypot(peaks[self.parts], reach[count:])
            snapped = [
                np.where(np.abs(a - a.round()) <= slack * peak, a.round(), a)[undefined]
                for a, slack, peak in zip(inputs, self.slacks, peaks)
            ]
            values[undefined] = self._remembered(snapped)
        return values

    def _probe(self, inputs: list[Array], call: Callable[[list[Array]], Array]) -> Array:
        """`probe` by `call`, with no effect on `dtype`. A batch that fails is tried in halves."""
        kinds, found = (self.single, self.complex), np.full(len(inputs[0]), np.nan)
        parts = [np.arange(len(found))]
        for part in itertools.islice(parts, _TRIES):
            try:
                values = call([a[part] for a in inputs])
            except Exception:
                parts += np.array_split(part, 2) if len(part) > 1 else []
            else:
                found = found.astype(np.result_type(found, values), copy=False)
                found[part] = values
        self.single, self.complex = kinds
        return found

    def _check_pointwise(self, inputs: list[Array], slack: float) -> None:
        """Compare `f` of two values together and alone. They lie between those of two points."""
        self.pointwise = True
        low, high = inputs[0].real.argmin(), inputs[0].real.argmax()
        pair = [a[low] * (1 - _BETWEEN) + a[high] * _BETWEEN for a in inputs]
        both = self._probe(pair, self.apply)
        # Values that are a rounding apart settle it without a repeat, unless `f` is very steep.
        factors = 1 + 2 * torch.finfo(self.dtypes[0]).eps, 1
        for k in np.flatnonzero(np.isfinite(both)):
            alone = (self._probe([a[k : k + 1] * by for a in pair], self.apply) for by in factors)
            if not any(abs(value[0] - both[k]) <= slack for value in alone):
                raise InputError(
                    f"{self.what}: f gets only some of the points at a time, so its result at "
                    "one must not depend on the others. Take a sum, mean or maximum from the "
                    "state beforehand, as in m = s.max()."
                )

    def _check_finite(
        self, values: Array, inputs: list[Array], locate: Callable[[Array], Array]
    ) -> None:
        if len(bad := np.flatnonzero(~np.isfinite(values))[:1]):
            given = [(a if t.is_complex else a.real)[bad[0]] for a, t in zip(inputs, self.dtypes)]
            raise InputError(
                f"{self.what}: the result is {values[bad[0]]} at index "
                f"{tuple(locate(bad)[0].tolist())}, where the input is "
                f"{', '.join(f'{value:.3g}' for value in given)}. Define it there, as with "
                "qtt.elementwise and torch.where or clamp."
            )

    def check_poles(self, points: Array) -> None:
        """Refuse a point where `f` is finite only because a zero input has rounding error."""
        digits, environments = self.digits(points), self.environments
        ends = environments[1].ends(len(points))
        rights = environments[1].pull(ends, 0, digits)
        lefts = environments[-1].pull(ends, 0, digits[:, ::-1])[::-1]
        terms = [
            np.add.reduceat(np.abs(left * right), offsets[:-1], 1)
            for left, right, offsets in zip(lefts, rights, environments[1].offsets)
        ]
        noise = _ROUNDOFF * torch.finfo(self.dtypes[0]).eps * np.max(terms, 0)
        if (zero := np.abs(rights[0]) <= noise).any():
            inputs = list(np.where(zero, 0, rights[0]).T)
            self._check_finite(self._values(inputs), inputs, points.__getitem__)
