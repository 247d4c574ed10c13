import math
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qttcompile as qtt
from qttcompile import Axis, Layout

NAMES = "abcdefgh"
a, b, c, d, e, f, g, h = EIGHT = qtt.indices(list(NAMES))


def greedy_rank(case):
    """The paper's search on the dense tensor: the largest rank along its path."""
    unread = [list(axis) for axis in case.layout.axes]
    left, peak = [], 1
    while unread := [digits for digits in unread if digits]:
        ways = [way for n in range(len(unread)) for way in combinations(unread, n + 1)]
        ranks = [case.rank(left + [digits[0] for digits in way]) for way in ways]
        left += [digits.pop(0) for digits in ways[np.argmin(ranks)]]
        peak = max(peak, min(ranks))
    return peak


def check(case):
    state = qtt.factorize(case.predicate, list(case.layout.axes))
    np.testing.assert_array_equal(state.to_dense(), case.truth)
    assert list(state.ranks) == case.ranks(state.layout)
    assert max(state.ranks, default=1) <= greedy_rank(case)


@settings(max_examples=60)
@given(data=st.data())
def test_never_worse_than_greedy(cases, data):
    check(data.draw(cases(fewest_axes=2)))


@pytest.mark.parametrize(
    "rule",
    [
        lambda i, j: i == 16 * j + 3,
        lambda i, j: (3 * i - j) % 256 == 7,
        lambda i, j: (i < 4 * j) & (i % 3 == 1),
        lambda i, j: (i % 5 + j % 3 == 4) | (i == j),
    ],
)
def test_never_worse_than_greedy_where_ranks_are_estimated(case_of, rule):
    check(case_of(rule, Layout.serial(Axis("i", 256), Axis("j", 128))))


def test_a_strided_slice_is_placed_at_rank_one():
    state = qtt.factorize(a == 16 * b + 3, [Axis("a", 2**40), Axis("b", 2**36)])
    assert max(state.ranks) == 1


def test_low_digits_meet_where_greedy_would_part_them():
    state = qtt.factorize(a == 4 * b, [Axis("a", 3**20), Axis("b", 3**19)])
    assert max(state.ranks) <= 4


def test_a_sum_of_eight_axes_carries_at_most_seven():
    state = qtt.factorize(sum(EIGHT) == 2**20 - 1, [Axis(name, 2**20) for name in NAMES])
    assert max(state.ranks) <= 8
    assert float(state.sum()) == pytest.approx(math.comb(2**20 + 6, 7), rel=1e-12)


@pytest.mark.parametrize(
    ("predicate", "rank"),
    [
        ((a == e) & (b == f) & (c == g) & (d == h), 1),
        ((a == e + 1) & (b < f) & (c == g - 5) & (d >= h), 2),
        (~((a != e + 1) | (b >= f) | (c != g - 5)), 2),
        ((a == e) | (b == f) | (c == g) | (d == h), 3),
    ],
)
def test_independent_pairs_are_ordered_apart(predicate, rank):
    assert max(qtt.factorize(predicate, [Axis(name, 2**20) for name in NAMES]).ranks) <= rank


def test_no_axes():
    assert qtt.factorize(True, []).to_dense() == 1
