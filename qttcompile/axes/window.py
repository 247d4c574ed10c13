"""NumPy's basic indices, for axes of any size."""

from typing import Any, NamedTuple

from ..common.errors import IndexingError, InputError, InputTypeError
from .axis import Axis, small_factors
from .layout import wrap_index
from .resize import resize_axis

_MAX_STEP = 8  # a slice with a larger step is split into several, by its factors
FEW_POINTS = 32  # so few points bound the rank themselves, so their step is never split


class Window(NamedTuple):
    """The indices `start + step * k` for k below `size`; an int index drops its axis."""

    start: int
    step: int
    size: int
    drop: bool = False

    def then(self, inner: "Window") -> "Window":
        """`inner`, taken from what this window gives."""
        step = self.step * inner.step if inner.size > 1 else 1
        return Window(self.start + self.step * inner.start, step, inner.size, inner.drop)

    def whole(self, axis: Axis) -> bool:
        """Whether it leaves `axis` as it is."""
        return self == (0, 1, axis.size, False)

    def key(self) -> slice | int:
        """The index that means this window."""
        stop = self.start + self.step * self.size
        return (
            self.start if self.drop else slice(self.start, stop if stop >= 0 else None, self.step)
        )


def basic_index(key: Any, what: str) -> slice | int:
    """A slice of Python ints or an int; anything fancier is refused."""
    if isinstance(key, slice):
        parts = (key.start, key.stop, key.step)
        try:
            plain = slice(*[None if part is None else part.__index__() for part in parts])
        except (AttributeError, TypeError):
            raise InputTypeError(
                f"{what}: slice indices must be integers or None, got {key}"
            ) from None
        if plain.step == 0:
            raise InputError(f"{what}: slice step cannot be zero")
        return plain
    if key is None:
        raise IndexingError(f"{what}: None (a new axis) is not supported, since axes have names")
    if isinstance(key, list | tuple | range) or getattr(key, "ndim", 0) > 0 or _is_bool(key):
        raise IndexingError(
            f"{what}: fancy and Boolean indexing are not supported here. Read scattered points "
            "with state[rows, columns] or state.at(points), or use the Mask gate."
        )
    try:
        return int(key.__index__())
    except (AttributeError, TypeError):
        raise IndexingError(
            f"{what}: only integers, slices and ... are valid indices, got {key!r}"
        ) from None


def _is_bool(key: Any) -> bool:
    return isinstance(key, bool) or "bool" in str(getattr(key, "dtype", ""))


def window(key: slice | int, axis: Axis, what: str) -> Window:
    """What `key` selects from `axis`; its size may be 0."""
    if not isinstance(key, slice):
        return Window(wrap_index(key, axis, what), 1, 1, True)
    start, stop, step = key.indices(axis.size)
    size = max(-((start - stop) // step), 0)
    return Window(start, step if size > 1 else 1, size)


def check_filled(selected: Window, axis: Axis, what: str) -> None:
    """Refuse to read an empty slice."""
    if not selected.size:
        raise InputError(
            f"{what}: the slice of axis {axis.name!r} (size {axis.size}) is empty, and a train "
            "needs at least one point. Check its start, stop and the sign of its step."
        )


def expand_key(key: Any, ndim: int, what: str) -> list[slice | int]:
    """One slice or int for each of `ndim` dimensions."""
    keys = list(key) if isinstance(key, tuple) else [key]
    dots = [k for k, item in enumerate(keys) if item is Ellipsis]
    if len(dots) > 1:
        raise IndexingError(f"{what}: an index can only have a single ellipsis ('...')")
    given = [basic_index(item, what) for item in keys if item is not Ellipsis]
    if len(given) > ndim:
        raise IndexingError(f"{what}: too many indices: got {len(given)} for {ndim} dimensions")
    at = dots[0] if dots else len(given)
    return [*given[:at], *[slice(None)] * (ndim - len(given)), *given[at:]]


def step_residue(axis: Axis, step: int) -> int:
    """The part of `step` that dropping low digits cannot absorb; ranks grow with it."""
    step = abs(step)
    for base in reversed(axis.bases):
        if step % base:
            break
        step //= base
    return step


def split_step(axis: Axis, selected: Window) -> list[tuple[Window, Axis | None]]:
    """Windows of small step that together give `selected`, each with the axis that it leaves."""
    if selected.drop:
        return [(selected, None)]
    rest = step_residue(axis, selected.step)
    splits = rest > _MAX_STEP and selected.size > FEW_POINTS
    factors, prime = small_factors(rest, 64) if splits else ((), rest)
    steps = [*reversed(factors), *[prime] * (prime > 1 or not factors)]
    steps[0] *= selected.step // rest
    found: list[tuple[Window, Axis | None]] = []
    start, remaining = selected.start, selected.step
    for step in steps:
        remaining //= step
        part = Window(start, step, (selected.size - 1) * remaining + 1)
        axis, start = resize_axis(axis, part.size, step), 0
        found.append((part, axis))
    return found
