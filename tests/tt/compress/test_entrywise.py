"""Fusing operators must keep what is small in the Frobenius norm yet large in effect."""

import math

import numpy as np
import pytest
import pywt

import qttcompile as qtt
from tests.exact import arrays, svd_ranks
from tests.reference import assert_close


def fused(gate, x):
    program = qtt.compile(gate, x)
    assert program.report.stages == 1
    return program


@pytest.mark.parametrize("bits", [36, 60, 110])
def test_the_corner_of_a_squared_second_difference(bits):
    x = qtt.Axis("x", 2**bits)
    second = qtt.Shift("x", 1) + qtt.Shift("x", -1) - 2 * qtt.Circuit()
    matrix = fused(second @ second, x).to_mpo()
    corner = matrix.at([(0, -1), (0, -2), (-1, 0), (0, 0), (0, -3)])
    assert corner.tolist() == pytest.approx([-4, 1, -4, 6, 0], abs=1e-12)
    assert max(matrix.ranks) <= 5


@pytest.mark.parametrize("bits", [80, 110])
def test_a_stencil_minus_the_mean(bits):
    x = qtt.Axis("x", 2**bits)
    mean = qtt.Convolve("x", qtt.State.full(x, 2.0**-bits), "circular")
    stencil = qtt.Convolve("x", [1, 3, 1], "circular")
    program = fused(qtt.Shift("x", 7) @ (stencil - mean), x)
    assert float(program(qtt.State.full(x, 1.0))[5]) == pytest.approx(4, abs=1e-12)
    assert program.to_mpo().at([(6, -1), (6, 0)]).tolist() == pytest.approx([3, 1], abs=1e-12)


@pytest.mark.parametrize(("name", "levels", "rank"), [("db4", 20, 14), ("db10", 8, 33)])
def test_wavelet_levels_fuse_at_bounded_rank(name, levels, rank):
    assert fused(qtt.Wavelet("x", name, levels), qtt.Axis("x", 2**40)).report.max_rank <= rank


def test_a_transform_times_its_transpose_has_rank_one():
    forward, back = qtt.Wavelet("x", "db4", 3), qtt.Wavelet("x", "db4", 3).inverse()
    circuit = qtt.Circuit(forward, qtt.Flip("x") + qtt.Flip("x"), qtt.Flip("x"), back)
    assert fused(circuit, qtt.Axis("x", 2**110)).report.max_rank == 1


def test_a_cumulative_sum_keeps_its_diagonal():
    x = qtt.Axis("x", 2**110)
    program = fused(qtt.Circuit(qtt.Shift("x", 3), qtt.Cumsum("x"), qtt.Shift("x", 2, "zero")), x)
    step = program(qtt.State.delta(x, (2**100,)), tol=0)
    assert step[2**100 + 3 : 2**100 + 7].to_dense().tolist() == pytest.approx(
        [0, 0, 1, 1], abs=1e-12
    )


def test_the_tail_of_a_multiplier_survives_fusion():
    x = qtt.Axis("x", 256)
    weights = qtt.State.exp(x, -1.0) + qtt.State.exp(x, -0.5)
    circuit = qtt.Circuit(qtt.Multiply(weights), qtt.Shift("x", 1), qtt.Slice(x=slice(200, 204)))
    result = qtt.run(circuit, qtt.State.full(x, 1.0)).to_dense()
    assert result.tolist() == pytest.approx(
        [math.exp(-k / 2) for k in range(199, 203)], rel=1e-10, abs=0
    )


@pytest.mark.parametrize("spacing", [1, 0.7])
@pytest.mark.parametrize("style", ["fused", "interleaved"])
def test_the_edge_of_a_vast_padded_axis(style, spacing):
    last = 10**12 + 38
    layout = getattr(qtt.Layout, style)(qtt.Axis("x", last + 1), qtt.Axis("y", 2**60))
    circuit = qtt.Derivative("x", 2, spacing, boundary="zero") @ qtt.Derivative("y", 2, spacing)
    result = qtt.run(circuit, qtt.State.delta(layout, (last, 1))) * spacing**4
    points = [(last - a, b) for a in range(3) for b in range(3)]
    assert result.at(points).tolist() == pytest.approx([-2, 4, -2, 1, -2, 1, 0, 0, 0], abs=1e-11)


