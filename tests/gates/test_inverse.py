"""Inverses of stencils against dense NumPy, and against closed forms on huge grids."""

import pickle

import numpy as np
import pytest

import qttcompile as qtt
from tests.reference import STYLES, assert_close, noise, random_layout

ONE = qtt.Circuit()
MODES = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric"}


def second(size, boundary, taps=(1, -2, 1)):
    reach = len(taps) // 2
    padded = np.pad(np.eye(size), ((reach, reach), (0, 0)), MODES[boundary])
    return sum(tap * padded[k : k + size] for k, tap in enumerate(taps))


def along_x(matrix):
    return lambda a: np.tensordot(matrix, a, 1)


def laplace(bits, boundary="zero"):
    return qtt.Derivative("x", 2, 1 / (2**bits + 1), boundary=boundary)


@pytest.mark.parametrize("size", [1, 2, 3, 13, 16, 18])
def test_reflecting_ends_are_symmetric_padding(size):
    x = qtt.Axis("x", size)
    qtt.testing.check_gate(
        qtt.Derivative("x", 2, boundary="reflect") + ONE, x, second(size, "reflect") + np.eye(size)
    )
    taps = np.array([1, -8, 0, 8, -1]) / 12
    wide = qtt.Derivative("x", 1, accuracy=4, boundary="reflect")
    matrix = qtt.compile(wide, x).to_mpo().to_dense()
    assert np.allclose(matrix, second(size, "reflect", taps), atol=1e-14)


@pytest.mark.parametrize("boundary", MODES)
@pytest.mark.parametrize(("size", "style"), list(zip([1, 5, 37, 24, 32], [*STYLES, *STYLES])))
def test_any_size_layout_and_ends(rng, boundary, size, style):
    layout = random_layout(rng, (size, 3), style)
    name = layout.axes[0].name
    stencil = ONE - (0.7 + 0.2j) * qtt.Derivative(name, 2, boundary=boundary)
    stencil += 0.3 * qtt.Derivative(name, 1, accuracy=4, boundary=boundary)
    matrix = np.eye(size) - (0.7 + 0.2j) * second(size, boundary)
    matrix += 0.3 * second(size, boundary, np.array([1, -8, 0, 8, -1]) / 12)
    qtt.testing.check_gate(stencil.inverse(), layout, along_x(np.linalg.inv(matrix)))


D2 = qtt.Derivative("x", 2, boundary="zero")
STENCILS = {
    "double root at one": D2,
    "fourfold root": qtt.Derivative("x", 4, boundary="zero"),
    "repeated roots": (ONE - D2) ** 2 + 0 * ONE,
    "roots on the circle": D2 + 0.3 * ONE,
    "one-sided": ONE - 0.9 * qtt.Shift("x", 1, "zero"),
    "antiperiodic": ONE + qtt.Shift("x", 2, "antiperiodic") * 0.5,
    "mixed ends": 5 * ONE + D2 @ qtt.Shift("x", -1) + qtt.Derivative("x", boundary="reflect"),
    "dilated": qtt.Convolve("x", [1, 4, 2], "same", dilation=2),
    "circular": qtt.Convolve("x", [1, 0.5, 3, -1], "circular", origin=1),
    "a number": ONE + 2 * ONE,
}


@pytest.mark.parametrize("name", STENCILS)
@pytest.mark.parametrize("size", [64, 45])
def test_kinds_of_roots(name, size):
    x = qtt.Axis("x", size)
    matrix = qtt.compile(STENCILS[name], x).to_mpo().to_dense().numpy()
    found = qtt.compile(STENCILS[name].inverse(), x).to_mpo().to_dense()
    assert_close(found, np.linalg.inv(matrix))


