"""A state's extreme entries, and points drawn from it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...axes.layout import Layout, digit_bases, site_order
from ...backend.arrays import Array, from_numpy, to_numpy
from ...backend.precision import full_precision
from ...backend.threads import one_host_thread
from ...common.arguments import integer
from ...common.errors import InputError, InputTypeError, warn_accuracy
from ...common.settings import check_limit, settings
from ...cross.compose import to_host
from ...cross.extrema import find_peak, least_share
from ...cross.grid import SiteIndexer
from ...cross.sampling import draw
from ...ir.masks import support, zero_padding
from ...tt.alarm import check_read
from ...tt.budget import Truncation, default_tol
from ...tt.cores import Cores
from ...tt.dense import contract
from ...tt.error import worst
from ...tt.permutation import permutation
from ...tt.permute import permute
from ...tt.scaling import peak_near_one
from ...tt.site_order import from_sites
from ...tt.train import Train
from ..base import StateBase, batch_shape, check_values, members
from ..shaping.indexing import values_at
from ..wrapper import known_error, train_of, values_of

Index = tuple[int, ...]
_SMALL, _READABLE = 2**16, 2**24  # points: always read whole; read whole if the search stays open
_WIDTH = 2**17  # partial points that a search may keep, which takes a few seconds
_BRIEF = 2**12  # and one that has another way to fall back on
_MOVED_RANK = 256  # up to which reordering and searching take seconds
_NEGLIGIBLE = 1e-6  # of the largest weight, below which a negative one is taken for rounding
_NEGATIVE = 0.01  # of the total weight: more than this skews the draws, whatever its cause


class Search(StateBase):
    """For a batch, each of these gives a result for each member."""

    def max(self, axis: None = None) -> Tensor:
        """The greatest entry of a real state, by branch and bound.

        An `AccuracyWarning` says so if the search ends before it has ruled out a greater one.

        Args:
            axis: Only None; the search is over the whole array.

        Returns:
            A 0-d tensor, whose gradient is that of the entry.

        Raises:
            QTTError: If the state is complex.

        Example:
            >>> float(qtt.State.delta(qtt.Axis("x", 2**40), 12345).max())
            1.0
        """
        return _extreme_values(self, axis, 1, "max")

    def min(self, axis: None = None) -> Tensor:
        """The least entry of a real state. It is found as `max` is.

        Args:
            axis: Only None; the search is over the whole array.

        Returns:
            A 0-d tensor, whose gradient is that of the entry.

        Raises:
            QTTError: If the state is complex.

        Example:
            >>> float(qtt.State.from_dense([3, -2, 5], tol=0).min())
            -2.0
        """
        return _extreme_values(self, axis, -1, "min")

    def argmax(self, axis: None = None) -> Index | list[Index]:
        """Where `max` is. Among entries that are equal to rounding, it may give any.

        Args:
            axis: Only None; the search is over the whole array.

        Returns:
            A tuple of Python ints, one for each axis; for a batch, a list of such tuples.

        Raises:
            QTTError: If the state is complex.

        Example:
            >>> qtt.State.delta(qtt.Axis("x", 2**40), 12345).argmax()
            (12345,)
        """
        found = _extreme_points(self, axis, 1, "argmax")
        return found if batch_shape(self) else found[0]

    def argmin(self, axis: None = None) -> Index | list[Index]:
        """Where `min` is. Among entries that are equal to rounding, it may give any.

        Args:
            axis: Only None; the search is over the whole array.

        Returns:
            A tuple of Python ints, one for each axis; for a batch, a list of such tuples.

        Raises:
            QTTError: If the state is complex.

        Example:
            >>> qtt.State.from_dense([[3, 4], [-2, 5]]).argmin()
            (1, 0)
        """
        found = _extreme_points(self, axis, -1, "argmin")
        return found if batch_shape(self) else found[0]

    @full_precision
    def sample(self, count: int, power: int = 1, generator: Any = None) -> Any:
        """Independent random points, with the entries as weights. These need not sum to one.

        Args:
            count: How many points to draw.
            power: 1 for a density, or 2 for the weights `abs(state) ** 2` of a wave function.
            generator: A generator of torch or NumPy, or a seed. By default torch's global one.

        Returns:
            An int64 tensor `(count, axes)`, or a list of index tuples if an axis is too long for
            int64. `at` takes either. A batch has one more leading dimension.

        Raises:
            QTTError: If the weights are complex, clearly negative or all zero.

        Example:
            >>> qtt.State.delta(qtt.Axis("x", 2**40), 7).sample(2).tolist()
            [[7], [7]]
        """
        check_values(self, "sample")
        check_read(self._train, "sample", whole=True)
        count = integer(count, "sample: count", 0)
        if (power := integer(power, "sample: power")) not in (1, 2):
            raise InputError(f"sample: power must be 1 or 2, got {power}. Raise the state to it.")
        if power == 1 and self.dtype.is_complex:
            raise InputError("sample: the weights are complex. Pass power=2, or use state.real.")
        size = 24 * count * len(self._train)
        check_limit("memory_limit", size, "sample needs {} bytes", "Draw fewer points at a time")
        source = _as_generator(generator)
        with one_host_thread:
            points = np.stack([_draw(state, count, power, source) for state in members(self)])
        if max(self._layout.shape, default=1) > 2**63:
            found: Any = [list(map(tuple, part)) for part in points.tolist()]
        else:
            found = from_numpy(points.astype(np.int64)).to(self.device)
        return found if batch_shape(self) else found[0]


@full_precision
def _extreme_values(state: StateBase, axis: Any, sign: int, what: str) -> Tensor:
    points = _extreme_points(state, axis, sign, what)
    pairs = zip(members(state), points)
    found = torch.cat([values_at(train_of(one), state.layout, [at], what) for one, at in pairs])
    return found if batch_shape(state) else found[0]


@full_precision
def _extreme_points(state: StateBase, axis: Any, sign: int, what: str) -> list[Index]:
    check_values(state, what)
    check_read(train_of(state), what)
    if axis is not None:
        raise InputError(f"{what} searches the whole array and takes no axis. Slice it first.")
    if state.dtype.is_complex:
        raise InputTypeError(f"{what}: a complex state has no order. Use abs(state) or state.real.")
    with one_host_thread:
        return [_extreme_point(one, sign, what) for one in members(state)]


def _in_range(cores: Cores) -> list[Array]:
    """On the host, and times a factor, which moves no extreme and changes no chance."""
    return peak_near_one(to_host(cores))[0]


def _extreme_point(state: StateBase, sign: int, what: str) -> Index:
    layout, cores = state.layout, _in_range(values_of(state))
    if (size := math.prod(layout.shape)) <= min(_SMALL, settings.dense_limit):
        return _dense_peak(cores, layout, sign)
    tie, readable = default_tol(state.dtype), min(_READABLE, settings.dense_limit)
    target = Layout.interleaved(*layout.axes)
    last = site_order(layout) == site_order(target) and size > readable
    point, gap = _search(cores, layout, sign, _WIDTH if last else _BRIEF, tie)
    if gap > tie and size <= readable:
        return _dense_peak(cores, layout, sign)
    if gap > tie and not last:
        # Bounds close fastest when the coarse digits of all axes come first.
        moved = _reorder(cores, layout, target, tie / 100)
        other, gap = _search(*((moved, target) if moved else (cores, layout)), sign, _WIDTH, tie)
        values = values_at(Train(list(map(from_numpy, cores))), layout, [point, other], what)
        point = other if sign * values[1] > sign * values[0] else point
    if gap > tie:
        warn_accuracy(
            f"{what}: too many points are nearly as extreme to rule them all out. One may lie "
            f"beyond this result by {gap:.1e} of the largest magnitude. Search slices of the "
            "state, which have fewer such points."
        )
    return point


def _search(
    cores: list[Array], layout: Layout, sign: int, width: int, tie: float
) -> tuple[Index, float]:
    peak = find_peak(cores, [to_numpy(mask) for mask in support(layout)], sign, width, tie)
    return tuple(SiteIndexer(layout).points(peak.digits[None])[0].tolist()), peak.gap


def _reorder(cores: list[Array], layout: Layout, target: Layout, tol: float) -> list[Array] | None:
    """The cores on `target`, unless that takes ranks too high to search."""
    move = permutation(layout.sites, target.sites, digit_bases(layout))
    moved = permute(Train(list(map(from_numpy, cores))), move, Truncation(tol, _MOVED_RANK))
    return _in_range(moved.cores) if worst(moved.error.total()) <= 10 * tol else None


def _dense_peak(cores: list[Array], layout: Layout, sign: int) -> Index:
    dense = to_numpy(from_sites(contract(list(map(from_numpy, cores))), layout))
    return tuple(map(int, np.unravel_index((sign * dense).argmax(), layout.shape)))


def _as_generator(generator: Any) -> np.random.Generator:
    if isinstance(generator, np.random.Generator):
        return generator
    if isinstance(generator, np.random.RandomState):
        return np.random.default_rng(generator.randint(2**31, size=4))
    if generator is None or isinstance(generator, torch.Generator):
        device = "cpu" if generator is None else generator.device
        seed = torch.randint(2**62, (2,), generator=generator, device=device)
        return np.random.default_rng(seed.tolist())
    return np.random.default_rng(integer(generator, "sample: a generator's seed", 0))


def _draw(state: StateBase, count: int, power: int, generator: np.random.Generator) -> Array:
    cores = _in_range(zero_padding(train_of(state).detached(), state.layout).plain())
    if not all(core.any() for core in cores):
        raise InputError("sample: the state is zero, so no point has any weight")
    digits, negative = draw(cores, power, count, generator)
    # Single entries are off by more than the 2-norm error says.
    slack = 100 * max(known_error(state), default_tol(state.dtype))
    if negative > _NEGATIVE or (power == 1 and least_share(cores) < -max(slack, _NEGLIGIBLE)):
        raise InputError(
            "sample: some weights are clearly negative, or all are zero. Pass power=2 for a wave "
            "function, or sample abs(state). If truncation made them so, use a smaller tol."
        )
    return SiteIndexer(state.layout).points(digits)
