"""The same array in another layout or factorization."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ..axes.layout import Layout, axis_sizes, digit_bases, named_axes, site_dims
from ..axes.placement import sort_digits
from ..common.errors import LayoutError, LimitError
from ..tt.algebra import exact_apply
from ..tt.budget import Truncation
from ..tt.compress.exact import compress_exact, tidy
from ..tt.cores import Cores, fit_sites
from ..tt.permute import Permutation, permute
from .relation import old_and_new, on_axis

Route = list[Permutation | list[Tensor]]  # moves of sites, and operators


def permutation(
    source: Sequence[Sequence[Any]], target: Sequence[Sequence[Any]], sizes: Mapping[Any, int]
) -> Permutation:
    """The move between two ways of putting the same labelled legs on sites."""
    number: dict[Hashable, int] = {}
    before, after = (
        tuple([tuple([number.setdefault(leg, len(number)) for leg in site]) for site in sites])
        for sites in (source, target)
    )
    return Permutation(before, after, tuple([sizes[leg] for leg in number]))


def moves(source: Layout, target: Layout) -> Route:
    """The move between layouts with the same digits, unless it changes nothing."""
    if source.sites == target.sites:
        return []
    move = permutation(source.sites, target.sites, digit_bases(source))
    return [] if move.solid(move.source) == move.solid(move.target) else [move]


def check_same_array(source: Layout, target: Layout, what: str) -> None:
    """Refuse layouts whose axes differ in name or size."""
    if axis_sizes(source) != axis_sizes(target):
        raise LayoutError(
            f"{what}: expected axes with the names and sizes {axis_sizes(target)}, "
            f"got {axis_sizes(source)}"
        )


def route(source: Layout, target: Layout) -> Route:
    """What takes a state from one layout to another of the same array."""
    found: Route = []
    for axis in target.axes:
        old = named_axes(source)[axis.name]
        if old.bases != axis.bases:
            ordered = sort_digits(source, [axis.name])
            i, j = old_and_new(axis.name)
            try:
                structure = on_axis(ordered, axis.name, i == j, axis)
            except LimitError as error:
                raise LimitError(
                    f"{old!r} cannot be refactorized as {axis!r}: {error}. Their digits share too "
                    "few factors; build both on the same Axis."
                ) from None
            found += [*moves(source, ordered), structure.cores()]
            source = structure.layout
    return found + moves(source, target)


def followed(cores: Cores, path: Route, target: Layout) -> tuple[list[Tensor], float]:
    """The state after `path`, without truncation, and the rounding error that the moves made."""
    error = 0.0
    for step in path:
        if isinstance(step, Permutation):
            result = permute(cores, step, Truncation(0.0))
            cores, error = result.cores, error + float(result.errors().max())
        else:
            like = cores[0]
            operator = [core.to(like.device, like.dtype) for core in step]
            cores = compress_exact(
                exact_apply(operator, fit_sites(cores, [core.shape[2] for core in step])), tidy
            )
    return fit_sites(cores, site_dims(target)), error
