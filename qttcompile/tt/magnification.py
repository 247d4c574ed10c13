"""How each kind of array operation magnifies its inputs' errors.

The gain is the norm that the result would have if nothing cancelled, over its own.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from .error import Errors, sweep_roundoff, worst
from .propagation import (
    SLACK,
    Source,
    accurate_log_norm,
    carry,
    gain,
    is_measurable,
    keep,
    log_entries,
    settle,
    settled_log_norm,
    unread_error,
)
from .train import Train
from .uncertainty import Term, Uncertainty

LOG_MINUS_ONE = math.pi * 1j


def carry_multiple(result: Train, train: Train, log_factor: complex) -> Train:
    """`carry` for `train` times the number that has this natural logarithm."""
    if not is_measurable(train):
        return keep(result, train)
    terms = tuple([term.times(log_factor) for term in terms_of(train)])
    if train.log_norm is not None:
        result.log_norm = train.log_norm + log_factor.real / math.log(2)
    return result.with_uncertainty(train.uncertainty, terms)


def carry_sum(result: Train, first: Train, second: Train, sign: int) -> Train:
    """`carry` for `first + sign * second`, but for what `settle` does once its norm is known."""
    if not is_measurable(first, second):
        return keep(result, first, second)
    terms = {id(term.known): term for term in terms_of(first)}
    listed = [*terms.values(), *terms_of(second)]
    for term in listed[len(terms) :]:
        key, term = id(term.known), term if sign > 0 else term.times(LOG_MINUS_ONE)
        if key in terms and result.rank > first.rank:  # reading it will round each of the two
            rounding = term._replace(known=Uncertainty.of(sweep_roundoff(result.dtype)))
            terms[id(rounding.known)] = rounding
        terms[key] = terms[key].plus(term) if key in terms else term
    both = first.uncertainty, second.uncertainty
    largest = max([worst(term.log_size) for term in listed]) - log_entries(result)
    known = max(both, key=lambda each: each.total)._replace(
        log_terms=max(largest, both[0].log_terms, both[1].log_terms),
        missed=0.0,
        unsettled=True,
        stated=unread_error(both),
    )
    return result.with_uncertainty(known, tuple(terms.values()))


def terms_of(train: Train) -> tuple[Term, ...]:
    """The inexact trains that it is a sum of, which may be itself alone."""
    if train.terms or not train.uncertainty.total.value:
        return train.terms
    return (Term(train.uncertainty, settled_log_norm(train)),)


def carry_part(
    result: Train, whole: Train, cause: str, log_count: float = 0.0, members: Any = ...
) -> Train:
    """`carry` for entries of `whole`, or sums of `2**log_count` of them, in some `members`."""
    if not is_measurable(whole):
        return keep(result, whole)
    size = np.asarray(settled_log_norm(whole))[members]
    size = size if size.shape == result.batch else size.max()
    expected = size - log_entries(whole) + log_entries(result) + log_count
    result.log_norm = accurate_log_norm(result)
    even, known = gain(expected, result.log_norm), settle(whole)
    factor = max(even, 1.0)
    # What one slice has raised lies evenly, so the next may leave it behind.
    source = Source(known if known.cause == "slice" else known.mixed(), factor, even, 1.0)
    known = carry(result, [source], cause).uncertainty
    terms = worst(expected) - log_entries(result) if factor > SLACK else -math.inf
    return result.with_uncertainty(known._replace(log_terms=max(known.log_terms, terms)))


def carry_pieces(result: Train, pieces: Sequence[tuple[Train, float]]) -> Train:
    """`carry` for trains side by side, each repeated so that its norm rises by so many bits."""
    trains = [train for train, _ in pieces]
    if not is_measurable(*trains):
        return keep(result, *trains)
    size = result.log_norm = accurate_log_norm(result)
    sizes = [settled_log_norm(train) + bits for train, bits in pieces]
    shares = [gain(each if np.shape(each) == result.batch else worst(each), size) for each in sizes]
    errors = [train.uncertainty.total.value * share for train, share in zip(trains, shares)]
    main = errors.index(most := max(errors))
    shares = [
        share * math.hypot(*errors) / most if k == main and most else 0.0
        for k, share in enumerate(shares)
    ]
    return carry(
        result, [Source(t.uncertainty.mixed(), s) for t, s in zip(trains, shares)], "slice"
    )


def carry_real(result: Train, train: Train) -> Train:
    """`carry` for the real part."""
    if not is_measurable(train):
        return keep(result, train)
    size = settled_log_norm(train)
    terms = max(train.uncertainty.log_terms, worst(size) - log_entries(train))
    known = train.uncertainty._replace(log_terms=terms)
    return result.with_uncertainty(known._replace(unsettled=True), (Term(known, size),))


def product_sources(factors: Sequence[Train], size: Errors, shared: float) -> list[Source]:
    """For a product of norm `2**size`, whose two factors have `4**shared` points in common.

    An error may follow its own factor, or lie evenly, where the other factor is large. What one
    product has raised in that way lies away from the values. A window on those leaves no more of it
    than the share of the array that it covers, which is the square of its even gain.
    """
    even = gain(settled_log_norm(factors[0]) + settled_log_norm(factors[1]) - shared, size)
    most, known = max(even, 1.0), [factor.uncertainty for factor in factors]
    return [
        Source(k, most, min(even, even**2) if k.cause == "product" else most, 1.0) for k in known
    ]
