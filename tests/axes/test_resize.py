import math

from hypothesis import given
from hypothesis import strategies as st

from qttcompile import Axis
from qttcompile.axes.axis import digit_weights
from qttcompile.axes.resize import refine_axis, resize_axis

BASES = st.lists(st.sampled_from([2, 2, 3, 4, 5, 20, 1]), min_size=1, max_size=6)
AXES = st.integers(1, 500).map(lambda n: Axis("x", n)) | BASES.map(lambda b: Axis("x", bases=b))


@given(AXES, st.integers(1, 3000), st.integers(-40, 40).filter(bool))
def test_a_resized_axis_has_the_size_and_no_spare_digit(axis, size, step):
    new = resize_axis(axis, size, step)
    assert (new.name, new.size) == ("x", size)
    assert new == axis or size == 1 or math.prod(new.bases[1:]) < size


@given(AXES, st.integers(1, 3000))
def test_low_digits_are_copied(axis, size):
    old, new = ([b for b in a.bases[::-1] if b > 1] for a in (axis, resize_axis(axis, size)))
    assert all(a == b for a, b in zip(old, new[:-1]))


def test_a_new_size_is_never_factored():
    assert resize_axis(Axis("x", 2**40), 2**40 - 3).bases == (2,) * 40
    assert resize_axis(Axis("x", 3**30), 2**20).bases == (3,) * 13


def test_a_step_drops_the_digits_that_it_spans():
    assert resize_axis(Axis("x", bases=(5, 3, 2, 2)), 15, 4).bases == (5, 3)


@given(st.integers(1, 500), st.integers(1, 60))
def test_refining_puts_new_digits_below_the_old(size, factor):
    new = refine_axis(Axis("x", size), factor)
    assert new.size == size * factor
    assert factor in (*digit_weights(new), math.prod(new.bases))
