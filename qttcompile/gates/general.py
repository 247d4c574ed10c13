"""Gates that hold the user's own matrix, state or operator."""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import torch

from ..axes.axis import Axes, Axis, Digit, as_digit, by_name
from ..axes.layout import (
    Layout,
    Site,
    axis_sizes,
    digit_bases,
    make_layout,
    named_axes,
    restrict,
    site_dims,
)
from ..backend.arrays import EPS, Array, from_numpy, to_numpy
from ..backend.transforms import outside_transforms
from ..common.arguments import sequence
from ..common.errors import InputError, InputTypeError, LayoutError
from ..factorizer.factorizer import in_range
from ..ir.fusion import product_error
from ..ir.graph import Link, Support
from ..ir.local import SMALL_SITE, chain_operator, matrix_operator
from ..ir.masks import has_padding
from ..ir.relation import plain, primed_digit, relation, replace_axes
from ..ir.route import route
from ..ir.steps.base import Lowered, Step
from ..ir.steps.trainable import TrainableMPO
from ..ir.weights import both_sides, matrix_structure, weigh_by_array, weigh_by_train
from ..ir.wiring import Slot, build_structure
from ..trains.mpo import MPO, core_digits
from ..trains.state import State
from ..trains.wrapper import cores_of
from ..tt.scaling import balance
from .computed import sample_of
from .gate import Circuit, Context, Gate, Merged
from .primitive import Primitive
from .relabel import free_digit
from .values import Held, computed, hold_array, hold_train, is_trainable, sources_of

_SMALL = 32  # a matrix's rows or a state's rank, up to which its operator is simply written out
_SINGULAR = 1e-14  # below this ratio of singular values, an inverse has almost no correct digits
_ROUNDOFF = 16 * EPS  # the error of a matrix times its inverse, relative to the summed terms


class Matrix(Primitive):
    """A small dense matrix on some digits, such as a quantum gate on qubits.

    Args:
        digits: Digits such as `x[0]` or `("x", 0)`. The first is the most significant in the
            matrix's index.
        matrix: A square array or `nn.Parameter`, whose size is the product of the digits' bases;
            or a function that gives it at every run.

    Raises:
        QTTError: If the matrix is not square; or, on compiling, if its size is wrong or a digit
            reaches into padding.

    Example:
        >>> qtt.Matrix([("x", -1)], [[0, 1], [1, 0]])([1, 2, 3, 4]).tolist()
        [2.0, 1.0, 4.0, 3.0]
    """

    digits: tuple[Digit, ...]
    matrix: Held

    def __init__(self, digits: Iterable[Any], matrix: Any) -> None:
        listed = sequence(digits, "Matrix: digits")
        listed = (listed,) if listed and isinstance(listed[0], str) else listed
        held = hold_array(matrix, "Matrix: matrix")
        if not listed or held.ndim != 2 or held.shape[0] != held.shape[1]:
            raise InputError(
                "Matrix: expected one or more digits and a square matrix, "
                f"got {len(listed)} digits and shape {tuple(held.shape)}"
            )
        self._set(digits=tuple(as_digit(digit, "Matrix") for digit in listed), matrix=held)

    def inverse(self) -> Gate:
        """The inverse matrix on the same digits.

        Raises:
            QTTError: If the matrix is singular, or is being trained.

        Example:
            >>> qtt.Matrix([("x", 0)], [[2, 0], [0, 4]]).inverse()([1, 1]).tolist()
            [0.5, 0.25]
        """
        if not isinstance(self.matrix, np.ndarray):
            self._no_inverse("its matrix is being trained")
        values = np.linalg.svd(self.matrix, compute_uv=False)
        if values[-1] <= _SINGULAR * values[0]:
            self._no_inverse("its matrix is singular")
        return Matrix(self.digits, np.linalg.inv(self.matrix))

    def _support_(self, axes: Axes | None = None) -> Support:
        if axes is None or not isinstance(self.matrix, np.ndarray):
            return Support(self.digits)
        bases = [axes[digit.axis].bases[digit.position] for digit in self.digits]
        rows, columns = self.matrix.nonzero()
        values = _digit_values(tuple(bases))
        changes = (values[rows] != values[columns]).any(0).tolist()
        pairs = list(zip(self.digits, changes))
        return Support([d for d, yes in pairs if yes], [d for d, yes in pairs if not yes])

    def _links_(self, layout: Layout, limit: int) -> Iterable[Link]:
        return [Link(self._find_digits(named_axes(layout)), math.log2(len(self.matrix)))]

    def _find_digits(self, axes: Axes) -> list[Digit]:
        return [free_digit(axes, digit, "Matrix") for digit in self.digits]

    def _out_axes_(self, axes: Axes) -> Axes:
        digits = self._find_digits(axes)
        size = math.prod(axes[digit.axis].bases[digit.position] for digit in digits)
        if len(set(digits)) < len(digits):
            raise LayoutError(f"Matrix: expected distinct digits, got {list(self.digits)}")
        if len(self.matrix) != size:
            raise LayoutError(
                f"Matrix: the digits {list(self.digits)} need a {size} × {size} matrix, "
                f"got shape {tuple(self.matrix.shape)}"
            )
        return axes

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        if not isinstance(later, Matrix) or later.digits != self.digits:
            return None
        if not (isinstance(self.matrix, np.ndarray) and isinstance(later.matrix, np.ndarray)):
            return None
        with np.errstate(all="ignore"):
            both, terms = later.matrix @ self.matrix, abs(later.matrix) @ abs(self.matrix)
        # Do not merge if the product leaves the range of floats, or loses digits by cancellation.
        if not 1e-150 < terms.max() < min(1e150, 1e3 * abs(both).max()):
            return None
        apart = abs(both - np.eye(len(both)))
        if apart.max() <= _ROUNDOFF * terms.max() and (apart <= 64 * _ROUNDOFF * terms).all():
            return Circuit(), float(np.linalg.norm(apart)) / len(both) ** 0.5
        return Matrix(self.digits, both), product_error([self.matrix, later.matrix], both, terms)

    def _is_identity_(self, axes: Axes) -> bool:
        return not is_trainable(self.matrix) and np.array_equal(
            self.matrix, np.eye(len(self.matrix))
        )

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        digits = self._find_digits(named_axes(layout))
        small = len(self.matrix) <= _SMALL and max(site_dims(layout)) <= SMALL_SITE
        if small and isinstance(self.matrix, np.ndarray):
            return [matrix_operator(layout, digits, self.matrix)], layout
        if small:
            step = _trainable_matrix(layout, tuple(digits), context.rank_limit)
            return [step.changed(sources=[self.matrix])], layout
        return [_matrix_step(layout, digits, context.rank_limit, self.matrix)], layout


