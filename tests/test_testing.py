import ast
import inspect
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile.runtime.executable import Executable
from qttcompile.testing import check_gate

x, y = qtt.Axis("x", 6), qtt.Axis("y", 4)
PLANE = qtt.Layout.interleaved(x, y)


class Roll(qtt.Gate):
    def __init__(self, axis, by=1):
        self.axis, self.by = axis, by

    def decompose(self, axes):
        return qtt.Shift(self.axis, self.by)

    def inverse(self):
        return type(self)(self.axis, -self.by)


@dataclass
class Half(qtt.Gate):
    axis: str

    def decompose(self, axes):
        return qtt.Shift(self.axis, axes[self.axis].size // 2)


@dataclass(frozen=True)
class Scaled(qtt.Gate):
    gate: qtt.Gate
    factor: Fraction

    def decompose(self, axes):
        return float(self.factor) * self.gate


def roll(a):
    return np.roll(a, 1, 0)


def assigned(value):
    def reference(a):
        a[1:3] = value
        return a

    return reference


CORRECT = {
    "plain": (Roll("x"), roll),
    "dataclass": (Half("y"), lambda a: np.roll(a, 2, 1)),
    "frozen": (Scaled(Roll("x"), Fraction(1, 4)), lambda a: roll(a) / 4),
    "nested": (qtt.Circuit(Half("x"), 2j * Roll("x")), lambda a: 2j * np.roll(a, 4, 0)),
    "matrix": (Roll("x"), np.kron(roll(np.eye(6)), np.eye(4))),
    "affine": (qtt.Assign(7, x=slice(1, 3)), assigned(7)),
    "assigned zero": (qtt.Assign(0, x=slice(1, 3)), assigned(0)),
    "zero": (qtt.Shift("x", 6, "zero"), np.zeros_like),
    "scalar": (qtt.Sum(("x", "y")), np.sum),
    "other axis order": (qtt.Reorder(qtt.Layout.serial(y, x)), np.transpose),
    "predicate": (qtt.Mask(qtt.indices("x y")[1] < 2), lambda a: a * (np.arange(4) < 2)),
    "function": (
        qtt.Mask(qtt.Predicate.from_function(lambda y: y * y > 3, "y")),
        lambda a: a * (np.arange(4) > 1),
    ),
    "trainable": (
        qtt.Convolve("x", torch.nn.Parameter(torch.tensor([1.0, 2.0]).double()), "circular"),
        lambda a: a + 2 * roll(a),
    ),
}


@pytest.mark.parametrize("name", CORRECT)
def test_correct_gates_pass(name):
    gate, reference = CORRECT[name]
    assert check_gate(gate, PLANE, reference) is None


def test_a_dataclass_defined_in_a_function_passes():
    @dataclass(frozen=True)
    class Local(qtt.Gate):
        def decompose(self, axes):
            return qtt.Flip("x")

    assert check_gate(Local(), x, np.flip) is None


def broken(**methods):
    return type("Broken", (Roll,), methods)("x")


BROKEN = {
    "values": (Roll("x", -1), roll, r"Roll, optimised, on a real State is off by .* At index \("),
    "tiny values": (1e-200 * Roll("x", 2), lambda a: 1e-200 * roll(a), "is off by"),
    "not zero": (1e-6 * Roll("x"), np.zeros_like, "is off by"),
    "complex only": (Roll("x"), lambda a: roll(a).conj(), "on a complex State"),
    "shape": (qtt.Slice(x=slice(1)), lambda a: a[0], r"shape \(1, 4\), expected \(4,\)"),
    "matrix": (Roll("x"), np.eye(24), "is off by"),
    "matrix shape": (Roll("x"), np.eye(6), r"shape \(24, 24\), the reference \(6, 6\)"),
    "constant": (qtt.Assign(7, x=slice(1, 3)), assigned(0), "is off by"),
    "inverse": (broken(inverse=lambda self: self), roll, r"inverse\(\) after the gate"),
    "inverse's axes": (
        broken(inverse=lambda self: qtt.Circuit(Roll("x", -1), qtt.Transpose())),
        roll,
        r"inverse\(\) leaves the axes",
    ),
    "inverse raises": (
        broken(inverse=lambda self: qtt.Shift("x", 0.5)),
        roll,
        r"inverse\(\) raised .* integer",
    ),
    "repr is no code": (broken(__repr__=lambda self: "<roll>"), roll, "raised SyntaxError"),
    "repr differs": (broken(__repr__=lambda self: "Broken('y')"), roll, "does not equal"),
    "hash": (broken(__hash__=lambda self: id(self)), roll, "another hash"),
}


@pytest.mark.parametrize("name", BROKEN)
def test_broken_gates_are_caught(name):
    gate, reference, message = BROKEN[name]
    with pytest.raises(AssertionError, match=message):
        check_gate(gate, PLANE, reference)


@pytest.mark.parametrize(
    ("method", "fault", "message"),
    [
        ("adjoint", lambda self: self, r"adjoint\(\) on a real State"),
        ("to_mpo", lambda self: qtt.MPO.full(x, x, 1), r"to_mpo\(\) is off"),
        ("_on_dense", lambda self, array, *_: array, "on a real dense tensor"),
        ("_on_dense", lambda self, array, *_: array * torch.nan, "error of nan"),
    ],
)
def test_faults_of_the_program_are_caught(monkeypatch, method, fault, message):
    monkeypatch.setattr(Executable if method == "_on_dense" else qtt.Program, method, fault)
    with pytest.raises(AssertionError, match=message):
        check_gate(Roll("x"), x, roll)


def test_a_fault_of_the_unoptimised_program_alone_is_caught(monkeypatch):
    def compile(gate, layout, out_layout=None, optimize=True):
        return qtt.compile(gate if optimize else -gate, layout, out_layout)

    monkeypatch.setattr(qtt.testing, "compile", compile)
    with pytest.raises(AssertionError, match="unoptimised"):
        check_gate(Roll("x"), x, roll)


def test_tol_is_the_relative_error_allowed():
    check_gate(Roll("x"), x, lambda a: roll(a) * (1 + 1e-7), tol=2e-7)
    with pytest.raises(AssertionError, match="1.0e-07, above tol=5e-08"):
        check_gate(Roll("x"), x, lambda a: roll(a) * (1 + 1e-7), tol=5e-8)


def test_bad_arguments_are_errors_not_failures():
    with pytest.raises(qtt.LimitError, match="smaller axes"):
        check_gate(Roll("x"), qtt.Axis("x", 2**40), roll)
    with pytest.raises(qtt.QTTError, match="must be a gate"):
        check_gate(roll, x, roll)
    with pytest.raises(qtt.QTTError, match="positive"):
        check_gate(Roll("x"), x, roll, tol=0)
    with pytest.raises(qtt.QTTError, match="reference's result"):
        check_gate(Roll("x"), x, lambda a: None)


def test_no_check_is_an_assert_statement_which_python_could_strip():
    nodes = ast.walk(ast.parse(inspect.getsource(qtt.testing)))
    assert not any(isinstance(node, ast.Assert) for node in nodes)
