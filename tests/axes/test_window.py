import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st

from qttcompile import Axis, QTTError
from qttcompile.axes.window import expand_key, split_step, window

SIZES = st.integers(1, 300) | st.sampled_from([2**12, 3**7, 2**80])
ENDS = st.none() | st.integers(-320, 320)
SLICES = st.builds(slice, ENDS, ENDS, st.none() | st.integers(-150, 150).filter(bool))


def points(selected):
    return range(selected.start, selected.start + selected.step * selected.size, selected.step)


@given(SIZES, SLICES, SLICES)
def test_windows_select_and_compose_as_ranges_do(size, first, second):
    outer = window(first, Axis("x", size), "")
    assert points(outer) == range(size)[first]
    assume(outer.size)
    assert range(size)[outer.key()] == range(size)[first]
    assert outer.whole(Axis("x", size)) == (points(outer) == range(size))
    both = outer.then(window(second, Axis("x", outer.size), ""))
    assert points(both) == range(size)[first][second]


@given(SIZES, SLICES)
def test_passes_add_up_to_the_window(size, key):
    selected, left = window(key, Axis("x", size), ""), range(size)
    assume(selected.size)
    for part, axis in split_step(Axis("x", size), selected):
        left = left[part.key()]
        assert left.index(left[-1]) + 1 == part.size == axis.size
    assert left == range(size)[key]


@pytest.mark.parametrize("key", [1, ..., (..., -1), (0, ..., slice(1, None)), (), np.int8(1)])
def test_keys_are_spelled_out_as_numpy_reads_them(key):
    array, keys = np.arange(24).reshape(2, 3, 4), expand_key(key, 3, "")
    assert len(keys) == 3
    np.testing.assert_array_equal(array[tuple(keys)], array[key])


@pytest.mark.parametrize(
    "key",
    [None, [0], True, np.True_, np.arange(2), 1.0, (..., ...), (0, 0), slice(0.5), slice(0, 1, 0)],
)
def test_other_keys_are_refused(key):
    with pytest.raises(QTTError):
        expand_key(key, 1, "")
