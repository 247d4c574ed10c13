"""Random predicates on random layouts, each with its truth table from Python's own integers."""

import math
import operator
from typing import NamedTuple

import numpy as np
import pytest
from hypothesis import strategies as st

import qttcompile as qtt

BASES = [(2,), (2, 2, 3), (1, 2, 3, 4, 5, 7), (2, 3, 17, 20, 32)]
COEFFICIENTS = [1, 1, 1, -1, -1, 2, -2, 3, 4, -5, 8, -17, 0, 2**65]
MODULI = [3, 8, 1, 2, 5, 6, 7, 12, 16, 31, 48, 64, 100, 257, 5000, 2**70, -3, -8, -50]
COMPARISONS = [operator.eq] * 3 + [operator.ne, operator.lt, operator.le, operator.gt, operator.ge]


class Case(NamedTuple):
    predicate: qtt.Predicate
    layout: qtt.Layout
    truth: np.ndarray

    def by_digit(self):
        """The zero-padded truth with a dimension for each digit, and those digits."""
        axes = self.layout.axes
        padded = np.pad(self.truth, [(0, math.prod(a.bases) - a.size) for a in axes])
        shape = [base for axis in axes for base in axis.bases]
        return padded.reshape(shape).astype(float), [digit for axis in axes for digit in axis]

    def rank(self, left):
        """The rank of the unfolding that has the digits `left` on one side; a train has 1 for 0."""
        tensor, digits = self.by_digit()
        moved = np.moveaxis(tensor, [digits.index(d) for d in left], range(len(left)))
        unfolding = moved.reshape(math.prod(moved.shape[: len(left)]), -1)
        return max(np.linalg.matrix_rank(unfolding), 1)

    def ranks(self, layout):
        sites = layout.sites
        return [self.rank(sum(sites[:k], ())) for k in range(1, len(sites))]


@st.composite
def axes(draw, name, most):
    pool, bases = draw(st.sampled_from(BASES)), []
    for base in draw(st.lists(st.sampled_from(pool), min_size=3, max_size=9)):
        if math.prod(bases) * base <= most:
            bases.append(base)
    capacity = math.prod(bases)
    return qtt.Axis(name, capacity - draw(st.just(0) | st.integers(0, capacity - 1)), bases)


@st.composite
def layouts(draw, fewest):
    count = draw(st.integers(fewest, 3))
    chosen = [draw(axes(name, (600, 40, 12)[count - 1])) for name in "ijk"[:count]]
    digits = [site[0] for site in qtt.Layout.interleaved(*chosen).sites]
    digits = draw(st.sampled_from([digits, digits[::-1]]) | st.permutations(digits))
    sites = []
    for digit in digits:
        if not sites or draw(st.integers(0, 3)) < 3:
            sites.append([])
        sites[-1].append(digit)
    return qtt.Layout(chosen, sites)


def expression(draw, layout, depth):
    """An expression, and its value at every point."""
    symbol = value = draw(st.integers(-40, 40))
    for _ in range(draw(st.integers(1, 3))):
        k = draw(st.integers(0, len(layout.axes) - 1))
        axis, kind = layout.axes[k], draw(st.sampled_from(["index", "index", "modulo", "digit"]))
        term, values = qtt.indices(axis.name), np.indices(layout.shape)[k].astype(object)
        if kind == "modulo" and depth:
            modulus = draw(st.sampled_from([*MODULI, axis.size]))
            term, values = (part % modulus for part in expression(draw, layout, depth - 1))
        elif kind == "digit":
            p = draw(st.integers(-len(axis.bases), len(axis.bases) - 1))
            term, values = term.digit(p), values % math.prod(axis.bases[p:])
            values //= math.prod(axis.bases[p:][1:])
        c = draw(st.sampled_from(COEFFICIENTS))
        symbol, value = symbol + c * term, value + c * values
    return symbol, value


def predicate(draw, layout, depth, functions):
    """A predicate, and its truth at every point."""
    kinds = ["compare", "congruence"] * 3 + ["&", "|", "&", "|", "~"] * bool(depth)
    kind = draw(st.sampled_from(kinds + ["function"] * functions))
    if kind == "~":
        return tuple(~part for part in predicate(draw, layout, depth - 1, functions))
    if kind in ("&", "|"):
        left, right = (predicate(draw, layout, depth - 1, functions) for _ in range(2))
        if draw(st.integers(0, 9)) == 9:
            left = (draw(st.booleans()),) * 2
        return tuple(map(operator.and_ if kind == "&" else operator.or_, left, right))
    if kind == "function":
        table = np.random.default_rng(draw(st.integers(0, 99))).random(layout.shape) < 0.5
        names = [axis.name for axis in reversed(layout.axes)]
        return qtt.Predicate.from_function(lambda *point: table[point[::-1]], names), table
    symbol, value = expression(draw, layout, 2 if kind == "compare" else 0)
    if kind == "congruence":
        modulus = draw(st.sampled_from(MODULI))
        symbol, value = symbol % modulus, value % modulus
    # A value that is taken, so that few predicates are trivial.
    side = value.flat[draw(st.integers(0, value.size - 1))]
    compare = draw(st.sampled_from(COMPARISONS))
    return compare(symbol, side), compare(value, side).astype(bool)


@pytest.fixture(scope="session")
def cases():
    @st.composite
    def strategy(draw, fewest_axes=1, functions=True):
        layout = draw(layouts(fewest_axes))
        rule, truth = predicate(draw, layout, 3, functions)
        return Case(rule, layout, truth)

    return strategy


@pytest.fixture(scope="session")
def case_of():
    def build(rule, layout):
        """The case for a function that takes symbols and arrays alike."""
        symbols = [qtt.indices(axis.name) for axis in layout.axes]
        return Case(rule(*symbols), layout, rule(*np.indices(layout.shape)))

    return build
