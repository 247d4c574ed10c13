import numpy as np
import pytest

import qttcompile as qtt
from tests.reference import assert_close


def test_calling_a_gate_runs_it(rng):
    a = rng.normal(size=64)
    s, gate = qtt.State.from_dense(a), qtt.Flip("x") @ qtt.Shift("x", 3)
    assert_close(gate(s), np.roll(a, 3)[::-1])
    assert_close(gate(a), np.roll(a, 3)[::-1])
    assert max(gate(s, max_rank=2).ranks) == 2
    assert 0 < gate(s, tol=0.5).error <= 0.5


def test_an_mpo_times_a_state(rng):
    matrix, a = rng.normal(size=(6, 11)), rng.normal(size=11)
    mpo = qtt.MPO.from_dense(matrix, qtt.Axis("y", 6), qtt.Axis("x", 11))
    assert_close(mpo @ qtt.State.from_dense(a), matrix @ a)
    with pytest.raises(qtt.QTTError, match="Operator"):
        mpo @ mpo
