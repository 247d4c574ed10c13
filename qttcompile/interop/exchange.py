"""Bare cores for other libraries, which know no layouts, and trains from theirs.

Bare cores hold each axis's digits most significant first, and zeros on any padding.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..axes.axis import Axis, Digit
from ..axes.layout import (
    Layout,
    as_layout,
    digit_bases,
    digit_places,
    relabel,
    site_dims,
    site_order,
)
from ..backend.arrays import Array, to_numpy
from ..backend.inputs import check_cores
from ..common.errors import InputError, InputTypeError, LayoutError
from ..common.settings import check_limit
from ..ir.masks import has_padding, zero_padding
from ..ir.relation import primed_digit
from ..trains.base import batch_shape
from ..trains.mpo import MPO, entries_of, from_entries, make_mpo
from ..trains.state import State, make_state
from ..trains.wrapper import cores_of, train_of, with_cores
from ..tt.compress.exact import compress_exact
from ..tt.permutation import permutation, permutation_rank
from ..tt.train import Train

Where = Layout | Axis | tuple[Layout | Axis, Layout | Axis] | None


def export_cores(obj: Any, what: str) -> list[Tensor]:
    """Bare cores for a state or an MPO, in memory of their own."""
    train: State | MPO
    if isinstance(obj, MPO):
        train = _mpo_on(obj, _sort_digits(obj.out_layout), _sort_digits(obj.in_layout), what)
    elif not isinstance(obj, State):
        raise InputTypeError(
            f"{what}: expected a State or an MPO, got {type(obj).__name__}. "
            "For a program, pass program.to_mpo()."
        )
    elif batch_shape(obj):
        raise InputError(f"{what}: this state is a batch. Convert each of state.unbind().")
    else:
        train = _state_on(obj, _sort_digits(obj.layout))
    return _copies(cores_of(train))


def export_arrays(obj: Any, what: str) -> list[Array]:
    """As `export_cores`, for a library that works in NumPy."""
    if isinstance(obj, State | MPO) and obj.device.type == "meta":
        raise InputError(f"{what}: the cores are on the meta device, so they have no values")
    with torch.no_grad():
        return [to_numpy(core) for core in export_cores(obj, what)]


def import_cores(cores: Iterable[Any], operator: bool, layout: Any, what: str) -> State | MPO:
    """The state or MPO on `layout` that has these bare cores."""
    ndim, shape = (4, "(left, out, in, right)") if operator else (3, "(left, d, right)")
    found = _copies(check_cores(cores, (ndim,), shape, what))
    dims = [[core.shape[leg] for core in found] for leg in range(1, ndim - 1)]
    if layout is None:
        # A size of 1 on an operator's leg is a gap, not a digit.
        layouts = [Layout.serial(Axis("x", bases=_solid(d) if operator else d)) for d in dims]
    else:
        pair = operator and isinstance(layout, tuple | list) and len(layout) == 2
        layouts = [as_layout(part, what) for part in (layout if pair else [layout] * len(dims))]
    bare = [_sort_digits(part) for part in layouts]
    for sizes, part in zip(dims, bare):
        if _solid(sizes) != _solid(site_dims(part)):
            hint = " For an operator, layout may be (out_layout, in_layout)." * operator
            raise LayoutError(
                f"{what}: the train's sites have sizes {tuple(sizes)}, but the layout needs "
                f"{site_dims(part)}. Give the axes bases that match.{hint}"
            )
    if operator:
        return _mpo_on(make_mpo(Train(found), bare[0], bare[1]), layouts[0], layouts[1], what)
    return _state_on(make_state(Train(found).on_sites(site_dims(bare[0])), bare[0]), layouts[0])


def _copies(cores: Sequence[Tensor]) -> list[Tensor]:
    return [core.clone(memory_format=torch.contiguous_format) for core in cores]


def _solid(dims: Sequence[int]) -> list[int]:
    return [d for d in dims if d > 1]


def _sort_digits(layout: Layout) -> Layout:
    """`layout` with each axis's digits sorted among the places that the axis has."""
    moves: dict[Digit, Digit] = {}
    for axis in layout.axes:
        digits = [digit for digit, base in zip(axis, axis.bases) if base > 1]
        moves.update(zip(sorted(digits, key=digit_places(layout).__getitem__), digits))
    return relabel(layout, layout.axes, moves)


def _state_on(state: State, layout: Layout) -> State:
    """The same array on `layout`, with exact zeros on the padding."""
    if layout != state.layout:
        state = state.reorder(layout)
    if not has_padding(layout):
        return state
    return with_cores(state, compress_exact(zero_padding(train_of(state), layout).cores))


def _mpo_on(mpo: MPO, out: Layout, into: Layout, what: str) -> MPO:
    """The same matrix on layouts that differ from its own only in which digit is where."""
    if (out, into) == (mpo.out_layout, mpo.in_layout) and not (
        has_padding(out) or has_padding(into)
    ):
        return mpo
    state = entries_of(mpo)
    moves = dict(
        zip(map(primed_digit, site_order(mpo.out_layout)), map(primed_digit, site_order(out)))
    )
    moves.update(zip(site_order(mpo.in_layout), site_order(into)))
    joint = relabel(state.layout, state.layout.axes, moves)
    _check_move(state.layout, joint, what)
    sizes = iter(_solid(site_dims(out))), iter(_solid(site_dims(into)))
    shapes = [
        [next(leg) if d > 1 else 1 for leg, d in zip(sizes, core.shape[1:3])]
        for core in cores_of(mpo)
    ]
    return from_entries(_state_on(state, joint), shapes, out, into)


def _check_move(source: Layout, target: Layout, what: str) -> None:
    """Refuse to reorder an operator such as the Fourier transform, whose rank would explode."""
    move = permutation(source.sites, target.sites, digit_bases(source))
    growth = min(map(permutation_rank, (move, replace(move, source=move.source[::-1]))))
    check_limit(
        "rank_limit",
        growth,
        what + ": putting the operator's digits in order may multiply its rank by {}",
        "Relabel its cores as they are, with MPO(mpo.cores, out_layout, in_layout)",
    )