def _matrix_step(layout: Layout, digits: Sequence[Digit], limit: int, matrix: Held) -> Step:
    side = Axis("side", bases=[digit_bases(layout)[digit] for digit in digits])
    legs, structure = [*map(primed_digit, digits), *digits], matrix_structure(layout, digits, limit)
    return weigh_by_array(structure, [side, side], matrix, legs=legs, lossless_only=True)


@functools.lru_cache(maxsize=1024)
def _trainable_matrix(layout: Layout, digits: tuple[Digit, ...], limit: int) -> Step:
    """The step of any small matrix. Training makes the same gates anew for each of its steps."""
    side = math.prod(digit_bases(layout)[digit] for digit in digits)
    with outside_transforms():
        step = _matrix_step(layout, digits, limit, from_numpy(np.zeros((side, side))))
        return step.prepared() if isinstance(step, TrainableMPO) else step


@functools.lru_cache(maxsize=16)
def _digit_values(bases: tuple[int, ...]) -> Array:
    return np.array(np.unravel_index(np.arange(math.prod(bases)), bases)).T


def _check_fit(own: Layout, axes: Axes, what: str) -> None:
    sizes = {name: axis.size for name, axis in axes.items()}
    if any(sizes.get(name) != size for name, size in axis_sizes(own).items()):
        raise LayoutError(
            f"{what}: expected the axes {axis_sizes(own)} among the array's, got {sizes}"
        )


class Multiply(Primitive):
    """`a * state`, broadcast over the axes that `state` lacks. Axes are matched by name.

    Args:
        state: The factor, such as a potential, or a function that gives it at every run.

    Raises:
        QTTError: If that is no `State`; or, on compiling, if the input lacks one of its axes.

    Example:
        >>> qtt.Multiply(qtt.State.full(qtt.Axis("x", 2), 3))([1, 2]).tolist()
        [3.0, 6.0]
    """

    state: State

    def __init__(self, state: State | Callable[[], State]) -> None:
        state = computed(state, "Multiply: state")
        if not isinstance(sample_of(state), State):
            raise InputTypeError(
                f"Multiply: expected a State, got {type(sample_of(state)).__name__}. "
                "Use State.from_dense for an array, and 2.5 * Circuit() for a number."
            )
        self._set(state=hold_train(state, "Multiply: state"))

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support((), tuple(named_axes(self.state.layout)))

    def _out_axes_(self, axes: Axes) -> Axes:
        _check_fit(self.state.layout, axes, "Multiply")
        return axes

    def _layouts_(self, layout: Layout, limit: int) -> Iterable[Layout]:
        target = _host_layout(layout, self.state.layout)
        return [target] if target.axes == layout.axes else []

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        state, names = self.state, tuple(named_axes(self.state.layout))
        if any(axis != named_axes(layout)[axis.name] for axis in state.layout.axes):
            if is_trainable(state):
                raise LayoutError("Multiply: a state that is trained needs the array's own bases")
            state = state.reorder(restrict(layout, names))
        own = state.layout.sites
        small = max(site_dims(layout)) <= SMALL_SITE and max(state.ranks, default=1) <= _SMALL
        if small and names and not is_trainable(state) and restrict(layout, names).sites == own:
            cores = map(to_numpy, balance(cores_of(state), narrowest=torch.float32))
            diagonal = [core[:, None] * np.eye(core.shape[1])[:, :, None] for core in cores]
            return [chain_operator(layout, list(zip(own, diagonal)))], layout
        slots = [Slot(s, s, tuple(d for d in s if d.axis in names)) for s in layout.sites]
        structure = build_structure(slots, digit_bases(layout), layout, context.rank_limit)
        return [weigh_by_train(structure, sources_of(state), own, digit_bases(layout))], layout


