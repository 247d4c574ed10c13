import cmath
import math
import random
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.polynomial import chebyshev
from numpy.polynomial import polynomial as series

import qttcompile as qtt
from qttcompile import Axis, Layout, State
from qttcompile.tt.dense import contract

DOMAINS = st.sampled_from([{}, {"x": (-1, 2)}, {"x": (3, 1), "y": (-2.5, -1)}])


@st.composite
def layouts(draw):
    x = Axis("x", draw(st.sampled_from([1, 2, 11, 12, 17])))
    y = draw(st.sampled_from([Axis("y", 1), Axis("y", 9), Axis("y", 5, bases=(2, 3, 1, 2))]))
    digits, sites = draw(st.permutations([*x, *y])), []
    while digits:
        count = draw(st.integers(1, 3))
        sites, digits = [*sites, digits[:count]], digits[count:]
    return Layout([x, y], sites)


def grid(layout, domain):
    ends = [domain.get(axis.name, (0, axis.size)) for axis in layout.axes]
    lines = [np.linspace(*pair, size, endpoint=False) for pair, size in zip(ends, layout.shape)]
    return np.meshgrid(*lines, indexing="ij")


def check(state, truth):
    dense = state.to_dense()
    assert dense.numpy().dtype == truth.dtype
    np.testing.assert_allclose(dense, truth, rtol=0, atol=1e-13 * max(np.abs(truth).max(), 1))
    assert contract(state.cores).count_nonzero() <= dense.numel()  # none on the padding


@settings(max_examples=150)
@given(
    layouts(),
    DOMAINS,
    st.sampled_from(["exp", "sin", "cos"]),
    st.sampled_from([(0.7, -1.3), (0, 2), (2j, 0.5), (0.3 - 0.01j, 0.02j)]),
    st.sampled_from([0.4, -1 + 0.5j]),
)
def test_exponentials_and_waves_on_any_layout(layout, domain, name, rates, offset):
    x, y = grid(layout, domain)
    state = getattr(State, name)(layout, rates, offset, domain)
    check(state, getattr(np, name)(rates[0] * x + rates[1] * y + offset))


@settings(max_examples=100)
@given(layouts(), DOMAINS, st.integers(1, 4), st.integers(1, 3), st.sampled_from([1, 1j]))
def test_polynomials_on_any_layout(layout, domain, rows, columns, unit):
    coefficients = unit * np.random.default_rng(rows).integers(-2, 3, (rows, columns)) / 3
    state = State.polynomial(layout, coefficients, domain)
    check(state, series.polyval2d(*grid(layout, domain), coefficients))


def test_rates_by_name_in_order_or_for_all():
    layout = Layout.interleaved(Axis("x", 4), Axis("y", 6))
    x, y = grid(layout, {})
    check(State.cos(layout, {"y": 2}), np.cos(2 * y))
    check(State.cos(layout, torch.tensor([0.5, 2])), np.cos(0.5 * x + 2 * y))
    check(State.cos(layout, np.array([1, 2])), np.cos(x + 2 * y))
    check(State.cos(layout, np.float32(0.5), Fraction(1, 3)), np.cos(0.5 * (x + y) + 1 / 3))


def test_no_axes():
    scalar = Layout([], [])
    check(State.exp(scalar, offset=2), np.exp(2.0))
    check(State.sin(scalar, phase=2), np.sin(2.0))
    check(State.polynomial(scalar, 3), np.float64(3))


def test_ranks():
    x, domain = Axis("x", 2**100), {"x": (0, 1)}
    assert max(State.exp(x, 3j).ranks) == 1
    assert max(State.sin(x, 0.1).ranks) == max(State.cos(x, 9j, 0, domain).ranks) == 2
    assert max(State.polynomial(x, [1, 2, 3, 4, 0, 0], domain).ranks) == 4
    serial = Layout.serial(Axis("x", 2**10), Axis("y", 2**10))
    assert max(State.polynomial(serial, np.arange(12).reshape(3, 4) % 5).ranks) == 4


