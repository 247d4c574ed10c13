"""Elimination must not mistake a direction that has drifted in scale for a dependent one."""

import math

import numpy as np
import pytest

import qttcompile as qtt
from qttcompile.tt.compress.exact import independent, remove_dependence
from qttcompile.tt.compress.spot_check import check_points, spot_check
from tests.exact import arrays, distance

BITS = 70
X = qtt.Axis("x", 2**BITS)
(INDEX,) = qtt.indices(["x"])
THIRD = X.size // 3
TERMS = {
    "step": (lambda: qtt.factorize(INDEX < THIRD, X), lambda i: i < THIRD),
    "delta": (lambda: qtt.State.delta(X, (3,)), lambda i: i == 3),
    "comb": (lambda: qtt.factorize(INDEX % 3 == 1, X), lambda i: i % 3 == 1),
    "wave": (lambda: qtt.State.cos(X, 7.3 / X.size), lambda i: math.cos(7.3 * i / X.size)),
}


def rotated(cores):
    """The same train, with each bond's directions turned at random."""
    cores, rng = list(cores), np.random.default_rng(0)
    for k in range(len(cores) - 1):
        turn = np.linalg.qr(rng.standard_normal((len(cores[k + 1]),) * 2))[0]
        cores[k], cores[k + 1] = cores[k] @ turn, np.tensordot(turn.T, cores[k + 1], 1)
    return cores


def side_by_side(*trains):
    cores = []
    for parts in zip(*trains):
        blocks = [np.zeros((len(p), 2, q.shape[2])) for p in parts for q in parts]
        blocks[:: len(parts) + 1] = parts
        rows = [blocks[k : k + len(parts)] for k in range(0, len(blocks), len(parts))]
        cores.append(np.concatenate([np.concatenate(row, 2) for row in rows]))
    return [cores[0].sum(0, keepdims=True), *cores[1:-1], cores[-1].sum(2, keepdims=True)]


def mixture(name, gauge):
    wave, term, comb = (arrays(TERMS[n][0]()) for n in ("wave", name, "comb"))
    return side_by_side(gauge(wave), gauge(term), comb)


@pytest.mark.parametrize("gauge", [list, rotated])
@pytest.mark.parametrize("name", TERMS)
def test_reordering_a_smooth_part_and_a_rough_one(name, gauge):
    cores, sites = mixture(name, gauge), [[digit] for digit in X]
    sites[30], sites[32] = sites[32], sites[30]
    moved = qtt.State(cores, X).reorder(qtt.Layout([X], sites))
    assert distance(arrays(moved.reorder(qtt.Layout.serial(X))), cores) < 1e-11


@pytest.mark.parametrize("gauge", [list, rotated])
@pytest.mark.parametrize("name", TERMS)
def test_pruning_a_smooth_part_and_a_rough_one(name, gauge):
    where = [start + k for start in (0, THIRD - 2, 2 * THIRD, X.size - 5) for k in range(5)]
    found = qtt.State(remove_dependence(mixture(name, gauge)), X).at([(i,) for i in where])
    expected = [sum(TERMS[n][1](i) for n in ("wave", name, "comb")) for i in where]
    assert found.tolist() == pytest.approx(expected, abs=1e-11)


def test_a_lone_entry_is_witnessed():
    digits = np.random.default_rng(0).integers(2, size=BITS)
    ones, delta = [np.ones((1, 2, 1))] * BITS, [np.eye(2)[d].reshape(1, 2, 1) for d in digits]
    both = rotated(side_by_side(ones, delta))
    assert digits.tolist() in check_points(both).tolist()
    assert spot_check(both, ones).overall > 0.1
    assert spot_check(both, side_by_side(delta, ones)).overall < 1e-13


@pytest.mark.parametrize("bits", [16, 30, 40, 60])
def test_the_small_taps_of_a_growing_kernel(bits):
    x = qtt.Axis("x", 2**bits)
    gate = qtt.Convolve("x", qtt.State.polynomial(x, [1, 1, 1]), "same", origin=0)
    result = qtt.run(gate, qtt.State.delta(x, x.size - 4))
    assert result.at([-5, -4, -3, -2, -1]).tolist() == pytest.approx([0, 1, 3, 7, 13], abs=1e-10)
    assert float(result.norm()) == pytest.approx(228**0.5, rel=1e-10)


@pytest.mark.parametrize("bits", [40, 70])
def test_strides_keep_the_small_values_of_a_polynomial(bits):
    x = qtt.Axis("x", 2**bits)
    cubic, square = qtt.State.polynomial(x, [1, 1, 1, 1]), qtt.State.polynomial(x, [1, 1, 1])
    assert cubic[::11].at([0, 1, 2]).tolist() == pytest.approx([1, 1464, 11155], rel=1e-11)
    square[::5] = square[::5]
    assert square.at([0, 5, 10]).tolist() == pytest.approx([1, 31, 111], rel=1e-11)


@pytest.mark.parametrize("style", ["serial", "interleaved", "fused"])
def test_the_small_values_of_a_vast_polynomial(style):
    layout = getattr(qtt.Layout, style)(qtt.Axis("x", 2**60), qtt.Axis("y", 2**60 - 3))
    found = qtt.State.polynomial(layout, np.ones((3, 3))).at([(0, 0), (2, 1)])
    assert found.tolist() == pytest.approx([1, 21], rel=1e-11)


def test_reordering_keeps_the_background_of_a_spike():
    x, y = qtt.Axis("x", 2**20 - 1), qtt.Axis("y", 2**20)
    layout = qtt.Layout([x, y], qtt.Layout.interleaved(x, y).sites[::-1])
    state = 1e16 * qtt.State.delta(layout, (-1, 12345)) + 1
    where = np.random.default_rng(0).integers(x.size, size=(100, 2))
    found = state.reorder(qtt.Layout.serial(x, y)).at(where)
    assert found.tolist() == pytest.approx([1] * 100, abs=0.01)  # 1e-12 of the typical entry


@pytest.mark.usefixtures("both_paths")
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize("shape", [(100, 100), (81, 125), (30, 30, 30)])
def test_rounding_is_no_second_direction_in_single_precision(shape, dtype):
    ones = qtt.State.from_dense(np.ones(shape, dtype))
    serial = ones.reorder(qtt.Layout.serial(*ones.layout.axes))
    np.testing.assert_allclose(serial.to_dense(), 1, 1e-5)
    np.testing.assert_allclose((serial + ones).to_dense(), 2, 1e-5)
    np.testing.assert_allclose(qtt.concatenate([serial, ones]).to_dense(), 1, 1e-5)


@pytest.mark.usefixtures("both_paths")
def test_a_direction_that_only_qr_sees_is_dropped():
    matrix = np.outer(np.ones(50), [1.1, 1.3, 1.7])
    basis, mix = independent(matrix, 0.0)
    np.testing.assert_allclose(basis @ mix, matrix, 1e-14)
