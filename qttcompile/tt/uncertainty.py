"""What is known of a train's error, over the whole computation that led to it."""

from __future__ import annotations

import cmath
import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ..backend.arrays import EPS, Array
from .error import LOG_ZERO, Errors

MAX_DOUBT = 32  # doubtful gains together raise an estimate by at most this factor
_HOPELESS = 10  # `.error` stops at 1, so past this only a warning can tell the truth
_MAX_ERROR = 1e60  # so that errors and their gains stay floats
_POWER = 1.5  # errors in a loop are partly correlated, so they add in the 1.5-norm


class Estimate(NamedTuple):
    """A relative error, of which the factor `doubt` may not be real.

    Sizes alone cannot tell whether errors that meet in a sum add or cancel. In a stable loop they
    cancel, and to count a gain of 1.2 in each step would soon give any number at all.
    """

    value: float = 0.0
    doubt: float = 1.0


def accumulate(earlier: float, own: float) -> float:
    """The errors of two operations together."""
    return float((earlier**_POWER + own**_POWER) ** (1 / _POWER) if earlier else own)


def magnify(inputs: Sequence[Estimate], bound: float, slack: float) -> Estimate:
    """The result's error, given the `bound` that follows from the errors of its `inputs`.

    A gain of less than `slack` over one of them is doubtful.
    """
    bound, nearest = min(bound, _MAX_ERROR), None
    for each in inputs:
        if bound / slack < each.value < bound * slack and (nearest is None or each < nearest):
            nearest = each
    if nearest is None:
        return Estimate(bound, max([each.doubt for each in inputs]))
    value, before = nearest
    doubt = min(before * bound / value, MAX_DOUBT)
    return Estimate(min(value * doubt / before, bound), max(doubt, 1.0))


class Profile(NamedTuple):
    """Where an error lies: its sizes at weighted points, with a root mean square of 1."""

    points: Array
    weights: Array
    sizes: Array


class Uncertainty(NamedTuple):
    """The errors are shares of the train's norm; of a batch, those of the worst member."""

    total: Estimate = Estimate()
    # The total without the part whose place is known from `cause`, so that a later step may take it
    # off again. A difference raises noise between neighbouring points, a product raises it away
    # from the values, and an elementwise function where it is steep.
    unlocated: Estimate = Estimate()
    accepted: float = 0.0  # the part that was asked for by a `tol` or a cap, and not magnified
    # A factor of `total` which assumes that successive gains hit the same points. Warnings count
    # only its square root.
    guess: float = 1.0
    log_terms: float = -math.inf  # log2 of the typical entry of what has cancelled or been cut off
    cause: str = ""  # the kind of operation that has magnified errors most, or a sweep's own words
    original: float = 0.0  # the error that it has magnified
    missed: float = 0.0  # the tol that the last operation has missed, with no warning yet
    warned: float = 0.0  # what is left of an error that has had its warning
    profile: Profile | None = None  # of the located part, if an elementwise function raised it
    log_norm: float = math.nan  # log2 of the norm when it was last known, to see it decay
    decay: float = 1.0  # the part of `guess` that is due to such decay
    unsettled: bool = False  # of a sum that still has the errors of its worst term; see `settle`
    # What `.error` gives in place of `total`: a tensor that has not been read from its device,
    # NaN after a trace, or the number in an old pickle.
    stated: Tensor | float | None = None

    @classmethod
    def of(cls, error: float) -> Uncertainty:
        """Of an input that is known to have this error."""
        return cls(Estimate(error), Estimate(error), error, original=error)

    @property
    def evident(self) -> float:
        """The part of the total that a warning can rest on."""
        value, doubt = self.total
        return value if value > _HOPELESS else value / doubt / math.sqrt(self.guess)

    @property
    def is_rough(self) -> bool:
        """Whether most of the error is noise between neighbouring points."""
        return self.total.value > 2 * self.unlocated.value and self.cause in ("program", "factor")

    def mixed(self) -> Uncertainty:
        """For an operation that gives points new neighbours, so that no place stays known."""
        return self._replace(unlocated=self.total, profile=None)


CERTAIN = Uncertainty()


class Term(NamedTuple):
    """A multiple of an inexact train within a sum. Those of one `known` object can cancel."""

    known: Uncertainty
    log_norm: Errors  # of that train
    log_factor: complex = 0.0  # a natural logarithm, so that no product of factors overflows

    @property
    def log_size(self) -> Errors:
        """log2 of the multiple's norm."""
        return self.log_norm + self.log_factor.real / math.log(2)

    def times(self, log_factor: complex) -> Term:
        """A further multiple."""
        return Term(self.known, self.log_norm, self.log_factor + log_factor)

    def plus(self, other: Term) -> Term:
        """The sum with another multiple of the same train."""
        top = max(self.log_factor.real, other.log_factor.real)
        both = cmath.exp(self.log_factor - top) + cmath.exp(other.log_factor - top)
        return Term(
            self.known, self.log_norm, top + cmath.log(both) if abs(both) > EPS else 4 * LOG_ZERO
        )
