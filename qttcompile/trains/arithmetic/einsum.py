"""`np.einsum` for states."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import opt_einsum
from torch import Tensor

from ...autodiff.algebra import add, gather
from ...autodiff.products import round_train
from ...autodiff.values import to_vector
from ...axes.axis import Digit, rename_axis
from ...axes.layout import make_layout, named_axes, rename_axes, restrict
from ...backend.arrays import from_numpy
from ...backend.inputs import check_device
from ...backend.precision import full_precision
from ...common.errors import InputError, InputTypeError, LayoutError
from ...tt.alarm import check_read
from ...tt.budget import Truncation, report, with_precision_guard
from ...tt.error import sweep_roundoff, worst
from ...tt.magnification import carry_part
from ...tt.propagation import Source, carry, keep
from ...tt.train import Train
from ..base import S, batch_shape, check_states, derive, join_members, member, new_like
from ..shaping.align import promote, rebase_layout, to_layout
from ..shaping.shapes import with_unit_axes
from ..statistics.reductions import sum_axes
from ..wrapper import train_of
from .products import cancellation, contract_pair, digit_indices

_WHAT = "einsum"
_FINE = 10  # times a sweep's roundoff: a later factor may magnify whatever an earlier product drops
_SPARE = 4  # times max_rank, for the products before the last


class _Plan(NamedTuple):
    """Each operand's labels and the result's, all without the batch's, and the order of pairs."""

    terms: list[str]
    output: str
    path: Sequence[Sequence[int]]
    names: dict[str, str]  # for the labels that stand for an ellipsis
    batched: bool  # whether the result is a batch


@full_precision
def einsum(
    subscripts: str, *states: S, tol: float | None = None, max_rank: int | None = None
) -> S | Tensor:
    """`np.einsum`, truncated as it is formed. It lines up the digits of paired axes itself.

    Args:
        subscripts: One letter for each entry of each state's `shape`, as in NumPy. The letters
            name the result's axes. A batch's letter comes first in the result, or is summed over.
        *states: The operands.
        tol: The relative 2-norm error of the result.
        max_rank: A cap on the ranks.

    Returns:
        A state, or a tensor if no axis is left. It is differentiable in every operand.

    Raises:
        QTTError: If the subscripts do not fit the shapes.

    Example:
        >>> a = qtt.State.from_dense([[1, 2], [3, 4]])
        >>> qtt.einsum("ij,jk->ik", a, a).to_dense().round().tolist()
        [[7.0, 10.0], [15.0, 22.0]]
    """
    check_states(states, _WHAT)
    for state in states:
        check_device(states[0].device, state.device, _WHAT)
    given, plan = promote(states), _parse(subscripts, states)
    for state in () if plan.output else states:
        check_read(train_of(state), _WHAT)
    goal = Truncation.of(tol, max_rank, given[0].dtype)
    count = max(max(map(batch_shape, given)), default=1)
    summed = count > 1 and not plan.batched
    each = _finest(goal, given) if summed else goal
    found = [_contract([member(state, k) for state in given], plan, each) for k in range(count)]
    if summed:
        found = [_add_members(found, goal)]
    parts = [derive(s, report(result, goal, _WHAT)) for result, s in found]
    state = join_members(parts) if plan.batched else parts[0]
    if not plan.output:
        check_read(train_of(state), _WHAT)
        return to_vector(train_of(state))[..., 0]
    state = with_unit_axes(state, plan.output)
    return derive(state, train_of(state), rename_axes(state.layout, plan.names))


def _parse(subscripts: Any, states: Sequence[S]) -> _Plan:
    if not isinstance(subscripts, str):
        raise InputTypeError(f"{_WHAT}: expected subscripts such as 'ij,jk->ik' first")
    shapes = [state.shape for state in states]
    try:
        path, info = opt_einsum.contract_path(subscripts, *shapes, shapes=True)
    except (ValueError, IndexError, KeyError) as error:
        raise LayoutError(f"{_WHAT}: {subscripts!r} does not fit {shapes}: {error}") from None
    terms, output = info.input_subscripts.split(","), info.output_subscript
    if len(set(output)) < len(output):
        raise InputError(f"{_WHAT}: a letter appears twice in the result of {subscripts!r}")
    batch = {term[0] for term, state in zip(terms, states) if batch_shape(state)}
    terms = [term[len(batch_shape(state)) :] for term, state in zip(terms, states)]
    if len(batch) > 1 or batch & {*"".join(terms), *output[1:]}:
        raise InputError(
            f"{_WHAT}: batches must share one letter, which no axis has and which comes first in "
            f"the result if at all; got {subscripts!r}. Otherwise unbind() them."
        )
    batched = output[:1] in batch
    names: dict[str, str] = {}
    for term, state in zip(terms, states):
        for label, name in zip(term, named_axes(state.layout)):
            if label not in subscripts and name not in [*output, *names.values()]:
                names.setdefault(label, name)
    return _Plan(terms, output[batched:], path, names, batched)


