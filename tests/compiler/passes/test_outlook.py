import numpy as np
import pytest

import qttcompile as qtt
from tests.reference import assert_close, noise


def test_more_runs_pay_for_more_fusion_and_the_result_is_the_same(rng):
    q, array = qtt.Axis("x", 2**12), noise(rng, (2**12,))
    matrices = rng.standard_normal((6, 4, 4))
    circuit = qtt.Circuit(qtt.Matrix([q[2 * k], q[2 * k + 1]], m) for k, m in enumerate(matrices))
    once, often = (qtt.compile(circuit, q, runs=runs) for runs in (1, 10**6))
    assert (once.report.stages, often.report.stages) == (6, 1)
    expected = array.reshape([4] * 6)
    for matrix in matrices:
        expected = np.tensordot(expected, matrix, (0, 1))
    for program in (once, often):
        assert_close(program(qtt.State.from_dense(array)), expected.ravel())


@pytest.mark.parametrize("runs", [0, -1, 1.5, "many"])
def test_runs_is_a_positive_integer(runs):
    with pytest.raises(qtt.QTTError, match="runs"):
        qtt.compile(qtt.Shift("x", 1), qtt.Axis("x", 8), runs=runs)