def _host_layout(layout: Layout, own: Layout) -> Layout:
    """`layout`, changed if need be so that the axes of `own` lie as they do there."""
    seen = restrict(layout, named_axes(own))
    if seen.sites == own.sites and named_axes(seen) == named_axes(own):
        return layout
    others = [[d for d in site if d.axis not in named_axes(own)] for site in layout.sites]
    return make_layout([named_axes(own).get(a.name, a) for a in layout.axes], [*own.sites, *others])


class Operator(Primitive):
    """Multiply by any `MPO`, on the axes that its `in_layout` names.

    Args:
        mpo: The matrix, or a function that gives it at every run.

    Raises:
        QTTError: If that is no `MPO`; or, on compiling, if the input lacks one of its axes.

    Example:
        >>> mpo = qtt.MPO.from_dense([[1, 2], [3, 4]], qtt.Axis("x", 2))
        >>> qtt.Operator(mpo)([1, 10]).round().tolist()
        [21.0, 43.0]
    """

    mpo: MPO

    def __init__(self, mpo: MPO | Callable[[], MPO]) -> None:
        mpo = computed(mpo, "Operator: mpo")
        if not isinstance(sample_of(mpo), MPO):
            raise InputTypeError(
                f"Operator: expected an MPO, got {type(sample_of(mpo)).__name__}. "
                "Use MPO.from_dense for a matrix."
            )
        self._set(mpo=hold_train(mpo, "Operator: mpo"))

    def _support_(self, axes: Axes | None = None) -> Support:
        names = list(named_axes(self.mpo.in_layout))
        return Support(
            names if names == list(named_axes(self.mpo.out_layout)) else None, rebases=True
        )

    def _out_axes_(self, axes: Axes) -> Axes:
        into, out = self.mpo.in_layout, self.mpo.out_layout
        _check_fit(into, axes, "Operator")
        return by_name(
            replace_axes(list(axes.values()), list(named_axes(into)), out.axes), "Operator"
        )

    def _layouts_(self, layout: Layout, limit: int) -> Iterable[Layout]:
        target = _host_layout(layout, self.mpo.in_layout)
        return [target] if target.axes == layout.axes else []

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        into, out = self.mpo.in_layout, self.mpo.out_layout
        host = _host_layout(layout, into)
        steps = route(layout, host, context.rank_limit)
        if has_padding(into):  # the user's cores may hold anything on the padding
            steps += plain(relation(host, context.rank_limit, in_range(into.axes), (), ()))[0]
        pairs = core_digits(sample_of(self.mpo))
        slots, sites = _embed_sites(host, into, pairs)
        result = make_layout(self._out_axes_(named_axes(layout)).values(), sites)
        bases = both_sides(host, out)
        legs = [(*map(primed_digit, a), *b) for a, b in pairs]
        structure = build_structure(slots, bases, result, context.rank_limit)
        steps.append(weigh_by_train(structure, sources_of(self.mpo), legs, bases))
        if has_padding(out):
            steps += plain(relation(result, context.rank_limit, in_range(out.axes), (), ()))[0]
        return steps, result


def _embed_sites(
    host: Layout, own: Layout, pairs: list[tuple[Site, Site]]
) -> tuple[list[Slot], list[Site]]:
    """Slots that put an operator's sites among the host's, and the digits that each leaves."""
    waiting = [(out, [d for d in into if digit_bases(own)[d] > 1]) for out, into in reversed(pairs)]
    found: list[tuple[Site, Site, Site]] = []  # the operator's output, the host's site, its part
    for site in (*host.sites, ()):
        mine = tuple(d for d in site if d.axis in named_axes(own))
        solid = any(digit_bases(own)[d] > 1 for d in mine)
        while waiting and not waiting[-1][1] and (solid or not site):
            found.append((waiting.pop()[0], (), ()))
        found.append((waiting.pop()[0] if solid else (), site, mine))
    slots, sites = [], []
    for out, site, mine in found:
        at = site.index(mine[0]) if mine else 0
        rest, labels = [d for d in site if d not in mine], tuple(map(primed_digit, out))
        slots.append(Slot((*rest[:at], *labels, *rest[at:]), site, labels + mine))
        sites.append((*rest[:at], *out, *rest[at:]))
    return slots, sites
