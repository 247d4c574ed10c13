import copy
import pickle

import pytest

import qttcompile as qtt
from tests.reference import assert_close
from tests.training import assert_same_gradients, parameter

X = qtt.Axis("x", 16)
WAVE = qtt.State.sin(X, 0.3) + 2


def test_bad_functions_are_refused():
    with pytest.raises(qtt.QTTError, match="no arguments"):
        qtt.Convolve("x", lambda a: a)
    with pytest.raises(qtt.QTTError, match="expected a State"):
        qtt.Multiply(lambda: [1, 2])
    taps = [1.0, 2.0]
    program = qtt.compile(qtt.Convolve("x", lambda: taps), X)
    taps.append(3.0)
    with pytest.raises(qtt.LayoutError, match="keep its shape"):
        program(WAVE)


def test_a_module_as_a_function_is_part_of_the_program():
    field = qtt.TrainableState(WAVE)
    program = qtt.compile(qtt.Multiply(field), X)
    other = qtt.compile(qtt.Multiply(qtt.TrainableState(2 * WAVE)), X)
    other.load_state_dict(program.state_dict())
    for twin in (program, other, copy.deepcopy(program), pickle.loads(pickle.dumps(program))):
        parameters = list(twin.parameters())
        wanted = (qtt.State(parameters, X).to_dense() * WAVE.to_dense()).norm()
        assert_close(twin(WAVE).detach(), WAVE.to_dense() ** 2)
        assert_same_gradients(twin(WAVE).norm(), wanted, parameters)


def test_loading_tensors_does_not_replace_a_function():
    raw = parameter([1.0, 2.0])
    saved, program = (qtt.compile(qtt.Convolve("x", w), X) for w in (raw, lambda: 2 * raw))
    with pytest.raises(qtt.QTTError, match="this one has a function"):
        program.load_state_dict(saved.state_dict())
    assert program(WAVE).norm().requires_grad


def test_a_program_that_holds_a_truncated_state_is_copied_with_its_values():
    program = qtt.compile(qtt.Multiply((parameter(2.0) * WAVE).round()), X)
    held = qtt.compile(qtt.Multiply(parameter(2.0) * WAVE), X)
    twins = [pickle.loads(pickle.dumps(program)), copy.deepcopy(program)]
    program.load_state_dict(held.state_dict())
    for twin in (*twins, program):
        assert_close(twin(WAVE).detach(), 2 * WAVE.to_dense() ** 2)
