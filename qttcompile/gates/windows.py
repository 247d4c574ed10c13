"""Gates that read or write a window of the array."""

from typing import Any

import numpy as np

from ..axes.axis import Axes
from ..axes.layout import Layout, named_axes, site_dims
from ..axes.window import Window, basic_index, check_filled, window
from ..backend.arrays import Array, from_numpy
from ..common.errors import InputError
from ..factorizer.factorizer import in_range
from ..ir.graph import Support
from ..ir.relation import plain, relation
from ..ir.steps.base import Lowered
from ..ir.steps.branches import Branches
from ..ir.steps.constant import Constant
from ..trains.shaping.broadcast import array_axes, match_axes
from ..trains.shaping.indexing import Value, put
from ..trains.shaping.slicing import inside, sliced_axes, slicing
from ..trains.state import State
from ..trains.wrapper import train_of
from ..tt.train import Train
from .gate import Context, Gate, Merged
from .primitive import Primitive
from .values import hold_array, hold_train, is_trainable


class Windowed(Primitive):
    """A gate with a slice or an int for some axes."""

    _keys: dict[str, slice | int]

    def _keep(self, keys: dict[str, Any]) -> None:
        name = type(self).__name__
        whole = {axis: slice(None) if key is Ellipsis else key for axis, key in keys.items()}
        self._set(_keys={axis: basic_index(key, name) for axis, key in sorted(whole.items())})

    @property
    def keys(self) -> dict[str, slice | int]:
        """The slice or int for each axis named.

        Example:
            >>> qtt.Slice(x=slice(3, 9), y=0).keys
            {'x': slice(3, 9, None), 'y': 0}
        """
        return dict(self._keys)

    def _arguments_(self) -> dict[str, Any]:
        return {**super()._arguments_(), "keys": self._keys}

    def _windows(self, axes: Axes) -> dict[str, Window]:
        what = type(self).__name__
        return {name: window(key, self._axis(axes, name), what) for name, key in self._keys.items()}

    def _label_(self) -> str:
        keys = ", ".join(map(_key_text, self._keys.values()))
        return type(self).__name__ + f"[{keys}]" * (len(keys) < 30)


def _key_text(key: slice | int) -> str:
    if not isinstance(key, slice):
        return str(key)
    parts = (key.start, key.stop) if key.step is None else (key.start, key.stop, key.step)
    return ":".join("" if part is None else str(part) for part in parts)


class Slice(Windowed):
    """`a[...]`, with a slice or an int for each axis named.

    Args:
        **keys: For each axis's name, a slice, or an int that drops the axis.

    Raises:
        QTTError: If a key is neither; or, on compiling, if it is out of range or selects nothing.

    Example:
        >>> qtt.Slice(x=1, y=slice(None, None, 2))([[1, 2, 3], [4, 5, 6]]).tolist()
        [4.0, 6.0]
    """

    def __init__(self, /, **keys: slice | int) -> None:
        self._keep(keys)

    def _support_(self, axes: Axes | None = None) -> Support:
        return Support(tuple(self._keys))

    def _out_axes_(self, axes: Axes) -> Axes:
        windows = self._windows(axes)
        for name, selected in windows.items():
            check_filled(selected, axes[name], "Slice")
        return {axis.name: axis for axis in sliced_axes(axes, windows)}

    def _is_identity_(self, axes: Axes) -> bool:
        return all(w.whole(axes[name]) for name, w in self._windows(axes).items())

    def _merge_(self, later: Gate, axes: Axes) -> Merged:
        if not isinstance(later, Slice):
            return None
        windows = self._windows(axes)
        for name, inner in later._windows(self._out_axes_(axes)).items():
            windows[name] = windows[name].then(inner) if name in windows else inner
        return Slice(**{name: selected.key() for name, selected in windows.items()}), 0.0

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        return slicing(layout, self._windows(named_axes(layout)), context.rank_limit)


class Assign(Windowed):
    """`b = a.copy(); b[...] = value`. Unless the value is 0, this is not a linear map.

    Args:
        value: A number, or an array or `State` that broadcasts to the selection.
        **keys: For each axis's name, a slice or an int, as for `Slice`.

    Raises:
        QTTError: If `value` needs a gradient; or, on compiling, if it does not fit the selection.

    Example:
        >>> qtt.Assign(9, x=slice(1, 3))([1, 2, 3, 4]).tolist()
        [1.0, 9.0, 9.0, 4.0]
    """

    value: Array | State

    def __init__(self, value: Any, /, **keys: slice | int) -> None:
        what = "Assign: value"
        if is_trainable(value) or callable(value):
            raise InputError(
                f"{what} is held as a constant, so it would get no gradient. "
                "Detach it, or use state[...] = value, which is differentiable."
            )
        self._set(
            value=hold_train(value, what) if isinstance(value, State) else hold_array(value, what)
        )
        self._keep(keys)

    def _given(self) -> Any:
        value = self.value
        return (
            Value(train_of(value).with_error(), value.layout)
            if isinstance(value, State)
            else from_numpy(value.copy())
        )

    def _is_identity_(self, axes: Axes) -> bool:
        return not all(selected.size for selected in self._windows(axes).values())

    def _out_axes_(self, axes: Axes) -> Axes:
        if not self._is_identity_(axes):
            own = (
                self.value.layout.axes
                if isinstance(self.value, State)
                else array_axes(self._given())
            )
            match_axes(own, sliced_axes(axes, self._windows(axes)), "Assign")
        return axes

    def _lower_(self, layout: Layout, context: Context) -> Lowered:
        if self._is_identity_(named_axes(layout)):
            return [], layout
        windows = self._windows(named_axes(layout))
        kept = ~inside(windows) & in_range(named_axes(layout)[name] for name in windows)
        steps, _ = plain(relation(layout, context.rank_limit, kept, (), ()))
        if isinstance(self.value, np.ndarray) and not self.value.any():
            return steps, layout
        key = tuple(self._keys.get(name, slice(None)) for name in named_axes(layout))
        zero = [from_numpy(np.zeros((1, d, 1))) for d in site_dims(layout)]
        constant = Constant(
            put(Train(zero), layout, key, self._given()).cores, gates=(self._label_(),)
        )
        return [Branches([steps, [constant]], site_dims(layout), site_dims(layout))], layout
