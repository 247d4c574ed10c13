import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qttcompile as qtt
from qttcompile import Axis, Layout
from qttcompile.factorizer import automaton, formula, reach
from qttcompile.ir.masks import indicator
from qttcompile.trains.state import make_state
from qttcompile.tt.train import Train

i, j, k = qtt.indices("i j k")
N = 2**60


def check(case):
    state = qtt.factorize(case.predicate, case.layout)
    np.testing.assert_array_equal(state.to_dense(), case.truth)
    assert list(state.ranks) == case.ranks(case.layout)


def grid(size, names="ij", layout=Layout.interleaved):
    return layout(*[Axis(name, size) for name in names])


def mirrored(layout):
    return Layout(layout.axes, layout.sites[::-1])


def count(state):
    """The sum of all entries, in Python's integers."""
    total = np.ones((1, 1), dtype=object)
    for core in state.cores:
        assert not (core % 1).any()
        total = total @ core.sum(1).long().numpy().astype(object)
    return total.item()


@settings(max_examples=300)
@given(data=st.data())
def test_random_predicates_equal_brute_force_at_the_least_ranks(cases, data):
    check(data.draw(cases()))


@settings(max_examples=300)
@given(data=st.data())
def test_the_methods_for_large_inputs_agree_on_small_ones(cases, data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(automaton, "_REFINE_ABOVE", 0)
        patch.setattr(automaton, "ENUMERATED", 1)
        patch.setattr(reach, "ENUMERATED", 1)
        patch.setattr(formula, "_REGISTER", 4)
        patch.setattr(formula, "_CASES", data.draw(st.sampled_from([0, 64])))
        check(data.draw(cases()))


@settings(max_examples=30)
@given(data=st.data())
def test_cores_that_are_not_minimal_hold_only_zeros_and_ones(cases, data):
    case = data.draw(cases())
    cores = indicator(case.predicate, case.layout, minimal=False)
    assert all(np.isin(core, (0, 1)).all() for core in cores)
    np.testing.assert_array_equal(make_state(Train(cores), case.layout).to_dense(), case.truth)


def test_a_remainder_that_no_digit_changes_is_still_decided(case_of):
    check(case_of(lambda i: ((3 * (i % 2) - 1) % 24 + 1) % 3 > 0, grid(16, "i")))
    check(case_of(lambda i: (3 * (i % 8) + 1) % 3 < 1, grid(16, "i")))


@pytest.mark.parametrize("constant", [True, False, np.True_])
@pytest.mark.parametrize("layout", [grid(1), grid(11), Layout([], [])])
def test_constants(constant, layout):
    dense = qtt.factorize(constant, layout).to_dense()
    np.testing.assert_array_equal(dense, np.full(layout.shape, constant))


@pytest.mark.parametrize("order", [lambda layout: layout, mirrored])
@pytest.mark.parametrize(
    ("predicate", "names", "expected"),
    [
        (i - j == 12345, "ij", N - 12345),
        (i < j, "ij", N * (N - 1) // 2),
        (i != j, "ij", N * N - N),
        (i + j == k, "ijk", N * (N + 1) // 2),
        ((2 * i - j + k) % N == 5, "ijk", N * N),
        ((i + 3**30) % N == j, "ij", N),
        ((i - j) % N < 7, "ij", 7 * N),
        (3 * i == j, "ij", (N + 2) // 3),
        ((i % 3 == 2) & (i >= 5) & (i < 10**17), "i", len(range(5, 10**17, 3))),
        (i % (3 << 20) < 5, "i", sum(len(range(r, N, 3 << 20)) for r in range(5))),
        (i % (5 << 40) == 77, "i", len(range(77, N, 5 << 40))),
        (i % (N // 40 + 1) == 3, "i", len(range(3, N, N // 40 + 1))),
        (i % 4 + j % 8 == 3, "ij", 4 * (N // 4) * (N // 8)),
        ((i.digit(0) == i.digit(-1)) | (i == 1), "i", N // 2 + 1),
    ],
)
def test_counts_on_huge_axes(predicate, names, expected, order):
    assert count(qtt.factorize(predicate, order(grid(N, names)))) == expected


@pytest.mark.parametrize("order", [lambda layout: layout, mirrored])
def test_large_digits_are_solved_for(order):
    layout = order(Layout.fused(*[Axis(name, bases=[300] * 3) for name in "ij"]))
    state = qtt.factorize((i - j) % 300**3 == 1234567, layout)
    assert count(state) == 300**3 and max(state.ranks) == 2
    assert state.at([(1234567, 0), (0, 300**3 - 1234567), (0, 1234567)]).tolist() == [1, 1, 0]


def test_a_thousand_digits():
    draw = random.Random(0).getrandbits
    by, points = draw(990), [draw(999) for _ in range(4)]
    state = qtt.factorize(i - j == by, grid(2**1000, layout=Layout.fused))
    assert max(state.ranks) == 2 and count(state) == 2**1000 - by
    assert state.at([(p + by + miss, p) for p in points for miss in (0, 1)]).tolist() == [1, 0] * 4


def test_equal_cores_share_no_memory():
    cores = qtt.factorize(i == j, grid(2**10)).cores
    assert len({core.data_ptr() for core in cores}) == len(cores)


def test_a_swap_has_rank_four():
    pairs = [(p, {1: 4, 4: 1}.get(p, p)) for p in range(6)]
    swap = True
    for p, q in pairs:
        swap &= i.digit(p) == j.digit(q)
    assert list(qtt.factorize(swap, grid(64, layout=Layout.fused)).ranks) == [1, 4, 4, 4, 1]


@pytest.mark.parametrize("layout", [Layout.fused, Layout.interleaved])
@pytest.mark.parametrize(
    "bases", [((2, 3, 4, 5), (5, 4, 3, 2)), ((2,) * 6, (4,) * 3), ((2, 2, 3, 3), (3, 2, 3, 2))]
)
def test_changing_bases_has_the_ranks_of_an_svd(case_of, bases, layout):
    check(case_of(lambda i, j: i == j, layout(*map(Axis, "ij", (None, None), bases))))


@pytest.mark.parametrize(("start", "stop", "step"), [(3, 128, 1), (5, 100, 3), (1, 128, 16)])
def test_slices_have_the_ranks_of_an_svd(case_of, start, stop, step):
    old, new = Axis("i", 128), Axis("j", len(range(start, stop, step)))
    check(case_of(lambda i, j: i == start + step * j, Layout.fused(old, new)))
    check(case_of(lambda i: (i % step == start % step) & (i >= start) & (i < stop), grid(128, "i")))


@pytest.mark.parametrize("size", [2**30, 2**200])
def test_an_exploding_rank_names_the_bond_and_a_layout_that_works(size):
    with pytest.raises(qtt.LimitError, match=r"bond \d+ \(between i\[\d+\] and i\[\d+\]\)") as info:
        qtt.factorize(i == j, grid(size, layout=Layout.serial))
    advised = eval(str(info.value).split(" on ")[-1].rstrip("."), vars(qtt).copy())
    assert max(qtt.factorize(i == j, advised).ranks) == 2


@pytest.mark.parametrize(
    ("predicate", "layout"),
    [
        (i % (10**9 + 7) == 3, Axis("i", N)),
        (12345678 * i == j, grid(N)),
        (12345678 * i == j, list(grid(N).axes)),
        (i == j, Layout.serial(*[Axis(name, bases=[2**16] * 2) for name in "ij"])),
    ],
)
def test_a_rank_that_no_order_cures_is_refused(predicate, layout, monkeypatch):
    monkeypatch.setattr(qtt.settings, "rank_limit", 50)
    with pytest.raises(qtt.LimitError, match="bond .* raise qtt.settings.rank_limit"):
        qtt.factorize(predicate, layout)


def test_the_rank_limit_is_inclusive(monkeypatch):
    layout = grid(32, layout=Layout.serial)
    monkeypatch.setattr(qtt.settings, "rank_limit", 32)
    assert max(qtt.factorize(i == j, layout).ranks) == 32
    monkeypatch.setattr(qtt.settings, "rank_limit", 31)
    with pytest.raises(qtt.LimitError, match="bond 4"):
        qtt.factorize(i == j, layout)


def test_states_within_a_site_do_not_count_as_rank(monkeypatch):
    monkeypatch.setattr(qtt.settings, "rank_limit", 1)
    x, y = grid(64).axes
    assert count(qtt.factorize(i == j, Layout([x, y], [[*x, *y]]))) == math.prod(x.bases)
