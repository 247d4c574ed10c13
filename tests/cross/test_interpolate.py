import math
import random
from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import qttcompile as qtt
from qttcompile import Axis, Layout, State
from qttcompile.cross import interpolate as cross
from qttcompile.tt.dense import contract

UNIT = {"x": (0, 1)}
SQUARE = {"x": (-1, 1), "y": (-1, 1)}
LONG, SHORT = Axis("x", 2**40), Axis("x", 2**16)


def lorentzian(x, y):
    return 1 / (1 + 25 * (x * x + y * y))


def values(f, layout, domain, columns):
    arguments = []
    for axis, column in zip(layout.axes, columns):
        if axis.name in domain:
            lo, hi = domain[axis.name]
            column = lo + (hi - lo) * (np.asarray(column) / axis.size).astype(float)
        arguments.append(torch.as_tensor(column))
    return np.asarray(f(*arguments))


def relative(found, truth):
    scale = np.abs(truth).max()
    return np.linalg.norm((found.numpy() - truth) / scale) / np.linalg.norm(truth / scale)


def dense_error(state, f, domain):
    columns = np.indices(state.shape).reshape(len(state.shape), -1)
    return relative(state.to_dense().flatten(), values(f, state.layout, domain, columns))


def sampled_error(state, f, domain):
    generator = random.Random(1)
    points = [[generator.randrange(size) for size in state.shape] for _ in range(2000)]
    return relative(state.at(points), values(f, state.layout, domain, np.array(points, object).T))


@pytest.mark.parametrize(
    ("f", "layout", "domain", "calls"),
    [
        (lambda x: torch.sin(300 * x * x), LONG, UNIT, 12_000),
        (lambda x: torch.sin(1e4 * x * x), LONG, UNIT, 10**5),
        (lorentzian, Layout.interleaved(Axis("x", 2**30), Axis("y", 2**30)), SQUARE, 10**5),
        (lorentzian, Layout.fused(Axis("x", 10**9 + 7), Axis("y", 3**15)), SQUARE, 10**6),
        (lambda x: torch.exp(30j * x * x), Axis("x", 2**100 + 1), UNIT, 10**5),
        (lambda x, y: x > y, Layout.interleaved(LONG, Axis("y", 2**40)), SQUARE, 10**5),
    ],
)
def test_huge_axes_meet_tol_from_few_points(f, layout, domain, calls):
    counts = []
    state = State.from_function(lambda *x: counts.append(len(x[0])) or f(*x), layout, domain, 1e-8)
    error = sampled_error(state, f, domain)
    assert error <= 1e-8
    assert error / 2 - 1e-14 <= state.error <= 1e-8
    assert sum(counts) <= calls


@st.composite
def layouts(draw):
    x = Axis("x", draw(st.sampled_from([97, 128, 129, 210])))
    y = draw(st.sampled_from([Axis("y", 81), Axis("y", 67), Axis("y", 50, bases=(3, 5, 1, 4, 2))]))
    axes = [x, y, Axis("z", draw(st.integers(1, 3)))]
    digits, sites = draw(st.permutations([digit for axis in axes for digit in axis])), []
    while digits:
        count = draw(st.integers(1, 3))
        sites, digits = [*sites, digits[:count]], digits[count:]
    return Layout(axes, sites)


@settings(max_examples=25)
@given(layouts(), st.sampled_from([1e-4, 1e-10]))
def test_any_layout_and_never_outside_the_array(layout, tol):
    def f(x, y, z):
        assert (x.dtype, y.dtype) == (torch.float64, torch.int64)
        assert -1 <= x.min() <= x.max() < 2
        assert 0 <= y.min() <= y.max() < layout.shape[1]
        assert 0 <= z.min() <= z.max() < layout.shape[2]
        return torch.cos(x * y.double() / 30 + z) / (2 + x)

    domain = {"x": (-1, 2)}
    with mock.patch.object(cross, "_MEDIUM", 0):  # sweep, however small the array
        state = State.from_function(f, layout, domain, tol)
    assert dense_error(state, f, domain) <= tol
    stored, shown = contract(state.cores), state.to_dense()
    padding = contract(State(state.cores, layout).cores) - stored
    assert padding.norm() <= tol * shown.norm()