@pytest.mark.parametrize("bits", [10, 25, 40, 60])
def test_screened_poisson_at_any_size(bits):
    x = qtt.Axis("x", 2**bits)
    u = qtt.run((ONE - laplace(bits)).inverse(), qtt.State.full(x, 1.0), tol=1e-13)
    points, h = [0, 2**bits // 7, 2**bits // 2], 1 / (2**bits + 1)
    rate = 2 * np.arcsinh(h / 2) / h
    want = [1 - np.cosh(rate * ((i + 1) * h - 0.5)) / np.cosh(rate / 2) for i in points]
    assert np.allclose(u.at([(i,) for i in points]), want, rtol=0, atol=1e-12)


@pytest.mark.parametrize("order", [1, -1])
def test_crank_nicolson_never_differences_the_grid(order):
    x, h, dt = qtt.Axis("x", 2**40), 1 / (2**40 + 1), 0.01
    halves = [ONE + dt * laplace(40), (ONE - dt * laplace(40)).inverse()][::order]
    mode = qtt.State.sin(x, np.pi * h, np.pi * h)
    found = qtt.run(qtt.Circuit(halves) ** 8, mode)
    want = mode * ((1 - dt * np.pi**2) / (1 + dt * np.pi**2)) ** 8
    assert (found - want).norm() < 1e-10 * want.norm()


def test_a_stencil_cancels_its_inverse():
    stencil = ONE - laplace(40)
    for circuit in (stencil @ stencil.inverse(), stencil.inverse() @ stencil):
        assert qtt.compile(circuit, qtt.Axis("x", 2**40)).report.stages == 0
    assert stencil.inverse().inverse() == stencil


def test_sums_cancel_exactly():
    x, scale = qtt.Axis("x", 2**40), 2.0**80
    wave = qtt.State.sin(x, 3 / 2**40)
    by_hand = qtt.Shift("x", 1) + qtt.Shift("x", -1) - 2 * ONE
    for gate in (
        ONE - laplace(40) + laplace(40),
        ONE + qtt.Derivative("x", 2, 2.0**-40) - scale * by_hand,
    ):
        assert (qtt.run(gate, wave, tol=1e-13) - wave).norm() < 2e-13 * wave.norm()


def test_a_factor_does_not_round_the_taps_of_a_sum():
    x = qtt.Axis("x", 2**40)
    taps = sum(c * qtt.Shift("x", k) for k, c in enumerate([-1, 16, -30, 16, -1], -2))
    wave = qtt.State.sin(x, 2 * np.pi / 2**40)
    found = qtt.run((ONE - 0.1 * 2.0**80 / 12 * taps).inverse(), wave)
    assert (found * (1 + 0.4 * np.pi**2) - wave).norm() < 1e-10 * wave.norm()


def test_saving_and_pickling(rng, tmp_path):
    x, gate = qtt.Axis("x", 50), (ONE - D2).inverse() @ qtt.Filter("x", [1, 2], [1, 0.5])
    program, a = qtt.compile(gate, x), noise(rng, (50,), False)
    qtt.save(program, tmp_path / "step.safetensors")
    assert_close(qtt.load(tmp_path / "step.safetensors")(a), program(a).numpy())
    assert pickle.loads(pickle.dumps(gate)) == gate


@pytest.mark.parametrize(
    ("stencil", "message"),
    [
        (qtt.Derivative("x", 2), "has no inverse.*constants"),
        (qtt.Convolve("x", [1, 2, 1], "circular"), "has no inverse.*singular"),
        (qtt.Shift("x", 1) - ONE, "has no inverse.*singular"),
        (ONE - 2 * qtt.Shift("x", 1, "zero"), "has no inverse"),
        (qtt.Convolve("x", [1, 2]), "has no inverse.*'same'"),
        (D2 + qtt.Derivative("y"), "has no inverse.*one axis"),
        (3 * ONE + qtt.Shift("x", 1000), "too wide"),
        (3 * ONE + qtt.Shift("x", 100), "too high"),
    ],
)
def test_what_cannot_be_inverted_is_refused(stencil, message):
    with pytest.raises(qtt.QTTError, match=message):
        qtt.compile(stencil.inverse(), qtt.Axis("x", 2**20))
