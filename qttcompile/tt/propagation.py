"""The one rule by which errors follow a value from operation to operation.

An operation gives `carry` its result, with the error that it has made itself, and says how many
times it magnifies the relative error of each input. `magnification.py` does that for
array operations, and `alarm.py` decides on warnings.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..backend.transforms import in_torch_func
from .error import EXACT, LOG_ZERO, Error, Errors, larger, worst
from .measure import log_norm, rough_log_norm
from .train import Train
from .uncertainty import CERTAIN, Estimate, Uncertainty, accumulate, magnify

# Gains below these are doubtful: where several errors meet, and where there is only one.
SLACK, _SINGLE_SLACK = 8.0, 1.5
_MAX_GUESS = 1e4  # of one gain; a larger one is hardly all due to where an error lies
_MAX_LOG = 200  # of a gain, so that its product with an error is a float
_TINY = 1e-100  # a smaller error is none


class Source(NamedTuple):
    """An input's errors, and how many times an operation magnifies them."""

    known: Uncertainty
    gain: float = 1.0
    # The gain on the part whose place is known, if the operation can tell; and the part of `gain`
    # that is left where the operation does not raise errors in a place of its own.
    located_gain: float | None = None
    unlocated_gain: float | None = None
    sure_gain: float = 1.0  # the part of `gain` that holds wherever in the array the error lies

    @classmethod
    def surely(cls, known: Uncertainty, gain: float) -> "Source":
        """With a gain that is the same everywhere in the array."""
        return cls(known, gain, sure_gain=gain)

    @property
    def total(self) -> float:
        """What it adds to the result's error."""
        whole, unlocated = self.known.total.value, self.known.unlocated.value
        located = self.gain if self.located_gain is None else self.located_gain
        return unlocated * self.gain + (whole - unlocated) * located

    def unlocated(self, cause: str, own: str, total: float) -> float:
        """The part of that `total` not in the place of `cause`; `own` is the operation's kind."""
        if cause == own and self.unlocated_gain is not None:
            return self.known.unlocated.value * self.unlocated_gain
        return self.known.unlocated.value * self.gain if self.known.cause == cause else total


def carry(
    result: Train, sources: Sequence[Source] = (), cause: str = "", slack: float = _SINGLE_SLACK
) -> Train:
    """`result` as a user gets it: with its own error and those of `sources` as its uncertainty.

    `cause` is the kind of operation, for a warning. Gains below `slack` are doubtful.
    """
    own, unread = result.error, unread_error([source.known for source in sources])
    if isinstance(own.truncation, Tensor):
        unread = own.truncation if unread is None else torch.hypot(unread.max(), own.truncation)
        own = EXACT
    known = _combine(sources, own, cause, slack, result.log_norm)
    return result.with_uncertainty(known if unread is None else known._replace(stated=unread))


def unread_error(inputs: Sequence[Uncertainty]) -> Tensor | None:
    """The largest of the errors that are still on a device."""
    errors = [k.stated for k in inputs if isinstance(k.stated, Tensor)]
    if len(errors) < 2:
        return errors[0] if errors else None
    return torch.stack([each.max() for each in errors]).max()


def _combine(
    sources: Sequence[Source], own: Error, cause: str, slack: float, size: Errors | None
) -> Uncertainty:
    """The uncertainty of a result that has the error `own` and the norm `2**size`."""
    error, cut = own.truncation + own.roundoff, own.truncation
    bound = most = accepted = shares = 0.0
    share, log_terms, used = -1.0, -math.inf, []
    for source in sources:
        if not (part := source.total) > _TINY:  # or NaN, where the values are too
            continue
        known, bound = source.known, bound + part
        used.append((source, part))
        if part > most:
            main, most = source, part
        # A sum's gains are its terms' shares, so their errors average. Others' do not add up.
        if (weight := min(source.gain, 1.0)) > share:
            largest, share = known, weight
        accepted, shares = accepted + known.accepted * weight, shares + weight
        log_terms = max(log_terms, known.log_terms)
    if not used:
        if not error:
            return CERTAIN
        missed = cut if own.cause else 0.0  # `report` has left the tol as the truncation
        return Uncertainty(Estimate(error), Estimate(error), cut, cause=own.cause, missed=missed)
    known, accepted = main.known, accepted / max(shares, 1.0)
    (value, doubt), slack = known.total, SLACK if len(used) > 1 else slack
    # The cause is whatever has magnified the main error most.
    is_cause = cause and most * doubt * known.guess * known.accepted > value * value
    found = cause if is_cause else known.cause
    rest = sum([source.unlocated(found, cause, part) for source, part in used])
    total = magnify([source.known.total for source, _ in used], bound, slack)
    unlocated = magnify([source.known.unlocated for source, _ in used], rest, slack)
    # A truncation's error lies about evenly. Once it has been magnified, its place is a guess.
    guessed = min(most / value / max(main.sure_gain, 1.0), _MAX_GUESS) if known.cause else 1.0
    log_size = largest.log_norm if size is None else worst(size)
    decay = _decay(largest, log_size, bound / total.value)
    inherited = total.value * decay
    guess = max(min(known.guess * max(guessed, 1.0) * decay, inherited / max(accepted, _TINY)), 1.0)
    total = Estimate(accumulate(inherited, error), total.doubt)
    is_missed = own.cause and error > total.value / 2
    return Uncertainty(
        total=total,
        unlocated=min(Estimate(accumulate(unlocated.value * decay, error), unlocated.doubt), total),
        accepted=accumulate(accepted, cut),
        guess=total.value / accumulate(inherited / guess, error),
        log_terms=log_terms,
        cause=own.cause if is_missed else found,
        original=known.accepted if is_cause else known.original,
        missed=cut if is_missed else 0.0,
        warned=min(known.warned, inherited),
        profile=known.profile if found == known.cause else None,
        log_norm=log_size,
        decay=max(min(largest.decay * decay, guess), 1.0),
    )


