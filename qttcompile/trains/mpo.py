"""A matrix stored as a train."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

from torch import Tensor

from ..axes.axis import Axis, rename_axis
from ..axes.layout import Layout, Site, as_layout, axis_sizes, make_layout, site_dims
from ..backend.inputs import as_tensor, check_cores
from ..common.arguments import sequence
from ..common.errors import IndexingError, InputTypeError, LayoutError
from ..ir.relation import primed, primed_digit
from ..tt.cores import fit_sites
from ..tt.scaling import balance
from ..tt.train import Train
from .adapters.calls import run_operator
from .state import State, make_state
from .wrapper import TrainWrapper, cores_of, train_of, wrap

Pairs = list[tuple[Site, Site]]  # for each core, its digits out and in


class MPO(TrainWrapper):
    """A matrix product operator: a matrix stored as a train. `mpo @ state` applies it.

    Args:
        cores: Arrays `(left, out, in, right)`. Where one layout has more sites than the other, a
            core has size 1 on the leg that it lacks.
        out_layout: The layout of the arrays that it gives.
        in_layout: The layout of the arrays that it takes.

    Raises:
        QTTError: If the cores do not fit each other or the layouts, or hold NaN or inf.

    Example:
        >>> x = qtt.Axis("x", 2)
        >>> qtt.MPO([torch.eye(2).reshape(1, 2, 2, 1)], x, x).shape
        (2, 2)
    """

    _legs = 2

    def __init__(
        self, cores: Iterable[Any], out_layout: Layout | Axis, in_layout: Layout | Axis
    ) -> None:
        self._train = Train(check_cores(cores, (4,), "(left, out, in, right)", "MPO"))
        self._out, self._in = as_layout(out_layout, "MPO"), as_layout(in_layout, "MPO")
        for name, layout, leg in (("out_layout", self._out, 1), ("in_layout", self._in, 2)):
            dims = tuple(core.shape[leg] for core in self.cores)
            if [d for d in dims if d > 1] != [d for d in site_dims(layout) if d > 1]:
                raise LayoutError(
                    f"MPO: {name}'s sites have sizes {site_dims(layout)}, the cores {dims}"
                )

    @classmethod
    def _build(cls, make: Any, out_layout: Any, in_layout: Any, what: str) -> MPO:
        """From `make(layout)`, a state over both layouts' axes with their k-th sites joined."""
        out = as_layout(out_layout, what)
        into = out if in_layout is None else as_layout(in_layout, what)
        pairs = list(zip_longest(out.sites, into.sites, fillvalue=()))
        state = make(_joint(out, into, pairs))
        shapes = list(zip_longest(site_dims(out), site_dims(into), fillvalue=1))
        return from_entries(state, shapes, out, into)

    @classmethod
    def from_dense(
        cls,
        matrix: Any,
        out_layout: Layout | Axis,
        in_layout: Layout | Axis | None = None,
        tol: float | None = None,
        max_rank: int | None = None,
    ) -> MPO:
        """Compress a matrix whose rows and columns are the flattened arrays.

        Args:
            matrix: A tensor, NumPy array or nested list.
            out_layout: The layout of its rows.
            in_layout: The layout of its columns; by default `out_layout`.
            tol: The relative error allowed, in the Frobenius norm.
            max_rank: A cap on the ranks.

        Returns:
            An MPO whose k-th core has the k-th site of each layout.

        Raises:
            QTTError: If the matrix does not fit the layouts, or holds NaN or inf.

        Example:
            >>> qtt.MPO.from_dense(torch.eye(8), qtt.Axis("x", 8)).ranks
            (1, 1)
        """
        tensor = as_tensor(matrix, "MPO.from_dense: matrix")

        def make(joint: Layout) -> State:
            rows = math.prod(as_layout(out_layout, "MPO.from_dense").shape)
            shape = (rows, math.prod(joint.shape) // rows)
            if tensor.shape not in (shape, joint.shape):
                raise LayoutError(
                    f"MPO.from_dense: expected shape {shape}, got {tuple(tensor.shape)}"
                )
            return State.from_dense(tensor.reshape(joint.shape), joint, tol, max_rank)

        return cls._build(make, out_layout, in_layout, "MPO.from_dense")

    @classmethod
    def full(cls, out_layout: Layout | Axis, in_layout: Layout | Axis, value: Any) -> MPO:
        """A constant matrix.

        Args:
            out_layout: The layout of its rows.
            in_layout: The layout of its columns.
            value: A number.

        Returns:
            An MPO with `value` in every entry.

        Raises:
            QTTError: If `value` is not one finite number.

        Example:
            >>> x = qtt.Axis("x", 2)
            >>> qtt.MPO.full(x, x, 3).to_dense().tolist()
            [[3.0, 3.0], [3.0, 3.0]]
        """
        return cls._build(lambda joint: State.full(joint, value), out_layout, in_layout, "MPO.full")

    @classmethod
    def delta(cls, out_layout: Layout | Axis, in_layout: Layout | Axis, index: Any) -> MPO:
        """A matrix with a single entry.

        Args:
            out_layout: The layout of its rows.
            in_layout: The layout of its columns.
            index: The output's indices, followed by the input's.

        Returns:
            An MPO of rank 1 that is one at `index` and zero elsewhere.

        Raises:
            QTTError: If `index` is out of bounds.

        Example:
            >>> x = qtt.Axis("x", 2)
            >>> qtt.MPO.delta(x, x, (0, 1)).to_dense().tolist()
            [[0.0, 1.0], [0.0, 0.0]]
        """
        return cls._build(
            lambda joint: State.delta(joint, index), out_layout, in_layout, "MPO.delta"
        )

    @property
    def out_layout(self) -> Layout:
        """The layout of the arrays that it gives.

        Example:
            >>> qtt.MPO.full(qtt.Axis("y", 3), qtt.Axis("x", 2), 1).out_layout
            Layout.serial(Axis('y', 3))
        """
        return self._out

    @property
    def in_layout(self) -> Layout:
        """The layout of the arrays that it takes.

        Example:
            >>> qtt.MPO.full(qtt.Axis("y", 3), qtt.Axis("x", 2), 1).in_layout
            Layout.serial(Axis('x', 2))
        """
        return self._in

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of `to_dense()`.

        Example:
            >>> qtt.MPO.full(qtt.Axis("y", 3), qtt.Axis("x", 2), 1).shape
            (3, 2)
        """
        return math.prod(self._out.shape), math.prod(self._in.shape)

    def to_dense(self) -> Tensor:
        """The whole matrix.

        Returns:
            A tensor whose rows and columns are the flattened arrays.

        Raises:
            LimitError: If it has more entries than `settings.dense_limit`.

        Example:
            >>> qtt.MPO.full(qtt.Axis("y", 3), qtt.Axis("x", 2), 1).to_dense().shape
            torch.Size([3, 2])
        """
        return entries_of(self).to_dense().reshape(self.shape)

    def at(self, points: Any) -> Tensor:
        """Some entries.

        Args:
            points: A list of index tuples, each the output's indices followed by the input's.

        Returns:
            A tensor with one value for each point.

        Raises:
            QTTError: If an index is out of bounds.

        Example:
            >>> x = qtt.Axis("x", 2)
            >>> qtt.MPO.delta(x, x, (0, 1)).at([(0, 1), (1, 0)]).tolist()
            [1.0, 0.0]
        """
        if isinstance(points, list | tuple):
            points = [_flatten_point(point) for point in points]
        return entries_of(self).at(points)

    def norm(self) -> Tensor:
        """The Frobenius norm.

        Returns:
            A real 0-d tensor.

        Example:
            >>> x = qtt.Axis("x", 2)
            >>> round(float(qtt.MPO.full(x, x, 3).norm()), 9)
            6.0
        """
        return entries_of(self).norm()

    def round(self, tol: float | None = None, max_rank: int | None = None) -> MPO:
        """Lower the ranks. On a large array the Frobenius norm cannot see a few entries.

        Args:
            tol: The relative error allowed, in the Frobenius norm.
            max_rank: A cap on the ranks.

        Returns:
            The MPO at the least ranks that keep the error within `tol`.

        Raises:
            QTTError: If `tol` is negative, or `max_rank` is less than 1.

        Example:
            >>> qtt.MPO.from_dense(torch.eye(8), qtt.Axis("x", 8), tol=0).round().ranks
            (1, 1)
        """
        shapes = [core.shape[1:3] for core in self.cores]
        return from_entries(entries_of(self).round(tol, max_rank), shapes, self._out, self._in)

    def __matmul__(self, state: Any) -> Any:
        if isinstance(state, MPO):
            raise InputTypeError(
                "@: an MPO applies to a State. For a product of MPOs, compile "
                "qtt.Operator(a) @ qtt.Operator(b) and call to_mpo()."
            )
        return run_operator(self, state, None, None)

    def __repr__(self) -> str:
        return (
            f"<MPO {axis_sizes(self._in)} -> {axis_sizes(self._out)}, sites={len(self.cores)}, "
            f"max rank={max(self.ranks, default=1)}, {self.dtype}, {self.device}>"
        )


def _flatten_point(point: Any) -> list[Any]:
    """`((i, j), (k, l))` as `[i, j, k, l]`."""
    if not isinstance(point, Iterable):
        raise IndexingError(f"MPO.at: expected an output and an input index, got {point!r}")
    parts = sequence(point, "MPO.at: a point")
    return [i for part in parts for i in (part if isinstance(part, list | tuple) else [part])]


def _digits_by_core(layout: Layout, dims: Sequence[int]) -> list[Site]:
    """The digits of `layout` on each of the legs of sizes `dims`."""
    if tuple(dims) == site_dims(layout):
        return list(layout.sites)
    solid = [site for site, d in zip(layout.sites, site_dims(layout)) if d > 1][::-1]
    dealt = [solid.pop() if d > 1 else () for d in dims]
    dealt[-1] += tuple(
        digit for s, d in zip(layout.sites, site_dims(layout)) if d == 1 for digit in s
    )
    return dealt


def _joint(out: Layout, into: Layout, pairs: Pairs) -> Layout:
    axes = [rename_axis(axis, primed(axis.name)) for axis in out.axes]
    return make_layout([*axes, *into.axes], [(*map(primed_digit, a), *b) for a, b in pairs])


def make_mpo(train: Train, out_layout: Layout, in_layout: Layout) -> MPO:
    """From plain cores known to fit the layouts."""
    mpo = object.__new__(MPO)
    mpo._out, mpo._in = out_layout, in_layout
    return wrap(mpo, train)


def from_entries(state: State, shapes: Sequence[Sequence[int]], out: Layout, into: Layout) -> MPO:
    """The inverse of `entries_of`, given each core's sizes out and in."""
    cores = fit_sites(cores_of(state), [math.prod(shape) for shape in shapes])
    split = [core.unflatten(1, shape) for core, shape in zip(cores, shapes)]
    return make_mpo(Train(split, uncertainty=train_of(state).uncertainty), out, into)


def core_digits(mpo: MPO) -> Pairs:
    """For each core, its digits out and in."""
    legs = [
        _digits_by_core(layout, [c.shape[leg] for c in mpo.cores])
        for layout, leg in ((mpo._out, 1), (mpo._in, 2))
    ]
    return list(zip(*legs))


def entries_of(mpo: MPO) -> State:
    """The entries as an array over the output's axes and then the input's."""
    joint = _joint(mpo._out, mpo._in, core_digits(mpo))
    flat = [core.flatten(1, 2) for core in mpo.cores]
    merges = len(flat) > len(joint.sites)
    train = Train(balance(flat) if merges else flat, uncertainty=train_of(mpo).uncertainty)
    return make_state(train.on_sites(site_dims(joint)), joint)
