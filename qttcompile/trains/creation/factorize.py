"""A predicate as a state of zeros and ones."""

import math
from collections.abc import Callable, Iterable, Sequence

from ...axes.axis import Axis, by_name
from ...axes.layout import Layout, as_layout, make_layout, named_axes
from ...axes.placement import interleave_by_weight
from ...common.arguments import sequence
from ...common.errors import LimitError
from ...common.settings import settings
from ...factorizer.factorizer import in_range
from ...factorizer.formula import Bound
from ...factorizer.ordering import best_order
from ...factorizer.predicate import Predicate, as_predicate
from ...ir.masks import indicator_structure
from ...tt.train import Train
from ..state import State, make_state

# Advice must come quickly, so it looks at no higher ranks and no larger sites than these.
_PLAIN_RANK, _SEARCHED_RANK, _FUSED_SITE = 256, 32, 4096


def factorize(predicate: Predicate, layout: Layout | Axis | Iterable[Axis]) -> State:
    """The exact state that is 1 where `predicate` holds and 0 elsewhere.

    Args:
        predicate: A condition on the axes' indices, made with `qtt.indices`.
        layout: A layout or an axis. For a list of axes it searches for the order of the digits.

    Returns:
        A state at the least ranks that the layout allows.

    Raises:
        QTTError: If the predicate names an unknown axis, or the ranks would pass `rank_limit`.

    Example:
        >>> qtt.factorize(qtt.indices("x") % 3 == 0, qtt.Axis("x", 4)).to_dense().tolist()
        [1.0, 0.0, 0.0, 1.0]
    """
    predicate = as_predicate(predicate, "factorize: predicate")
    if given := isinstance(layout, Layout | Axis):
        where = as_layout(layout, "factorize")
    else:
        where = best_layout(predicate, sequence(layout, "factorize: layout"), settings.rank_limit)
    structure = indicator_structure(predicate & in_range(where.axes), where, settings.rank_limit)
    if structure.overflow:
        raise LimitError(f"factorize: {structure.overflow}. {_advice(predicate, where, given)}")
    return make_state(Train([site.values.clone() for site in structure.sites]), where)


def best_layout(predicate: Predicate, axes: Sequence[Axis], limit: int) -> Layout:
    """The layout of `axes` on which `predicate` has the least rank found within `limit`."""
    named = by_name(axes, "factorize")
    bound = Bound(predicate & in_range(axes), named)
    sites = best_order(bound, [[(digit,) for digit in axis] for axis in axes], limit)
    # Where there is none, the caller's own attempt on this one names the bond.
    return Layout.interleaved(*axes) if sites is None else make_layout(axes, sites)


def _advice(predicate: Predicate, failed: Layout, search: bool) -> str:
    axes, tried = failed.axes, [failed]
    trials: list[tuple[Callable[[int], Layout], int]] = [
        (lambda _: Layout.interleaved(*axes), _PLAIN_RANK),
        (lambda _: interleave_by_weight(failed, named_axes(failed)), _PLAIN_RANK),
        (lambda _: Layout.fused(*axes) if _fusible(axes) else failed, _SEARCHED_RANK),
        (lambda limit: best_layout(predicate, axes, limit) if search else failed, _SEARCHED_RANK),
    ]
    for trial, most in trials:
        if (layout := trial(limit := min(most, settings.rank_limit))) not in tried:
            tried.append(layout)
            if sites := indicator_structure(predicate & in_range(axes), layout, limit).sites:
                return f"It has rank {max(len(site.values) for site in sites)} on {layout!r}."
    return "No order of the digits was found that helps; raise qtt.settings.rank_limit."


def _fusible(axes: Sequence[Axis]) -> bool:
    return math.prod(max(axis.bases) for axis in axes) <= min(_FUSED_SITE, settings.site_limit)