def _finest(goal: Truncation, states: Sequence[S]) -> Truncation:
    """The goal for a result that will be worked on further."""
    tol = _FINE * sweep_roundoff(states[0].dtype, max(len(train_of(s)) for s in states))
    return Truncation(goal.tol and tol, goal.max_rank and _SPARE * goal.max_rank)


def _label_axes(state: S, term: str) -> S:
    """The state with its labels for names, no axis of size 1, and a repeated label's diagonal."""
    labels = [label + "'" * term[:k].count(label) for k, label in enumerate(term)]
    layout = rename_axes(state.layout, dict(zip(named_axes(state.layout), labels)))
    sizes = dict(zip(labels, layout.shape))
    if any(size != sizes[label[0]] for label, size in sizes.items()):
        raise LayoutError(f"{_WHAT}: the diagonal {term!r} needs equal sizes, got {layout.shape}")
    solid = [label for label in labels if sizes[label] > 1]
    state = with_unit_axes(derive(state, train_of(state), layout), solid)
    for label in solid:
        state = _diagonal(state, label[0], label) if label[1:] else state
    return state


def _diagonal(state: S, name: str, twin: str) -> S:
    layout = rebase_layout(state.layout, rename_axis(named_axes(state.layout)[name], twin))
    rest = restrict(layout, named_axes(layout).keys() - {twin})
    twins = [[Digit(twin, d.position) for d in site if d.axis == name] for site in rest.sites]
    paired = make_layout(layout.axes, [(*site, *more) for site, more in zip(rest.sites, twins)])
    train = train_of(to_layout(state, paired, _WHAT))
    legs = [(*site, *[d for d in site if d.axis == name]) for site in rest.sites]
    indices = [from_numpy(*digit_indices(site, rest, leg)) for site, leg in zip(rest.sites, legs)]
    return new_like(state, carry_part(gather(train, indices), train, "slice"), rest)


def _sum_others(state: S, needed: set[str]) -> S:
    names = named_axes(state.layout).keys() - needed
    if not names:
        return state
    train, rest = sum_axes(train_of(state), state.layout, names)
    if not rest.axes:  # a number is accurate relative to its terms
        return derive(state, train, rest)
    log_count = math.log2(math.prod(state.shape) // math.prod(rest.shape))
    return new_like(state, carry_part(train, train_of(state), "sum", log_count), rest)


def _contract(states: Sequence[S], plan: _Plan, goal: Truncation) -> tuple[Train, S]:
    """The result for single states, and a state that has its layout."""
    waiting = [(Train([]), _label_axes(s, term)) for s, term in zip(states, plan.terms)]
    if len(waiting) == 1:
        state = _sum_others(waiting[0][1], set(plan.output))
        if goal.tol_given or goal.max_rank:
            return with_precision_guard(round_train, train_of(state), goal), state
        return train_of(state).with_error(), state
    for group in plan.path:
        taken = [waiting.pop(k) for k in sorted(group, reverse=True)]
        while len(taken) > 1:
            (first, a), (second, b) = taken.pop(), taken.pop()
            kept = {*plan.output, *[n for _, s in taken + waiting for n in named_axes(s.layout)]}
            a = _sum_others(a, kept | set(named_axes(b.layout)))
            b = _sum_others(b, kept | set(named_axes(a.layout)))
            part = _finest(goal, states) if taken or waiting else goal
            result, state = contract_pair(a, b, kept, part, _WHAT)
            taken.append((_with_earlier(result, [first, second]), state))
        waiting += taken
    return waiting[0]


def _add_members(found: Sequence[tuple[Train, S]], goal: Truncation) -> tuple[Any, S]:
    result = with_precision_guard(round_train, add([part for part, _ in found]), goal)
    largest = max((part for part, _ in found), key=lambda part: worst(part.error.total()))
    known = keep(result.with_error(), *[train_of(state) for _, state in found]).uncertainty
    total = carry(result.with_error(), [Source(known, cancellation(result))], "sum")
    return _with_earlier(result, [largest]), new_like(found[0][1], total)


def _with_earlier(result: Train, earlier: Sequence[Train]) -> Train:
    """`result`, with the errors of the products before it."""
    error, gain = result.error, cancellation(result)
    for part in (train.error for train in earlier):
        error = error.with_truncation(gain * part.truncation).with_roundoff(part.roundoff)
        error = error._replace(capped=error.capped or part.capped)
    return result.with_error(error)
