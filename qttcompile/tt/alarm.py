"""When a carried error deserves a warning, and the cure that the warning names.

An inexact intermediate is often harmless, as is the difference in `u + dt * D(u)`. So the warning
waits until values are read, unless the caller has asked an operation for a `tol`.
"""

import math

from ..backend.arrays import is_single
from ..common.errors import warn_accuracy
from .budget import Truncation, default_tol
from .error import LOG_ZERO, sweep_roundoff, worst
from .magnification import terms_of
from .propagation import SLACK, Source, gain, is_measurable, log_entries, settle, settled_log_norm
from .train import Train
from .uncertainty import Uncertainty

_MARGIN = 2  # times tol: carried errors are known only roughly
_REACHABLE = 10  # times a sweep's rounding error: the least tol that making a state can meet
_WORST_CURE = 0.01  # no cure is named that leaves a larger error
# At a loose tol, half the digits are within the scatter of the estimates. So an error must also
# have grown by this factor, or have reached this size.
_LEAST_LOSS, _MAX_QUIET_ERROR = 1e4, 0.1
_PROGRAM, _WITHIN = "a program", "within one function, as with from_function or qtt.elementwise"
_COARSER = "slice a coarser grid and difference that, or sample the result itself"
# For each kind of operation: what had the error, what has magnified it, and how to do without.
_CAUSES = {
    "": ("input", "many steps", "take fewer steps"),
    "sum": ("input", "the cancellation of terms", f"form their sum {_WITHIN}"),
    "slice": ("input", "keeping only values far below the others", f"make that part {_WITHIN}"),
    "product": ("input", "factors that are large in different places", f"multiply {_WITHIN}"),
    "map": ("input", "an elementwise function", "write the whole formula as one qtt.elementwise"),
    "program": ("input", _PROGRAM, _COARSER),
    "factor": ("factor", _PROGRAM, _COARSER),
}


def check_read(train: Train, what: str, whole: bool = False) -> None:
    """Warn if the values that `what` reads have lost half of the digits that were asked for.

    A number from a difference or a slice need only be accurate beside its terms, since that is how
    results are compared. The `whole` array must be accurate itself, or zero but for rounding.
    """
    known = train.uncertainty
    if _is_known(known):
        return
    tol = max(known.accepted, default_tol(train.dtype))
    limit = known.missed or max(_MARGIN * math.sqrt(tol), min(_LEAST_LOSS * tol, _MAX_QUIET_ERROR))
    excused = _REACHABLE * sweep_roundoff(train.dtype, len(train)) if whole else limit
    if train.terms:  # which spares most sums the cost of their norm
        largest = max([worst(term.log_size) for term in train.terms])
        if _beside_terms(train, known.total.value, largest) <= excused:
            return
    error = settle(train).total.value if known.missed else settle(train).evident
    if min(error, 1) > limit and is_measurable(train):
        size = worst(settled_log_norm(train))
        matters = min(error, _beside_terms(train, error, size)) > excused
        if matters and (known.missed or size > LOG_ZERO):
            _warn(train, what, known.missed or tol, limit)


def _is_known(known: Uncertainty) -> bool:
    """Whether there is no error, or none far above one that has had its warning."""
    return min(known.total.value, 1) <= _LEAST_LOSS * known.warned


def _beside_terms(train: Train, error: float, size: float) -> float:
    """An `error` in what has the norm `2**size`, as a share of the terms that have cancelled."""
    return error * gain(size - log_entries(train), train.uncertainty.log_terms)


def check_result(train: Train, sources: list[Source], goal: Truncation, what: str) -> Train:
    """`train`, after a warning if `what` has missed a given `tol`, or magnified errors past it."""
    known = train.uncertainty
    if not (goal.tol_given and goal.tol) or _is_known(known):
        return train
    allowed = _MARGIN * goal.tol
    magnified = sum([source.total for source in sources if source.gain > SLACK])
    if not magnified and not known.missed:
        return train
    if known.missed or min(magnified, known.evident, 1) > max(allowed, known.accepted):
        if known.missed or worst(settled_log_norm(train)) > LOG_ZERO:
            _warn(train, what, goal.tol, allowed)
    else:  # the caller has asked for no more, so reading it will not warn either
        accepted = max(known.accepted, min(known.total.value, allowed))
        train.uncertainty = known._replace(accepted=accepted)
    return train


def _warn(train: Train, what: str, tol: float, limit: float) -> None:
    known = train.uncertainty
    cause = _magnified(train, tol, limit) if known.cause in _CAUSES else known.cause
    error = min(known.total.value, 1.0)
    warn_accuracy(f"{what}: the error is about {error:.1e}, above tol={tol:g}: {cause}.")
    train.terms = terms_of(train)  # so that its error still cancels against earlier multiples
    train.uncertainty = known._replace(warned=error)


def _magnified(train: Train, tol: float, limit: float) -> str:
    """What has magnified the errors, and how to bring them within `tol`, or at least `limit`."""
    known, floor = train.uncertainty, sweep_roundoff(train.dtype, len(train))
    source, culprit, advice = _CAUSES[known.cause]
    advice = "use float64, or " * is_single(train.dtype) + advice
    factor, finest = known.total.value / max(known.original, floor / 100), _REACHABLE * floor
    best, is_gate = _MARGIN * finest * factor, culprit == _PROGRAM
    if known.cause == "map":  # the input is often the result of `/` or the like, with no tol
        cure = f"Make the input with tol={max(tol / factor, finest):.0e}, or better,"
        cure = cure if best <= limit else "No input is accurate enough for that:"
    elif tol / factor > floor:
        cure = f"Make the {source} with tol={tol / factor:.0e}, or exactly. Or else"
    elif known.original < _REACHABLE * finest or best > (_WORST_CURE if is_gate else limit):
        cure = f"No {source} is accurate enough for that:"
    else:
        then = f", and run with tol={best:.0e}" * is_gate
        cure = f"Make the {source} with tol={finest:.0e}{then}. For more,"
    return (
        f"the {source}'s own error of {known.original:.1e} is magnified about {factor:.0e} times "
        f"by {culprit}. {cure} {advice}"
    )
