"""How much a program magnifies its input's error, found by running its steps on probes."""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from fractions import Fraction

import numpy as np
import torch

from ..autodiff.weights import fingerprint, present
from ..axes.axis import digit_weights
from ..axes.layout import Layout, named_axes, site_dims
from ..backend.arrays import Array, from_numpy, to_device
from ..ir.masks import zero_padding
from ..ir.steps.base import step_weights
from ..ir.steps.constant import Constant
from ..tt.algebra import difference, direct_sum, hadamard, times
from ..tt.budget import Truncation
from ..tt.error import Errors, worst
from ..tt.propagation import SLACK, accurate_log_norm, gain, settled_log_norm
from ..tt.train import Train
from .execute import Runner

ROUGHLY = Truncation(0.1, 64)  # only the size of a probe's result matters
_RIPPLE = Fraction(3, 10)  # periods between two points, in the probe for rough noise


class GainEstimator:
    """For one list of steps on one layout. It keeps its findings until a weight moves."""

    def __init__(self, runner: Runner, layout: Layout) -> None:
        self.runner, self.layout = runner, layout
        self.weights, self.marks = step_weights(runner.steps), list[Hashable]()
        self.responses: dict[str, float] = {}  # log2 of what the steps magnify each probe by
        self.local = math.nan, 0.0  # log2 of how an input shrank, and the gain on its noise

    def gains(
        self, train: Train, size: Errors, harmless: float
    ) -> tuple[float, float, float, float]:
        """The four gains of a `Source`, in its order, for a result of norm `2**size`.

        The steps' norms give a bound. Probes run only if that is large, and more than `harmless`.
        """
        shrinks, known = size - settled_log_norm(train), train.uncertainty
        if self.weights and self.marks != (
            marks := [fingerprint(present(w)) for w in self.weights]
        ):
            self.marks, self.responses, self.local = marks, {}, (math.nan, 0.0)

        def measured(name: str, probe: Callable[[Train], Train]) -> float:
            if name not in self.responses:
                self.responses[name] = worst(self._response(probe(train)))
            return gain(self.responses[name], shrinks)

        most = unlocated = max(gain(self._log_bound(), shrinks), 1.0)
        if most > max(SLACK, harmless):
            noise, level = measured("noise", self._noise), measured("level", self._level)
            local = 0.0
            if SLACK * max(noise, level) < most:  # the error may lie just where the steps act
                local = self._local_gain(train, shrinks)
            most = max(noise, level, local, 1.0)
            # Only a difference spares a constant, and what it raises is rough.
            unlocated = 1.0 if SLACK * level < noise else most
        located = measured("ripple", self._ripple) if known.is_rough else most
        return most, located, unlocated, most / unlocated

    def _log_bound(self) -> float:
        if "bound" not in self.responses:
            self.responses["bound"] = sum([step.gain for step in self.runner.steps])
        return self.responses["bound"]

    def _local_gain(self, train: Train, shrinks: Errors) -> float:
        """On noise that follows the input. A loop's inputs are alike while their responses are."""
        if not abs(worst(-shrinks) - self.local[0]) < 1:
            response = self._response(modulated(train, self._noise(train)))
            self.local = worst(-shrinks), gain(response, shrinks)
        return self.local[1]

    def _response(self, train: Train) -> Errors:
        with torch.no_grad():
            probe = zero_padding(train, self.layout)
            after = self.runner(probe, ROUGHLY)
            if any(isinstance(step, Constant) for step in self.runner.leaves):
                after = difference(after, self.runner(times(probe, 0), ROUGHLY))
        return accurate_log_norm(after) - accurate_log_norm(probe)

    def _noise(self, like: Train) -> Train:
        """A train of rank 1 whose entries, and whose spectrum on each site, are all of size 1."""
        signs = np.random.default_rng(0).choice([-1j, 1j], len(like))
        steps = [(np.arange(d), d) for d in site_dims(self.layout)]
        return _rank_one(
            [np.exp(s * np.pi * j * (j + d % 2) / d) for s, (j, d) in zip(signs, steps)], like
        )

    def _level(self, like: Train) -> Train:
        return plane_wave(self.layout, {}, like)

    def _ripple(self, like: Train) -> Train:
        """A fast wave along each axis in turn, since noise may be rough along any one alone."""
        periods = [{axis.name: round(_RIPPLE * axis.size)} for axis in self.layout.axes]
        return direct_sum([plane_wave(self.layout, each, like) for each in periods or [{}]])


def plane_wave(layout: Layout, periods: Mapping[str, int], like: Train) -> Train:
    """The wave that has so many `periods` along each axis, on the device of `like`."""
    sites = []
    for site in layout.sites:
        turns = np.zeros(1)
        for name, position in site:
            axis = named_axes(layout)[name]
            step = periods.get(name, 0) * digit_weights(axis)[position] % axis.size / axis.size
            turns = np.add.outer(turns, step * np.arange(axis.bases[position])).ravel()
        sites.append(np.exp(2j * np.pi * turns))
    return _rank_one(sites, like)


def _rank_one(sites: Sequence[Array], like: Train) -> Train:
    dtype, device = like.dtype.to_complex(), like.device
    return Train([to_device(from_numpy(site[None, :, None]), dtype, device) for site in sites])


def modulated(train: Train, factor: Train) -> Train:
    """The elementwise product, in the dtype of `factor`."""
    return Train(hadamard(train.to(factor.dtype).plain(), factor.plain()))
