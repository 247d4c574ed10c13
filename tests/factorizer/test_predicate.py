import operator
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qttcompile as qtt
from qttcompile import Axis, Layout
from qttcompile.factorizer.predicate import as_predicate

i, j = qtt.indices("i j")
X = Axis("i", 8)


@pytest.mark.parametrize("number", [0.5, Fraction(1, 2), 1j, "2", None, float("nan"), 2.0**60])
@pytest.mark.parametrize(
    "use", [operator.mul, operator.add, operator.mod, operator.eq, operator.lt]
)
def test_numbers_must_be_integers(number, use):
    with pytest.raises(qtt.QTTError, match="must be an integer"):
        use(i, number)


def test_numpy_integers_do_not_overflow():
    big = np.int64(2**62)
    state = qtt.factorize(big * (big * i) == 3 * 2**124, X)
    np.testing.assert_array_equal(state.to_dense(), np.arange(8) == 3)


@pytest.mark.parametrize(
    "source", ["i * j", "i * i", "i**2", "2**i", "i / 2", "i // 2", "i % j", "5 % i", "(i % 3) * j"]
)
def test_expressions_must_be_linear(source):
    with pytest.raises(TypeError, match="must be linear"):
        eval(source)


@pytest.mark.parametrize(
    "source",
    [
        "bool(i == 1)",
        "0 <= i < 5",
        "(i > 1) and (i < 5)",
        "not i == 1",
        "i > 1 & i < 5",
        "(i > 1) & i",
        "(i > 1) | 1",
        "i in (1, 2)",
        "qtt.factorize(i, X)",
    ],
)
def test_python_logic_cannot_go_wrong_silently(source):
    with pytest.raises(qtt.QTTError, match=r"\(i >= 0\) & \(i < 5\)"):
        eval(source)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("i % 0", "must not be zero"),
        ("(i + 1).digit(0)", "plain index"),
        ("qtt.indices('')", "index names"),
        ("qtt.factorize(j == 1, X)", r"no axis 'j'; the axes are \['i'\]"),
        ("qtt.factorize((i < 0) & (j % 3 == 1), [X])", "no axis 'j'"),
        ("qtt.factorize(i.digit(3) == 1, X)", "no digit 3"),
        ("qtt.factorize(i == 1, [X, X])", "two axes"),
        ("qtt.factorize(i == 1, [8])", "expected an Axis"),
        ("qtt.Predicate.from_function(3, 'i')", "callable"),
        ("qtt.Predicate.from_function(max, 'i i')", "must differ"),
        ("qtt.factorize(qtt.Predicate.from_function(abs, 'j'), X)", "no axis 'j'"),
        ("qtt.factorize(qtt.Predicate.from_function(abs, 'i'), X)", "one Boolean"),
        ("qtt.factorize(qtt.Predicate.from_function(np.diff, 'i'), X)", "one Boolean"),
        (
            "qtt.factorize(qtt.Predicate.from_function(abs, 'i'), Axis('i', 2**40))",
            r"qtt\.indices, or raise qtt\.settings\.dense_limit\.$",
        ),
    ],
)
def test_errors_name_their_cause(source, message):
    with pytest.raises(qtt.QTTError, match=message):
        eval(source)


def test_deep_nesting_is_refused():
    predicate, expression = i == 0, i
    with pytest.raises(qtt.LimitError, match="nesting_limit"):
        for n in range(1000):
            predicate = ~(predicate | (i == n))
    with pytest.raises(qtt.LimitError, match="nesting_limit"):
        for n in range(1000):
            expression = (expression + 1) % (2000 - n)


def test_a_long_chain_is_not_nesting():
    predicate = False
    for n in range(0, 600, 3):
        predicate |= i == n
    state = qtt.factorize(predicate, Axis("i", 600))
    np.testing.assert_array_equal(state.to_dense(), np.arange(600) % 3 == 0)


def test_names_may_hold_any_text():
    (odd,) = qtt.indices(["it's, odd"])
    assert eval(repr(odd < 3), vars(qtt).copy()) == (odd < 3)
    layout = Layout.serial(Axis("it's, odd", 4))
    assert qtt.factorize(odd < 3, layout).to_dense().tolist() == [1, 1, 1, 0]


@settings(max_examples=60)
@given(data=st.data())
def test_repr_evaluates_back(cases, data):
    predicate = data.draw(cases(functions=False)).predicate
    copy = as_predicate(eval(repr(predicate), vars(qtt).copy()), "")
    assert copy == predicate and hash(copy) == hash(predicate)


@pytest.mark.parametrize(
    ("predicate", "value"),
    [
        (~(0 * i == 1), True),
        (~((i - i < 0) | (j - j == 0)), False),
        (~((i - i + 5) % 3 == 2), False),
        ((i < 3) & False, False),
    ],
)
def test_a_constant_prints_as_one(predicate, value):
    assert eval(repr(predicate)) is value
