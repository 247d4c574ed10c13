import json

import numpy as np
import pytest

import qttcompile as qtt
from qttcompile import Axis, Layout
from qttcompile.axes.layout import wrap_index
from qttcompile.axes.record import layout_from, layout_record

x, y = Axis("x", bases=(2, 3, 2)), Axis("y", 7, (4, 2))
SCRAMBLED = Layout([x, y], [[y[1], x[0]], x[-1], [("y", 0), ("x", -2)]])
LAYOUTS = [Layout.serial(x, y), Layout.interleaved(y, x), Layout.fused(x, y), SCRAMBLED]


def test_the_named_orders():
    serial, interleaved, fused, _ = (layout.sites for layout in LAYOUTS)
    assert serial == tuple((digit,) for digit in (*x, *y))
    assert interleaved == tuple((digit,) for digit in (y[0], x[0], y[1], x[1], x[2]))
    assert fused == ((x[0], y[0]), (x[1], y[1]), (x[2],))


def test_sites_flatten_their_digits_in_row_major_order(rng):
    cores = [rng.random((1, d, 1)) for d in (4, 2, 12)]
    factors = cores[0].reshape(2, 2), cores[1].ravel(), cores[2].reshape(4, 3)
    expected = np.einsum("ea,c,db->abcde", *factors).reshape(12, 8)[:, :7]
    np.testing.assert_allclose(qtt.State(cores, SCRAMBLED).to_dense(), expected)


@pytest.mark.parametrize("layout", [*LAYOUTS, Layout([], []), Layout.serial(Axis("z", 2**99 + 1))])
def test_a_layout_is_a_value(layout):
    stored = layout_from(json.loads(json.dumps(layout_record(layout))))
    assert {eval(repr(layout)), stored} == {layout}


@pytest.mark.parametrize(
    ("axes", "sites", "message"),
    [
        ([y], [[y[0]]], r"y\[1\] appears 0 times"),
        ([y], [[y[0]], [y[1], ("y", -1)]], "appears 2 times"),
        ([y], [[y[0], y[1]], []], "at least one digit"),
        ([y], [[y[0], y[1], x[0]]], "no axis 'x'"),
        ([y], [[y[0], ("y", 2)]], "no digit 2"),
        ([y], [[0, 1]], "expected a digit"),
        ([y, y], [[y[0], y[1]]], "two axes"),
    ],
)
def test_bad_layouts(axes, sites, message):
    with pytest.raises(ValueError, match=message):
        Layout(axes, sites)


def test_a_huge_site_is_refused():
    z = Axis("z", 2**40)
    with pytest.raises(qtt.LimitError, match="site_limit"):
        Layout([z], [list(z)])


def test_indices_wrap_as_in_a_list():
    assert [wrap_index(n, y, "") for n in range(-7, 7)] == [range(7)[n] for n in range(-7, 7)]
    for bad in (7, -8, 1.0):
        with pytest.raises(IndexError):
            wrap_index(bad, y, "")
