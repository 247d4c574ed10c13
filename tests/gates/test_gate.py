import dataclasses
import pickle

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close

X, Y = qtt.Axis("x", 8), qtt.Axis("y", 11)
PLANE = qtt.Layout.interleaved(X, Y)
i, j = qtt.indices("x y")
SHIFT, BLUR = qtt.Shift("x", 3), qtt.Convolve("x", [1, 2, 4], "same")


def matrix(gate):
    return qtt.compile(gate, X).to_mpo().to_dense().numpy()


def test_the_algebra_is_that_of_matrices():
    f, g = matrix(SHIFT), matrix(BLUR)
    for gate, expected in [
        (BLUR @ SHIFT, g @ f),
        (qtt.Circuit(SHIFT, qtt.Circuit([BLUR, SHIFT])), f @ g @ f),
        (SHIFT - np.float64(2.5) * BLUR / 2j, f - 2.5 * g / 2j),
        (sum([SHIFT, -BLUR, qtt.Circuit()]), f - g + np.eye(8)),
        ((SHIFT + BLUR) ** 9, np.linalg.matrix_power(f + g, 9)),
        (SHIFT**-3 @ BLUR**0, np.linalg.matrix_power(f, -3)),
        ((3 * qtt.Cumsum("x") @ SHIFT).inverse(), np.linalg.inv(3 * np.tri(8) @ f)),
    ]:
        assert_close(torch.tensor(matrix(gate)), expected)


@pytest.mark.parametrize("count", [5, 6, 7, 10**18 + 1])
def test_powers_of_a_gate_that_relabels(rng, count):
    a, turn = rng.standard_normal(8), qtt.Circuit(qtt.Swap(X[0], X[1]), qtt.Swap(X[1], X[2]))
    expected = a.reshape(2, 2, 2).transpose(np.roll(range(3), -count % 3)).ravel()
    assert_close(qtt.run(turn**count, a), expected)


def test_gates_are_immutable_values():
    kernel = np.array([1.0, 2.0])
    gate = qtt.Convolve("x", kernel, "SAME")
    kernel[0] = 5
    assert gate == qtt.Convolve(X, (1, 2), mode="same") == pickle.loads(pickle.dumps(gate))
    assert len({gate, qtt.Convolve("x", [1, 2], "same"), qtt.Convolve("x", kernel, "same")}) == 2
    with pytest.raises(AttributeError, match="immutable"):
        gate.mode = "full"
    with pytest.raises(ValueError, match="read-only"):
        gate.kernel[0] = 5


@pytest.mark.parametrize(
    ("gate", "name"),
    [
        (qtt.Circuit(SHIFT, qtt.Convolve("x", [1, 2])), "Convolve"),
        (qtt.Shift("x", 1, "zero"), "Shift"),
        (qtt.Affine("x", 2), "Affine"),
        (qtt.Wavelet("x", [1, 2, 3, 4]), "Wavelet"),
        (qtt.Matrix(X[0], [[1, 1], [1, 1]]), "Matrix"),
        (qtt.Controlled(SHIFT, i < 3), "Controlled"),
        (qtt.Transpose("y", "x"), "Transpose"),
        (SHIFT + qtt.Flip("x"), "Shift"),
        (qtt.Circuit(qtt.Swap(X[0], X[1]), qtt.Reorder(X)), "Reorder"),
    ],
)
def test_a_missing_inverse_names_the_gate(gate, name):
    with pytest.raises(qtt.QTTError, match=name):
        gate.inverse()


