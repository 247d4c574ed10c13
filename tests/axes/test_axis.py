import math
import pickle

import numpy as np
import pytest

import qttcompile as qtt
from qttcompile import Axis
from qttcompile.axes.axis import digit_weights


def test_smooth_sizes_split_exactly_and_others_are_padded_binary():
    smooth = {2**a * 3**b * 5**c * 7**d for a, b, c, d in np.ndindex(9, 6, 4, 4)}
    for size in range(1, 400):
        bases = Axis("x", size).bases
        if size in smooth:
            assert math.prod(bases) == size and list(bases) == sorted(bases, reverse=True)
        else:
            assert set(bases) == {2} and size < math.prod(bases) < 2 * size


def test_digits_count_from_the_most_significant():
    x = Axis("x", bases=(2, 5, 3))
    assert x.size == 30 and list(x) == [("x", 0), ("x", 1), ("x", 2)] and x[-1] == x[2]
    assert [np.dot(digits, digit_weights(x)) for digits in np.ndindex(x.bases)] == list(range(30))
    with pytest.raises(IndexError, match="no digit 3"):
        x[3]


@pytest.mark.parametrize(
    "axis", [Axis("x", 1), Axis("x", 2**200), Axis("x", 2**70 - 3), Axis("a'b", 7, (3, 1, 4))]
)
def test_an_axis_is_a_value(axis):
    assert {eval(repr(axis)), pickle.loads(pickle.dumps(axis))} == {axis}


@pytest.mark.parametrize(
    "arguments",
    [("", 4), (3, 4), ("x",), ("x", 0), ("x", 2.5), ("x", 9, (2, 4)), ("x", 1, (0,)), ("x", 4, 2)],
)
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match="axis"):
        Axis(*arguments)


def test_limits():
    with pytest.raises(qtt.LimitError, match="digit_limit"):
        Axis("x", 1 << 10**6)
    with pytest.raises(qtt.LimitError, match="site_limit"):
        Axis("x", bases=[2**40])
