"""The steps of sums and powers, from the steps of their parts."""

from collections.abc import Callable, Sequence

from ..axes.layout import Layout, site_dims
from ..common.settings import check_limit
from ..ir.route import route
from ..ir.steps.apply import Apply, scaling
from ..ir.steps.base import Lowered, Step
from ..ir.steps.branches import Branches, Loop
from ..ir.steps.oversized import overflow
from ..stencils.rational import exact

_SHALLOW = 4  # deeper sums are always flattened, so that a loop which builds one stays in limits


def safe_to_multiply(*factors: complex) -> bool:
    """Whether any two of them multiply without overflow or underflow."""
    return all(1e-150 < abs(factor) < 1e150 for factor in factors)


def distributes(outer: complex, factors: Sequence[complex], depth: int) -> bool:
    """Whether to multiply `outer` into a sum. If that rounds, taps may no longer cancel exactly."""
    if outer == 1 or not safe_to_multiply(outer, *factors):
        return outer == 1
    if len(factors) == 1 or depth > _SHALLOW:
        return True
    return all(exact(outer) * exact(factor) == exact(outer * factor) for factor in factors)


def lower_sum(
    terms: Sequence[Lowered], factors: Sequence[complex], layout: Layout, limit: int
) -> Lowered:
    """Terms that all start on `layout`, brought to one layout with the first term's bases."""
    if refused := [term for term in terms if overflow(term[0], limit)]:
        return refused[0]
    ends = [end for _, end in terms if end.axes == terms[0][1].axes]
    target = layout if layout in ends else ends[0]
    branches = [
        _scaled([*steps, *route(end, target, limit)], factor, target)
        for factor, (steps, end) in zip(factors, terms)
    ]
    return [Branches(branches, site_dims(layout), site_dims(target))], target


def _scaled(steps: list[Step], factor: complex, layout: Layout) -> list[Step]:
    """A multiple. To compose the factor with an operator would round all of its cores."""
    if steps and isinstance(last := steps[-1], Apply) and last.is_stage:
        return [*steps[:-1], last.times(factor)]
    return [*steps, *scaling(site_dims(layout), factor)]


def lower_power(once: Callable[[Layout], Lowered], count: int, layout: Layout) -> Lowered:
    """A gate that relabels digits comes back to a layout it has had, and repeats from there."""
    seen: dict[Layout, int] = {}
    rounds: list[list[Step]] = []
    while len(rounds) < count and layout not in seen:
        seen[layout] = len(rounds)
        check_limit("gate_limit", len(rounds), "a power that relabels digits has {} gates")
        steps, layout = once(layout)
        rounds.append(steps)
    start = seen.get(layout, len(rounds))
    laps, extra = divmod(count - start, max(len(rounds) - start, 1))
    before, cycle, after = (
        [step for steps in part for step in steps]
        for part in (rounds[:start], rounds[start:], rounds[start : start + extra])
    )
    end = list(seen)[start + extra] if layout in seen else layout
    return [*before, *[Loop(cycle, laps)] * bool(cycle), *after], end