@pytest.mark.parametrize(
    "f",
    [
        lambda x: x > 1 / 3,
        lambda x: (x - 0.3).abs().sqrt(),
        lambda x: 1 / (x + 1e-7),
        lambda x: torch.exp(-(((x - 0.5) / 1e-5) ** 2)),
        lambda x: 1 + 1 / (1 + ((x - 0.6180339) / 1e-6) ** 2),
        lambda x: sum(1 / (1e-10 + (x - c) ** 2) for c in (0.1, 0.25, 0.77)),
        lambda x: torch.floor(17 * x * x),
        lambda x: 1e300 * torch.sin(30 * x * x),
        lambda x: 1e-300 * torch.sin(30 * x * x),
    ],
)
def test_jumps_and_narrow_peaks_against_every_point(f):
    state = State.from_function(f, Axis("x", 2**21), UNIT, 1e-8)
    assert dense_error(state, f, UNIT) <= 1e-8


def test_every_jump_of_a_staircase_is_placed_exactly():
    edges = np.random.default_rng(0).integers(1, 2**40, 12)
    state = State.from_function(lambda i: (i.numpy()[:, None] >= edges).sum(1), LONG)
    edges.sort()
    np.testing.assert_allclose(state.at(edges - 1), np.arange(12), atol=1e-4)
    np.testing.assert_allclose(state.at(edges), np.arange(1, 13), atol=1e-4)


def test_a_rough_function_of_moderate_size_is_read_whole():
    def disc(x, y):
        return x * x + y * y < 0.6

    state = State.from_function(disc, Layout.interleaved(Axis("x", 300), Axis("y", 257)), SQUARE)
    assert dense_error(state, disc, SQUARE) <= 1e-10


@pytest.mark.parametrize("size", [2**12, 2**20])
def test_a_loose_tol_does_not_drop_a_pivot(size):
    state = State.from_function(
        lambda i: 1 + 0.5 * (i == 77), Axis("x", size), tol=0.01, pivots=[77]
    )
    assert float(state.at([77])[0]) == pytest.approx(1.5, rel=0.01)


def test_ranks_are_near_the_least():
    layout = Layout.interleaved(Axis("x", 512), Axis("y", 512))
    state = State.from_function(lorentzian, layout, SQUARE, 1e-6)
    dense = values(lorentzian, layout, SQUARE, np.indices((512, 512)))
    assert sum(state.ranks) <= 1.1 * sum(State.from_dense(dense, layout, 1e-6).ranks)


