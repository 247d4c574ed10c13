import numpy as np
import pytest

import qttcompile as qtt
from qttcompile.ir.steps.operator_error import OPERATOR_ERROR
from qttcompile.runtime.program import executable_of
from qttcompile.trains.wrapper import train_of
from qttcompile.tt.budget import Truncation

X = qtt.Axis("x", 2**16)


def error_of(gate, operator_error):
    (step,) = executable_of(qtt.compile(gate, X)).steps
    wave = train_of(qtt.State.sin(X, 2 * np.pi / X.size))
    return step.changed(operator_error=operator_error).multiply(wave, Truncation(1e-6)).error


def test_an_operators_error_is_its_products_and_is_named():
    error = error_of(qtt.Shift("x", 1), 1e-9)
    assert error.roundoff == pytest.approx(1e-9, rel=0.9) and error.cause == OPERATOR_ERROR


def test_cancellation_magnifies_it():
    assert error_of(qtt.Derivative("x"), 1e-9).roundoff > 1e-9 * X.size / (2 * np.pi) / 4
