"""Vectors from which an eigensolver starts. They are seeded, so results repeat."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from ..axes.layout import Layout, named_axes, site_dims
from ..backend.arrays import Array, from_numpy, to_numpy
from ..common.errors import LimitError
from ..cross.extrema import Peak, find_peak
from ..cross.grid import SiteIndexer
from ..cross.sampler import READABLE
from ..gates.fourier import Fourier
from ..ir.masks import support, zero_padding
from ..runtime.entry import compile
from ..runtime.execute import Runner
from ..runtime.program import executable_of
from ..trains.state import State
from ..trains.wrapper import train_of
from ..tt.algebra import direct_sum, real_part
from ..tt.apply.product import multiply_trains
from ..tt.budget import Truncation
from ..tt.cores import Cores
from ..tt.dense import contract
from ..tt.site_order import from_sites
from ..tt.train import Train
from .operator import LinearOperator
from .splitting import exponentiate, largest_value
from .stencil import AxisStencil
from .vectors import FINEST, Vector, inner, plus_identity

_COLUMNS = Truncation(FINEST, 32)  # a needle is tiny in norm, but adds little to the ranks
_PEAK_NODES = 256  # in the search for a peak, which need not prove that it found the highest
_WAVES = 8  # each takes a search, and adds 2 to the ranks of a sweep
_GUESS = 16  # a guess is smoothed this much less than a wave
_KINETIC = 0.6  # a harmonic well's ground state is the window whose share is a quarter


def rough_start(system: LinearOperator, seed: int) -> Vector:
    """A unit vector with random cores."""
    generator, dims = np.random.default_rng(seed), site_dims(system.layout)
    ranks = [1, *[2] * (len(dims) - 1), 1]
    cores = [generator.normal(size=s) / math.sqrt(2 * s[1]) for s in zip(ranks, dims, ranks[1:])]
    return Vector.of(
        zero_padding(Train([from_numpy(core) for core in cores]), system.layout)
    ).unit()


def point_starts(system: LinearOperator, mpo: list[Array], count: int) -> list[Vector]:
    """Unit vectors at the points where the operator's columns pull down the most.

    A sweep sees only what its bases hold, so it would never find a well of a few points.
    """
    shifted = plus_identity(mpo, 1 / (system.whole.norm or 1), -1)
    flat = [from_numpy(core.reshape(len(core), -1, core.shape[-1])) for core in shifted]
    squares = multiply_trains(
        Train([c.conj().resolve_conj() for c in flat]), Train(flat), _COLUMNS
    ).cores
    summed = [c.unflatten(1, core.shape[1:3]).sum(1) for c, core in zip(squares, mpo)]
    columns, found = Vector.of(real_part(summed)), list[Vector]()
    for _ in range(count):
        point, value = highest_point(system, columns.cores)
        found.append(point)
        columns = Vector.of(system.space.exact_sum([columns, point * -(value + 1)]))
    return found


def highest_point(system: LinearOperator, cores: Cores) -> tuple[Vector, float]:
    """The unit vector at about the greatest entry of a real train, and that entry."""
    peak = _search(cores, system.layout, 1, 1.0)
    point = [np.eye(c.shape[1])[None, d, :, None] for c, d in zip(cores, peak.digits)]
    return Vector.of([from_numpy(core) for core in point], 1.0), peak.value


def _search(cores: Cores, layout: Layout, sign: int, enough: float) -> Peak:
    values, mask = ([to_numpy(core) for core in train] for train in (cores, support(layout)))
    return find_peak(values, mask, sign, _PEAK_NODES, enough)


def wave_starts(system: LinearOperator, count: int) -> list[Vector]:
    """The least plane waves of the periodic convolution that has the operator's first column.

    Every plane wave is an eigenvector of such an operator, so sweeps cannot move between them.
    """
    layout = system.layout
    try:
        fourier = compile(Fourier(tuple(named_axes(layout))), layout)
    except LimitError:
        return []
    column = system.whole(Vector.of(train_of(State.delta(layout, (0,) * len(layout.axes)))), FINEST)
    if not column.norm:
        return []
    spectral, found = fourier.out_layout, []
    image = Runner(executable_of(fourier).steps)(column.unit().train, Truncation(1e-12, 64))
    symbol = real_part(image.on_sites(site_dims(spectral)).cores)
    for point in _least_points(symbol, spectral, min(count, _WAVES)):
        rates = [2 * math.pi * k / axis.size for k, axis in zip(point, spectral.axes)]
        found.append(Vector.of(zero_padding(train_of(State.sin(layout, rates, 1)), layout)).unit())
    return found


def _least_points(cores: Cores, layout: Layout, count: int) -> Iterator[tuple[int, ...]]:
    if math.prod(site_dims(layout)) <= READABLE:
        values = to_numpy(from_sites(contract(cores), layout))
        for k in np.argpartition(values, count, None)[:count]:
            yield tuple(map(int, np.unravel_index(k, layout.shape)))
        return
    norm = Vector.of(cores).norm
    for _ in range(count):
        digits = _search(cores, layout, -1, 1e-10).digits
        yield (point := tuple(SiteIndexer(layout).points(digits[None])[0].tolist()))
        raised = State.delta(layout, point) * (8 * norm / math.sqrt(math.prod(layout.shape)))
        cores = direct_sum([Train(cores), train_of(raised)]).cores


def smooth_start(system: LinearOperator, seed: int, stretch: float = 1.0) -> Vector:
    """A unit plane wave of a few periods, which fits no boundary and so excites every low mode."""
    generator, layout = np.random.default_rng(seed), system.layout
    names = {stencil.name for stencil in system.stencils}
    # The orders go through the lattice shell by shell, so that the waves are far from dependent.
    shells = sorted(
        itertools.product(range(2 + int(seed ** (1 / max(len(names), 1)))), repeat=len(names)),
        key=sum,
    )
    order = dict(zip(sorted(names), shells[seed % len(shells)]))
    rates = [
        stretch * math.pi * (order[axis.name] + generator.uniform(0.3, 0.9)) / axis.size
        if axis.name in names
        else generator.uniform(0.5, 2.5)
        for axis in layout.axes
    ]
    signs = generator.choice([-1, 1], len(rates))
    wave = State.sin(layout, (signs * rates).tolist(), generator.uniform(0.2, 1.2))
    return Vector.of(zero_padding(train_of(wave), layout)).unit()


def find_window(
    system: LinearOperator, parts: Sequence[AxisStencil], count: int
) -> tuple[Vector, float]:
    """`exp(-τ V)`, which is small only where the potential V forbids the least `count` states.

    τ doubles while the window's kinetic energy, which is given too, is a small share of 1 / τ.
    """
    space, kinetic = system.space, float(min(part.spacing for part in parts))
    window, potential = system.ones.unit(), system.potential
    if potential is None or (largest := largest_value(space, potential)) < 16 * count * kinetic:
        return window, kinetic
    energy, least = 2.0 ** math.ceil(math.log2(largest)), kinetic
    trial = exponentiate(space, potential * (-1 / energy), system.ones, 1.0).unit()
    while energy > least and not space.capped:
        smooth, shift = trial, 8.0 ** math.ceil(math.log2(energy) / 3)  # one resolvent for three
        for part in parts:
            smooth = space.apply(part.resolvent(shift), smooth, 1e-4) * shift
        share = (1 / max(abs(inner(trial, smooth)), 1e-9) - 1) * shift / energy
        if share * count ** (1 / len(parts)) > _KINETIC * len(parts):
            break
        square = space.multiply(trial, trial, 10 * FINEST)
        if count * square.norm**2 > 1:  # it holds fewer points than states
            break
        window, kinetic = trial, max(share * energy / len(parts), least)
        trial, energy = square.unit(), energy / 2
    space.capped = False
    return window, kinetic


def stencil_starts(
    system: LinearOperator, parts: Sequence[AxisStencil], count: int, guesses: Sequence[Vector]
) -> list[Iterator[tuple[Vector, float]]]:
    """Choices of unit vectors with their kinetic energies. The first `count` hold the least modes.

    Plain waves follow, in case those are dependent.
    """
    spacing = float(min(part.spacing for part in parts))

    def starts(
        window: Vector, kinetic: float, given: Sequence[Vector]
    ) -> Iterator[tuple[Vector, float]]:
        yield from ((guess, _GUESS * kinetic) for guess in given)
        for seed in range(len(given), count):
            wave = _excite(system, parts, seed, max(math.sqrt(kinetic / spacing) / 2, 1))
            start = system.space.multiply(window, wave, 10 * FINEST).unit()
            yield start, kinetic * (seed + 1) ** (2 / len(parts))
        for seed in range(4 * count):
            yield smooth_start(system, seed), max(kinetic, spacing * (seed + 1) ** 2)

    window, kinetic = find_window(system, parts, count)
    # A window may collapse on a singular potential, so plain waves compete with it.
    plain = [starts(system.ones, spacing, ())] * (kinetic > spacing)
    return [starts(window, kinetic, guesses), *plain]


def _excite(
    system: LinearOperator, parts: Sequence[AxisStencil], seed: int, stretch: float
) -> Vector:
    """A vector that holds the least modes of `parts`, even where those oscillate.

    It is as smooth as it can be, since whatever roughness it has costs ranks until the end.
    """
    wave, space = smooth_start(system, seed, stretch), system.space
    # Three taps have one least wavenumber, which is zero unless they had to be shifted up.
    if all(p.band.reach == 1 and sum(p.band.taps.values()).real <= p.spacing for p in parts):
        return wave
    generator, axes = np.random.default_rng(seed), named_axes(system.layout).values()
    # A point's response holds all wavenumbers. Its kink costs no rank where few digits are set.
    point = [(a.size * int(generator.integers(9, 56)) // 64 + seed % 4) % a.size for a in axes]
    response = Vector.of(train_of(State.delta(system.layout, tuple(point))))
    for part in parts:
        response = space.apply(part.resolvent(float(part.spacing)), response, FINEST).unit()
    return space.add([wave * 0.3, response], FINEST).unit().with_error(0.0)