@pytest.mark.parametrize("background", [0.0, 1.0])
@pytest.mark.parametrize("sizes", [(2**20,), (10**6 + 3,), (2**60, 2**60)])
def test_a_spike_given_as_a_pivot_is_kept(sizes, background):
    layout = Layout.interleaved(*[Axis(name, size) for name, size in zip("xy", sizes)])
    spike = tuple(size // 3 + 5 for size in sizes)

    def f(*index):
        return background + 6 * math.prod(i == at for i, at in zip(index, spike)).double()

    with nullcontext() if background else pytest.warns(qtt.AccuracyWarning, match="its pivots"):
        state = State.from_function(f, layout, pivots=[spike])
    found = state.at([spike, (spike[0] + 1, *spike[1:]), (0,) * len(sizes)])
    np.testing.assert_allclose(found, [background + 6, background, background], atol=1e-9)
    assert max(state.ranks) <= 4


def test_peaks_at_pivots_are_found_on_both_sides_of_a_digit_boundary():
    centres = [3 * 2**36, 5 * 2**30, 987654321987]

    def f(i):
        return sum(torch.exp(-(((i - c).double() / 100) ** 2)) for c in centres)

    state = State.from_function(f, LONG, pivots=centres)
    near = torch.tensor([c + k for c in centres for k in range(-700, 700)])
    assert relative(state.at(near), f(near).numpy()) <= 1e-10
    assert float(state.sum()) == pytest.approx(300 * math.sqrt(math.pi), rel=1e-4)


@pytest.mark.parametrize("axis", [Axis("x", 100), SHORT])
@pytest.mark.parametrize(
    ("f", "dtype", "tol"),
    [
        (lambda x: np.cos(x.numpy()), torch.float64, 1e-10),
        (lambda x: [math.cos(v) for v in x.tolist()], torch.float64, 1e-10),
        (lambda x: 2, torch.float64, 1e-10),
        (lambda x: (x < 0.25).numpy(), torch.float64, 1e-10),
        (lambda x: torch.exp(1j * x), torch.complex128, 1e-10),
        (lambda x: torch.sin(30 * x * x).float(), torch.float32, 1e-5),
        (lambda x: torch.exp(1j * x).to(torch.complex64), torch.complex64, 1e-5),
        (lambda x: x.mul_(3).cos_(), torch.float64, 1e-10),
    ],
)
def test_what_f_may_return(axis, f, dtype, tol):
    state = State.from_function(f, axis, UNIT)
    assert state.dtype == dtype
    truth = np.broadcast_to(f(torch.arange(axis.size).double() / axis.size), axis.size)
    assert relative(state.to_dense(), truth) <= tol


def test_indices_changed_in_place_and_tracked_results():
    scale = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    with pytest.warns(UserWarning, match="no gradient will reach") as caught:
        state = State.from_function(lambda i: scale * i.add_(1), SHORT)
    assert len(caught) == 1
    assert relative(state.to_dense(), 2.0 * np.arange(1, 2**16 + 1)) <= 1e-10


@pytest.mark.parametrize("layout", [Axis("x", 1), Axis("x", bases=[5000]), Layout([], [])])
def test_one_site(layout):
    state = State.from_function(lambda *index: 3 + sum(index), layout)
    np.testing.assert_allclose(state.to_dense().flatten(), 3 + np.arange(math.prod(state.shape)))


def test_the_interval_is_half_open_on_a_long_axis():
    state = State.from_function(lambda x: x < 1, Axis("x", 2**80), UNIT, pivots=[-1])
    assert float(state.at([-1])[0]) == pytest.approx(1)


def test_zero():
    with pytest.warns(qtt.AccuracyWarning, match="pivots"):
        state = State.from_function(torch.zeros_like, LONG, UNIT)
    assert (float(state.norm()), state.error, max(state.ranks)) == (0, 0, 1)


def test_results_repeat_and_global_generators_are_untouched():
    before = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    first, second = (State.from_function(torch.sqrt, SHORT, UNIT) for _ in range(2))
    assert all(map(torch.equal, first.cores, second.cores))
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])
    assert before[2] == random.getstate()


def test_max_rank_is_nearly_optimal_and_warns_only_against_a_given_tol():
    def f(x):
        return torch.sin(300 * x * x)

    state = State.from_function(f, LONG, UNIT, max_rank=6)
    best = State.from_dense(f(torch.arange(2**16).double() / 2**16), max_rank=6)
    assert max(state.ranks) == 6
    assert sampled_error(state, f, UNIT) <= 1.2 * best.error
    assert state.error == pytest.approx(sampled_error(state, f, UNIT), rel=0.3)
    with pytest.warns(qtt.AccuracyWarning, match="max_rank=6"):
        State.from_function(f, LONG, UNIT, tol=1e-8, max_rank=6)


def noisy(level):
    generator = np.random.default_rng(0)
    return lambda x: np.sin(30 * x.numpy()) + level * generator.standard_normal(len(x))


def test_noise_is_refused_at_the_rank_limit(monkeypatch):
    monkeypatch.setattr(qtt.settings, "rank_limit", 64)
    with pytest.raises(qtt.LimitError, match="rank_limit"):
        State.from_function(noisy(10), LONG, UNIT)


def test_faint_noise_warns_and_is_not_magnified(monkeypatch):
    monkeypatch.setattr(qtt.settings, "rank_limit", 64)
    with pytest.warns(qtt.AccuracyWarning, match="noise"):
        state = State.from_function(noisy(1e-7), LONG, UNIT)
    capped = State.from_function(noisy(1e-7), LONG, UNIT, max_rank=10)
    for found in (state, capped):
        assert sampled_error(found, noisy(0), UNIT) <= 2e-6
        assert 1e-7 <= found.error <= 2e-6