def test_index_gates_fuse_without_rounding():
    layout = qtt.Layout.interleaved(qtt.Axis("x", 10**6 + 3), qtt.Axis("y", 2**30))
    circuit = qtt.Circuit(qtt.Shift("y", 1), qtt.Shift("x", -1, "zero"))
    assert qtt.run(circuit, qtt.State.delta(layout, (0, 1))).norm() == 0


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("unit", [1, 1j])
def test_digits_far_from_the_taps_stay_exact(order, unit):
    x, taps = qtt.Axis("x", 2**200), np.array([0.3, -1.1 * unit, 0.7])
    circuit = qtt.Circuit(*[qtt.Convolve("x", taps, "same")] * 3, qtt.Shift("x", 3**70))
    matrix = fused(circuit, qtt.Layout([x], [[digit] for digit in x][::order])).to_mpo()
    whole = np.convolve(np.convolve(taps, taps), taps)
    found = matrix.at([(2**150 + 3**70 + k, 2**150) for k in range(-3, 4)])
    assert found.tolist() == pytest.approx(whole.tolist(), abs=1e-13)
    assert not matrix.at([(2**150 + 3**70 + 2**k, 2**150) for k in range(12, 200)]).any()


@pytest.mark.parametrize("shift", [0, 1, -5, 12345])
@pytest.mark.parametrize("taps", [[0.3, -1.1, 0.7], [0, 0, 0.3], [0.1] * 8])
def test_fused_ranks_are_those_of_an_svd(taps, shift):
    stencil = qtt.Convolve("x", taps, "same")
    circuit = qtt.Circuit(stencil, qtt.Shift("x", shift), stencil, qtt.Wavelet("x", "db2"))
    cores = arrays(fused(circuit, qtt.Axis("x", 2**20)).to_mpo())
    flat = [core.reshape(len(core), 4, -1) for core in cores]
    assert [len(core) for core in cores[1:]] == svd_ranks(flat, 1e-12)


@pytest.mark.parametrize("bits", [50, 60])
def test_a_row_as_small_as_the_rounding_error_is_right_or_warns(recwarn, bits):
    x = qtt.Axis("x", 2**bits)
    circuit = qtt.Circuit(qtt.Wavelet("x", "db2", bits), qtt.Slice(x=slice(0, 1)))
    result = qtt.run(circuit, qtt.State.delta(x, 5))
    error = abs(float(result[0]) * 2 ** (bits / 2) - 1)
    assert error <= 1e-10 or recwarn.pop(qtt.AccuracyWarning)
    assert error <= 10 * result.error


@pytest.mark.parametrize(
    ("taps", "levels"),
    [
        ([1, 4, 6, 4, 1], 18),
        ([1000, 1000], 8),
        ([0.5, 0.5], 100),
        ([3e19, 1e19, 2e19], 4),
        ([3e-23, 1e-23, 2e-23], 4),
    ],
)
def test_levels_of_very_unlike_sizes_all_survive(taps, levels):
    x = qtt.Axis("x", 2**levels)
    back = qtt.compile(qtt.Wavelet("x", taps, levels), x).adjoint()
    first = back(qtt.State.delta(x, 1))
    assert float(first.norm()) == pytest.approx(np.linalg.norm(taps), rel=1e-10, abs=0)
    total = back(qtt.State.delta(x, 0)).sum()
    assert float(total) == pytest.approx(sum(taps) ** levels, rel=1e-10, abs=0)


def test_an_unstable_wavelet_keeps_its_first_levels():
    x, start = qtt.Axis("x", 2**44), 2**44 // 3
    gate, delta = qtt.Wavelet("x", "bior3.1", 44), qtt.State.delta(x, start)
    near = np.arange(start - 9, start + 10, 2) | 1
    low = start // 64 * 64
    expected = pywt.dwt(np.eye(64)[start - low], "bior3.1", "periodization")[1][(near - low) // 2]
    assert_close(qtt.run(gate, delta, tol=0).at(near[:, None]), expected, 1e-13)
