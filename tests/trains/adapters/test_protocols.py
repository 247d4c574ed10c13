import copy
import operator
import pickle

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close

A = np.arange(16.0).reshape(4, 4)
S = qtt.State.from_dense(A)


def test_it_looks_like_an_array():
    assert (S.ndim, len(S), bool(0 * S)) == (2, 4, True)
    np.testing.assert_allclose(np.asarray(S, np.float32), A, atol=1e-6)
    for same in (S.clone(), S.detach(), copy.deepcopy(S), pickle.loads(pickle.dumps(S))):
        assert_close(same, A)
    for scaled in (np.float64(2) * S, torch.tensor(2.0) * S, np.array(2) * S):
        assert scaled.ranks == S.ranks
        assert_close(scaled, 2 * A)


def test_indexing_by_arrays_follows_numpy(case):
    s, a = case.make(batch=(3,))
    i, j = (case.rng.integers(-n, n, size=4) for n in a.shape[1:])
    for key in [(1, i, j), ([[0], [2]], i, 0), (slice(None, None, -2), i[:, None], j.tolist())]:
        assert_close(s[key], a[key], case.tol, np.linalg.norm(a))
    assert_close(s[0][torch.tensor(i), torch.tensor(j)], a[0][i, j], case.tol, np.linalg.norm(a))


def test_indices_past_int64():
    s = qtt.State.delta(qtt.Axis("x", 2**100), 2**99)
    assert s[[2**99, 5, -(2**99)]].tolist() == [1, 0, 1]


def test_at_with_a_tuple_of_arrays_names_indexing():
    with pytest.warns(qtt.AccuracyWarning, match=r"s\[np.nonzero"):
        assert_close(S.at(np.nonzero(A > 13)), [15, 11])
    assert_close(S[np.nonzero(A > 13)], [14, 15])
    assert_close(S.at(((3, 3), (2, 3))), [15, 11])


def test_round_with_a_rank_names_max_rank():
    with pytest.warns(qtt.AccuracyWarning, match="max_rank=8"):
        assert max(S.round(8).ranks) == 1


@pytest.mark.parametrize("other", [0, A, torch.tensor(A), torch.tensor(0.0), S + 0, np.float64(0)])
def test_equality_names_what_to_use(other):
    for compare, first, second in [(operator.eq, S, other), (operator.ne, other, S)]:
        with pytest.warns(qtt.AccuracyWarning, match="norm"):
            assert compare(first, second) is (compare is operator.ne)
    assert S in {S} and S in [None, "s", S]


def test_states_pair_by_name_after_the_transpose_gate():
    assert_close(S - qtt.Transpose()(S), 0 * A, scale=1)


def test_every_attribute_of_an_array_works_or_names_what_to_use():
    for name in [name for name in dir(np.ndarray) if not name.startswith("_")]:
        if not hasattr(qtt.State, name):
            with pytest.raises(AttributeError, match="Use "):
                getattr(S, name)


def test_every_operator_works_or_names_what_to_use():
    names = [
        "lt",
        "le",
        "gt",
        "ge",
        "and_",
        "or_",
        "xor",
        "matmul",
        "lshift",
        "rshift",
        "floordiv",
        "mod",
        "pow",
        "truediv",
        "sub",
    ]
    calls = [(getattr(operator, n), *pair) for n in names for pair in [(S + 1, 2), (2, S + 1)]]
    calls += [(f, S) for f in (operator.invert, float, int, complex, round, list, reversed)]
    calls += [
        (divmod, S, 2),
        (operator.contains, S, 2),
        (operator.delitem, S, 0),
        (format, S, ".2f"),
    ]
    for function, *arguments in calls:
        try:
            assert isinstance(function(*arguments), qtt.State)
        except qtt.QTTError as error:
            assert "Use " in str(error) or "qtt.elementwise" in str(error)