@pytest.mark.parametrize("size", [2**100, 3**63, 2**100 + 1, 2**1000], ids=int.bit_length)
def test_phases_on_huge_axes(size):
    # The C library reduces any float exactly, so each bit's phase factor is right.
    generator = random.Random(0)
    points = [size - 1, *[generator.randrange(size) for _ in range(20)]]
    truth = np.array(
        [
            math.prod(cmath.exp(0.1j * 2.0**k) for k in range(i.bit_length()) if i >> k & 1)
            for i in points
        ]
    )
    x = Axis("x", size)
    np.testing.assert_allclose(State.exp(x, 0.1j).at(points), truth, rtol=0, atol=1e-13)
    np.testing.assert_allclose(State.sin(x, 0.1).at(points), truth.imag, rtol=0, atol=1e-13)
    np.testing.assert_allclose(State.cos(x, 0.1).at(points), truth.real, rtol=0, atol=1e-13)


@pytest.mark.parametrize("frequency", [1e-40, 1e-40j])
def test_tiny_angles_keep_their_digits(frequency):
    found = State.sin(Axis("x", 1024), frequency).to_dense()
    np.testing.assert_allclose(found, frequency * np.arange(1024), rtol=1e-14)


@pytest.mark.parametrize("size", [2**100, 2**100 + 1, 10**20 + 39])
def test_steep_exponentials_whose_values_fit(size):
    x, steps = Axis("x", size), np.arange(0, 600, 37)
    rising = State.exp(x, 1, 1 - size)
    np.testing.assert_allclose(rising.at(-1 - steps), np.exp(-steps), rtol=1e-13)
    np.testing.assert_allclose(State.exp(x, -1).at(steps), np.exp(-steps), rtol=1e-13)
    assert float(rising.sum()) == pytest.approx(1 / (1 - 1 / math.e), rel=1e-13)


@pytest.mark.parametrize("axis", [Axis("x", 1409), Axis("x", 1400), Axis("x", bases=[1400])])
def test_the_whole_range_of_float64(axis):
    found = State.exp(axis, 1, -700).at(np.arange(axis.size))
    np.testing.assert_allclose(found, np.exp(np.arange(axis.size) - 700.0), rtol=1e-13)


def test_polynomials_on_huge_axes_are_right_at_small_indices_too():
    points = [0, 1, 3, 12345, 2**70 + 1, 2**100 - 1]
    found = State.polynomial(Axis("x", 2**100), [1, 2, 0, 5]).at(points)
    np.testing.assert_allclose(found, [float(1 + 2 * i + 5 * i**3) for i in points], rtol=1e-13)
    found = State.polynomial(Axis("x", 2**600), [0, 0, 1e-300]).at([2**599])
    np.testing.assert_allclose(found, [float(Fraction(1e-300) * 2**1198)], rtol=1e-13)


def test_high_degrees_are_as_accurate_as_their_coefficients_allow():
    x, domain = Axis("x", 4096), {"x": (-1, 1)}
    (line,) = grid(Layout.serial(x), domain)
    check(State.polynomial(x, [0] * 40 + [1], domain), line**40)
    found = State.polynomial(x, chebyshev.cheb2poly([0] * 12 + [1]), domain).to_dense()
    np.testing.assert_allclose(found, np.cos(12 * np.arccos(line)), rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: State.exp(x), "too large for float64"),
        (lambda x: State.sin(x, 1j), "too large for float64"),
        (lambda x: State.polynomial(x, [0] * 11 + [1]), "too large for float64"),
        (lambda x: State.polynomial(x, [1] * 2000), "rank_limit"),
        (lambda x: State.polynomial(x, [[1, 2]]), "one dimension of powers"),
        (lambda x: State.polynomial(x, []), "one dimension of powers"),
        (lambda x: State.polynomial(x, [1, math.nan]), "NaN"),
        (lambda x: State.sin(x, math.inf), "frequency holds NaN or inf"),
        (lambda x: State.sin(x, [1, 2]), "one for each"),
        (lambda x: State.sin(x, "1"), "frequency"),
        (lambda x: State.sin(x, 1, [0, 1]), "phase must be a number"),
        (lambda x: State.sin(x, torch.ones((), requires_grad=True)), "Detach"),
        (lambda x: State.exp(x, {"t": 1}), "no axis 't'"),
        (lambda x: State.exp(x, domain={"t": (0, 1)}), "no axis 't'"),
    ],
)
def test_bad_input(make, message):
    with pytest.raises(qtt.QTTError, match=message):
        make(Axis("x", 2**100))
