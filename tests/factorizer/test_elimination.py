import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qttcompile.factorizer.elimination import basis_of


def sparse(matrix):
    return [tuple((c, x) for c, x in enumerate(row) if x) for row in matrix.tolist()]


def dense(rows, width):
    matrix = np.zeros((len(rows), width), dtype=object)
    for k, row in enumerate(rows):
        assert list(row) == sorted(row)
        for column, entry in row:
            matrix[k, column] = entry
    return matrix


def factors(matrix):
    basis, combinations = basis_of(sparse(matrix), True, 1000)
    left, right = dense(combinations, len(basis)), dense(basis, matrix.shape[1])
    assert len(basis) == np.linalg.matrix_rank(matrix)
    assert (left @ right == matrix).all()
    return left, right


@given(st.integers(0, 999), st.integers(1, 12), st.integers(1, 12), st.integers(1, 12))
def test_the_basis_is_least_and_exact(seed, rows, inner, columns):
    rng = np.random.default_rng(seed)
    factors(rng.integers(-2, 3, (rows, inner)) @ rng.integers(0, 2, (inner, columns)))


def test_small_denominators_are_cleared():
    left, right = factors(np.array([[3, 3, 0, 0], [0, 0, 3, 3], [1, 1, 2, 2], [2, 2, 1, 1]]))
    assert not (left % 1).any() and not (right % 1).any()


@pytest.mark.parametrize("turn", [np.asarray, np.transpose])
def test_unstructured_rows_keep_small_whole_entries(rng, turn):
    matrix = rng.integers(0, 2, (40, 90))
    left, right = factors(turn(np.vstack([matrix, matrix[3] - matrix[7]])))
    assert {*left.flat, *right.flat} <= {-1, 0, 1}


def test_a_rank_past_the_limit_shows(rng):
    assert len(basis_of(sparse(rng.integers(0, 2, (60, 30))), True, 20)[0]) > 20
