"""A predicate as a state of zeros and ones."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress

from ..axes.axis import Axis, by_name
from ..axes.layout import Layout, as_layout, make_layout, named_axes
from ..axes.placement import interleave_by_weight
from ..common.arguments import sequence
from ..common.errors import LimitError
from ..common.settings import limiting_rank, rank_limit
from ..factorizer.factorizer import in_range, sparse_cores
from ..factorizer.formula import Bound
from ..factorizer.ordering import best_order
from ..factorizer.predicate import Predicate, as_predicate
from ..ir.masks import indicator
from .state import State, make_state

_PLAIN_RANK, _SEARCHED_RANK = 256, 32  # advice must come quickly, so it looks no further


def factorize(predicate: Predicate, layout: Layout | Axis | Iterable[Axis]) -> State:
    """The exact state that is 1 where `predicate` holds and 0 elsewhere, at the least ranks.

    Given a list of axes in place of a layout, it also searches for the order of their digits.
    """
    predicate = as_predicate(predicate, "factorize: predicate")
    if given := isinstance(layout, Layout | Axis):
        where = as_layout(layout, "factorize")
    else:
        where = best_layout(predicate, sequence(layout, "factorize: layout"))
    try:
        return make_state(indicator(predicate & in_range(where.axes), where), where)
    except LimitError as error:
        fault = str(error).rstrip(".")
    raise LimitError(f"factorize: {fault}. {_advice(predicate, where, search=given)}")


def best_layout(predicate: Predicate, axes: Sequence[Axis]) -> Layout:
    """The layout of `axes` on which `predicate` has the least rank found."""
    named = by_name(axes, "factorize")
    bound = Bound(predicate & in_range(axes), named)
    try:
        return make_layout(axes, best_order(bound, [[(digit,) for digit in axis] for axis in axes]))
    except LimitError:
        return Layout.interleaved(*axes)  # the caller's own attempt then names the bond


def _advice(predicate: Predicate, failed: Layout, search: bool) -> str:
    # A refusal that no layout would cure is raised here, as it is.
    bound = Bound(predicate & in_range(failed.axes), named_axes(failed))
    axes = failed.axes
    trials: list[tuple[Callable[[], Layout], int]] = [
        (lambda: Layout.interleaved(*axes), _PLAIN_RANK),
        (lambda: interleave_by_weight(failed, named_axes(failed)), _PLAIN_RANK),
        (lambda: Layout.fused(*axes), _SEARCHED_RANK),
        (lambda: best_layout(predicate, axes) if search else failed, _SEARCHED_RANK),
    ]
    tried = [failed]
    for trial, limit in trials:
        with suppress(LimitError), limiting_rank(min(limit, rank_limit())):
            if (layout := trial()) not in tried:
                tried.append(layout)
                rank = max(core.shape[0] for core in sparse_cores(bound, layout.sites))
                return f"It has rank {rank} on {layout!r}."
    return "No order of the digits was found that helps; raise qtt.settings.rank_limit."