def test_an_affine_inverse_is_refused_where_wrapping_spoils_it():
    shear = qtt.Affine(("x", "y"), [[1, 1], [0, 1]], (2, 1))
    square, a = qtt.Layout.interleaved(X, qtt.Axis("y", 8)), np.arange(64.0).reshape(8, 8)
    assert_close(qtt.compile(shear.inverse(), square)(qtt.compile(shear, square)(a)), a)
    with pytest.raises(qtt.QTTError, match="cannot be undone"):
        qtt.compile(shear.inverse(), PLANE)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qtt.Shift("z", 1), r"Shift.*'z'.*\['x', 'y'\]"),
        (lambda: qtt.Shift("x", 1.5), "Shift: by.*integer.*1.5"),
        (lambda: qtt.Shift("x", 1, "wrap"), "Shift.*'periodic'.*'wrap'"),
        (lambda: qtt.Swap(X[0], ("x", 3)), "Swap.*3 digits"),
        (lambda: qtt.Swap(X[0], Y[0]), "Swap.*Pad"),
        (lambda: qtt.Reorder(X), "Reorder.*expected.*got"),
        (lambda: qtt.Transpose("x"), "Transpose: expected.*got"),
        (lambda: qtt.Affine(("x", "y"), [[1, 0]]), "Affine.*2 × 2.*got"),
        (lambda: qtt.Affine("x", [[0.1]]), "Affine.*Fraction.*0.1"),
        (lambda: qtt.Slice(x=8), "Slice.*out of bounds"),
        (lambda: qtt.Slice(x=slice(3, 3)), "Slice.*empty"),
        (lambda: qtt.Assign([1, 2], x=0), r"Assign.*\(2,\).*\(11,\)"),
        (lambda: qtt.Assign(np.nan, x=0), "Assign: value.*NaN"),
        (lambda: qtt.Pad("x", -1, 0), "Pad: before.*at least 0"),
        (lambda: qtt.Repeat("x", 0), "Repeat: factor"),
        (lambda: qtt.Sum(("x", "x")), "Sum.*distinct"),
        (lambda: qtt.Convolve("x", [[1]]), r"Convolve.*1 dimension.*\(1, 1\)"),
        (lambda: qtt.Convolve("x", [1, np.inf]), "Convolve: kernel.*inf"),
        (lambda: qtt.Convolve("x", [1], origin=0), "Convolve: origin"),
        (lambda: qtt.Convolve(("x", "y"), np.ones((9, 2)), "valid"), "Convolve.*'valid'"),
        (lambda: qtt.Derivative("x", accuracy=3), "Derivative.*even"),
        (lambda: qtt.Derivative("x", spacing=0), "Derivative: spacing"),
        (lambda: qtt.Wavelet("y", "haar"), "Wavelet.*size 11.*Pad"),
        (lambda: qtt.Wavelet("x", "db400"), "Wavelet.*wavelist.*db400"),
        (lambda: qtt.Wavelet("x", [1, np.nan]), "Wavelet: taps.*NaN"),
        (lambda: qtt.Fourier("x", "unitary"), "Fourier: norm.*'ortho'"),
        (lambda: qtt.Multiply(qtt.State.from_dense([1, 2])), "Multiply: expected.*got"),
        (lambda: qtt.Mask(qtt.indices("z") < 1), "Mask.*'z'"),
        (lambda: qtt.Matrix([X[0]], np.eye(4)), r"Matrix.*2 × 2.*\(4, 4\)"),
        (lambda: qtt.Controlled(qtt.Sum("y"), i < 1), "Controlled.*keep"),
        (lambda: qtt.Relation(i == j, "x", Y), "Relation.*'y'"),
        (lambda: qtt.Operator(np.eye(8)), "Operator.*MPO"),
        (lambda: SHIFT + qtt.Sum("x"), "sum of gates.*expected.*got"),
        (lambda: SHIFT * SHIFT, "with @"),
        (lambda: qtt.Circuit("Shift"), "gate or circuit"),
    ],
)
def test_errors_say_what_was_expected(make, message):
    with pytest.raises(qtt.QTTError, match=message):
        qtt.compile(make(), PLANE)


def test_length_and_nesting_are_limited():
    with pytest.raises(qtt.LimitError, match="gate_limit"):
        doubled = SHIFT
        for _ in range(40):
            doubled = doubled @ doubled
    with pytest.raises(qtt.LimitError, match="nesting_limit"):
        nested = SHIFT
        for _ in range(100):
            nested = (nested + BLUR) @ SHIFT


@dataclasses.dataclass
class Centre(qtt.Gate):
    axis: str
    extra: int = 0

    def decompose(self, axes):
        return qtt.Shift(self.axis, axes[self.axis].size // 2 + self.extra)


def test_a_users_gate_sees_the_sizes_and_is_never_cached_stale():
    gate, a = Centre("x"), np.arange(11.0)
    assert_close(qtt.run(gate + gate, a), 2 * np.fft.fftshift(a))
    gate.extra = 1
    assert_close(qtt.run(gate + gate, a), 2 * np.roll(a, 6))


def test_a_gate_that_does_not_decompose_is_explained():
    class Endless(qtt.Gate):
        def decompose(self, axes):
            return self

    with pytest.raises(qtt.LimitError, match="Endless"):
        qtt.compile(Endless(), X)
    with pytest.raises(qtt.QTTError, match="must define decompose"):
        qtt.compile(qtt.Gate(), X)


def test_the_diagram_folds_and_wraps():
    text = str(qtt.Circuit(*[BLUR] * 16, qtt.Flip("y"), qtt.Fourier(("x", "y"))))
    x, y = text.splitlines()
    assert "Convolve(3) x16" in x and "Fourier" in x and "Flip" in y
    long = str(qtt.Circuit(*[qtt.Shift("x", k) for k in range(5000)])).splitlines()
    assert len(long) < 80 and max(map(len, long)) <= 80