def test_a_function_that_keeps_changing_warns():
    calls = iter(range(10**6))
    with pytest.warns(qtt.AccuracyWarning):
        State.from_function(lambda x: x + 1e-3 * (next(calls) % 2), Axis("x", 2**24), UNIT)


def test_tol_zero_goes_to_the_precision_and_a_smaller_one_warns():
    state = State.from_function(torch.exp, SHORT, UNIT, tol=0)
    assert dense_error(state, torch.exp, UNIT) <= 1e-14
    with pytest.warns(qtt.AccuracyWarning, match="precision"):
        State.from_function(torch.exp, SHORT, UNIT, tol=1e-18)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"f": lambda x: 1 / x, "domain": UNIT}, r"inf at x=0.0, index \(0,\)"),
        ({"f": lambda x: torch.sqrt(x - 0.5), "domain": UNIT}, "nan at x="),
        ({"f": lambda x: x[:, None]}, "one value for each point"),
        ({"f": lambda x: None}, "the result of f"),
        ({"f": 3}, "must be a function"),
        ({"layout": Axis("x", 2**64)}, "int64"),
        ({"domain": {"t": (0, 1)}}, "no axis 't'"),
        ({"domain": (0, 1)}, "must map axis names"),
        ({"domain": {"x": 1}}, "must be a pair"),
        ({"domain": {"x": (1, 1)}}, "length"),
        ({"domain": {"x": (0, math.inf)}}, "finite"),
        ({"tol": -1}, "negative"),
        ({"max_rank": 0}, "at least 1"),
        ({"pivots": [2**16]}, "out of bounds"),
        ({"pivots": [(1, 2)]}, "expected 1 indices"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(qtt.QTTError, match=message):
        State.from_function(**{"f": torch.sin, "layout": SHORT} | arguments)


def test_a_sparse_table_is_exact_and_no_point_is_read_twice():
    r = np.random.default_rng(2)
    table, reads = (r.random(4**8) < 0.02) * r.random(4**8), np.zeros(4**8, int)

    def f(i):
        np.add.at(reads, i.numpy(), 1)
        return table[i.numpy()]

    state = State.from_function(f, Axis("x", bases=(4,) * 8), pivots=np.flatnonzero(table)[::40])
    assert relative(state.to_dense(), table) <= 1e-13
    assert reads.max() == 1


def test_two_narrow_peaks_far_apart_are_both_found():
    def f(*point):
        return sum(torch.exp(-sum((x - c) ** 2 for x in point) / 3e-3**2) for c in (0.3, 0.71))

    layout = Layout.serial(*[Axis(name, 2**20) for name in "xyz"])
    state = State.from_function(f, layout, dict.fromkeys("xyz", (0, 1)), 1e-6)
    tops = state.at([(round(c * 2**20),) * 3 for c in (0.3, 0.71)])
    np.testing.assert_allclose(tops, 1, rtol=1e-5)
    exact = 0
    for c in (0.3, 0.71):
        line = np.exp(-((np.arange(2**20) / 2**20 - c) ** 2) / 3e-3**2)
        exact = exact + State(State.from_dense(line, tol=1e-12).cores * 3, layout)
    assert (state - exact).norm() <= 1e-6 * exact.norm()


@pytest.mark.parametrize(
    ("layout", "domain"),
    [
        (LONG, UNIT),
        (Axis("x", 2**100 + 1), UNIT),
        (Axis("x", 2**12), {"x": (2.0**45, 2.0**45 + 1)}),
        (Layout.interleaved(Axis("x", 10**9 + 7), Axis("y", 2**62)), {}),
    ],
)
def test_no_arguments_are_given_twice(layout, domain):
    given = []

    def f(*point):
        given.extend(zip(*[x.tolist() for x in point]))
        return sum(torch.cos(9 * x.double() / (1 if domain else 2**62) % 7) for x in point[-1:])

    State.from_function(f, layout, domain, 1e-6)
    assert len(set(given)) == len(given)


def test_noise_below_tol_costs_no_rank():
    counts, f = [], noisy(3e-10)
    state = State.from_function(lambda x: counts.append(len(x)) or f(x), LONG, UNIT, 1e-8)
    assert sampled_error(state, noisy(0), UNIT) <= 1e-8
    assert max(state.ranks) <= 3 and sum(counts) <= 10**5