def _decay(known: Uncertainty, log_size: float, uncounted: float) -> float:
    """How many times to raise an error because the norm has fallen to `2**log_size`.

    In a stable loop an error does not grow, but it need not decay with the values. So as much of
    an `uncounted` gain counts as the norm has fallen by, until the norm rises again.
    """
    if not abs(fall := float(known.log_norm) - float(log_size)) < _MAX_LOG:
        return 1.0
    return float(max(min(2.0**fall, uncounted), 1 / known.decay))


def keep(result: Train, *inputs: Train) -> Train:
    """`carry` for an operation that magnifies nothing, such as a move."""
    first, *others = sorted(map(settle, inputs), key=lambda known: -known.total.value)
    # A new object, so that errors which have moved do not cancel against their origin's.
    first = first.mixed() if first.profile else first._replace()
    if result.error is EXACT and not others:
        return result.with_uncertainty(first)
    return carry(result, [Source(first), *[Source(known, 0.0) for known in others]])


def settle(train: Train, size: Errors | None = None) -> Uncertainty:
    """The train's uncertainty. A sum has that of its worst term until this has found its norm.

    That is `2**size`, if a sweep has just found it, as the next one mostly does.
    """
    known = train.uncertainty
    if not (known.unsettled and train.terms and is_measurable(train)):
        return known
    size = train.log_norm = (
        accurate_log_norm(train) if size is None else larger(_plain(size), LOG_ZERO)
    )
    sources = [Source.surely(term.known, gain(term.log_size, size)) for term in train.terms]
    cancelled = gain(known.log_terms + log_entries(train), worst(size)) > SLACK
    found = _combine(sources, EXACT, "sum", _SINGLE_SLACK, size)
    train.uncertainty = found._replace(
        log_terms=known.log_terms if cancelled else -math.inf,
        warned=min(known.warned, found.total.value),
        stated=known.stated,
    )
    return train.uncertainty


def is_measurable(*trains: Train) -> bool:
    """Whether any of `trains` has an error, and their norms can be read to see what it comes to."""
    is_inexact = any(train.uncertainty.total.value for train in trains)
    return is_inexact and all(train.has_values for train in trains) and not in_torch_func()


def has_free_norm(result: Train) -> bool:
    """Whether a product's norm can be had. At fixed ranks nothing may wait for a device."""
    if result.log_norm is None:
        is_read = not isinstance(result.error.truncation, Tensor)
        return is_read and result.device.type == "cpu" and result.has_values and not in_torch_func()
    return not in_torch_func()


def settled_log_norm(train: Train) -> Errors:
    """log2 of the norm of which the train's errors are shares, once they are settled."""
    if type(train.log_norm) is float:
        return max(train.log_norm, LOG_ZERO)
    known = settle(train)
    size = larger(_plain(rough_log_norm(train)), LOG_ZERO)
    if train.log_norm is None and known.total.value and (train.is_recorded or not train.tracked):
        train.log_norm = size  # but a parameter changes in place
    return size


def accurate_log_norm(train: Train) -> Errors:
    """log2 of the norm, however much the train's terms cancel."""
    return larger(_plain(log_norm(train) if train.log_norm is None else train.log_norm), LOG_ZERO)


def _plain(sizes: Errors) -> Errors:
    return float(sizes) if isinstance(sizes, float) or not np.ndim(sizes) else sizes


def gain(expected: Errors, found: Errors) -> float:
    """How many times the norm `2**expected` is `2**found`, in the worst member."""
    return float(2.0 ** min(worst(expected - found), _MAX_LOG))


def log_entries(train: Train) -> float:
    """log2 of the root of the number of entries: the norm over that is a typical entry."""
    return math.log2(math.prod(train.dims)) / 2
