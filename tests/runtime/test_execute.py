"""`tol` holds for a whole program, however its stages magnify each other's errors."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.exact import arrays, distance, exact_product, random_state
from tests.reference import assert_close

BLUR = qtt.Convolve("x", [0.25, 0.5, 0.25], "circular")


def staged(layout, *gates):
    return qtt.compile(qtt.Circuit(*gates), layout, optimize=False)


@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-12])
def test_many_stages_share_the_tolerance(rng, tol):
    state = random_state(rng, 24, 12, graded=True)
    gates = [BLUR] * 12 + [qtt.Derivative("x", 2)]
    whole = qtt.compile(qtt.Circuit(*gates), state.layout).to_mpo()
    result = staged(state.layout, *gates)(state, tol=tol)
    error = distance(arrays(result), exact_product(arrays(whole), arrays(state)))
    assert error <= tol and error / 2 <= result.error <= tol


def test_a_rank_cap_does_not_bite_between_stages():
    x = qtt.Axis("x", 1024)
    state = qtt.State.sin(x, 0.013) + qtt.State.sin(x, 0.47)
    program = staged(x, qtt.Shift("x", 77), qtt.Shift("x", -77))
    for tol in (None, 0):
        result = program(state, tol=tol, max_rank=4)
        assert max(result.ranks) == 4
        assert_close(result, state.to_dense().numpy())


def test_a_slice_of_the_faint_part_is_still_accurate():
    x = qtt.Axis("x", 4096)
    a = np.exp(-np.arange(4096) / 300) * np.cos((np.arange(4096) / 300) ** 2)
    result = staged(x, BLUR, qtt.Slice(x=slice(-9, -1)))(qtt.State.from_dense(a, tol=0), tol=1e-6)
    assert_close(result, np.convolve(a, BLUR.kernel, "same")[-9:-1], 1e-6)


@pytest.mark.parametrize("optimize", [True, False])
def test_one_point_in_2_to_the_100_survives_to_a_later_slice(optimize):
    x = qtt.Axis("x", 2**100)
    circuit = qtt.Circuit(qtt.Assign(7, x=5), qtt.Shift("x", 1), qtt.Slice(x=slice(4, 8)))
    assert_close(qtt.compile(circuit, x, optimize=optimize)(qtt.State.full(x, 1.0)), [1, 1, 7, 1])


def test_a_long_circuit_that_ends_in_a_small_window_does_not_cry_wolf():
    x, w = qtt.Axis("x", 2**50), 0.3
    result = staged(x, *[BLUR] * 12, qtt.Slice(x=slice(100, 108)))(qtt.State.sin(x, w))
    assert_close(result, np.sin(w * np.arange(100, 108)) * np.cos(w / 2) ** 24)
    assert result.error < 1e-10


@pytest.mark.parametrize("before", [1, 12])
def test_cancellation_across_stages_warns(before):
    x = qtt.Axis("x", 2**40)
    program = staged(x, *[BLUR] * before, qtt.Derivative("x"), qtt.Derivative("x"))
    with pytest.warns(qtt.AccuracyWarning, match="cancellation"):
        (result := program(qtt.State.sin(x, 2 * np.pi / 2**40))).norm()
    assert result.error > 0.01


def test_branches_that_nearly_cancel_are_run_more_carefully(rng):
    state = random_state(rng, 12, 16, graded=True)
    nearly = qtt.Convolve("x", [0.25, 0.5, 0.2501], "circular")
    result = staged(state.layout, nearly - BLUR)(state, tol=1e-4)
    assert_close(result, 1e-4 * np.roll(state.to_dense(), 1), 1e-4)


@pytest.mark.parametrize("bits", [20, 40, 100])
def test_the_error_is_honest_when_rounding_errors_are_alike_on_every_site(recwarn, bits):
    x = qtt.Axis("x", 2**bits)
    ones, difference = qtt.State.full(x, 1.0), qtt.Circuit() - qtt.Shift("x", 1, "zero")
    result = staged(x, qtt.Cumsum("x"), difference)(ones)
    error, _ = distance(arrays(result), arrays(ones)), result.norm()
    assert min(error, 1) <= 4 * result.error
    assert error <= 1e-10 or recwarn.pop(qtt.AccuracyWarning)


def test_scales_that_only_the_whole_can_hold():
    a = np.arange(8.0)
    huge = qtt.State.from_dense(a * 1e200)
    assert_close(qtt.run(1e-200 * (1e-200 * qtt.Flip("x")), huge).to_dense() * 1e200, a[::-1])
    kernel = torch.nn.Parameter(torch.tensor([1e-50], dtype=torch.float64))
    single = qtt.State.from_dense(np.float32(a * 1e25))
    assert_close(qtt.run(qtt.Convolve("x", kernel), single).to_dense() * 1e25, a, 1e-5)


def test_autocast_does_not_reach_inside(rng):
    a = rng.standard_normal(64).astype(np.float32)
    with torch.autocast("cpu", dtype=torch.bfloat16):
        result = qtt.run(BLUR, qtt.State.from_dense(a)).round()[1:-1]
        assert_close(result, np.convolve(a, BLUR.kernel, "valid"), 1e-5)


def right_or_warned(recwarn, result, expected):
    error = np.linalg.norm(result.to_dense().numpy() - expected) / np.linalg.norm(expected)
    assert error <= 1e-10 or recwarn.pop(qtt.AccuracyWarning)
    assert min(error, 1) <= max(10 * result.error, 1e-13)


@pytest.mark.parametrize("count", [2, 4, 8, 16])
def test_a_slice_of_an_operators_small_rows(recwarn, rng, count):
    a = b = rng.standard_normal(256)
    for _ in range(count):
        b = b.cumsum()
    circuit = qtt.Circuit(qtt.Cumsum("x") ** count, qtt.Slice(x=slice(0, 4)))
    right_or_warned(recwarn, qtt.run(circuit, qtt.State.from_dense(a, tol=0)), b[:4])


def test_an_input_that_meets_only_an_operators_small_entries(recwarn):
    delta = qtt.State.delta(qtt.Axis("x", 256), (100,))
    faint = qtt.Circuit(qtt.Circuit() + 1e-9 * qtt.Shift("x", 1), qtt.Slice(x=slice(101, 104)))
    right_or_warned(recwarn, qtt.run(faint, delta), [1e-9, 0, 0])
    spread = qtt.Circuit(qtt.Convolve("x", BLUR.kernel, "same") ** 40, qtt.Slice(x=slice(130, 141)))
    tail = [math.comb(80, k) / 4**40 for k in range(70, 81)]
    right_or_warned(recwarn, qtt.run(spread, delta), tail)


def test_a_tiny_tap_is_kept_exactly():
    circuit = qtt.Circuit(qtt.Convolve("x", [1e-13, 1, 1e-13]), qtt.Slice(x=slice(0, 1)))
    assert_close(qtt.run(circuit, qtt.State.from_dense(np.arange(1, 257), tol=0)), [1e-13])


@pytest.mark.parametrize("count", [1000, 10**9])
def test_a_high_power_of_a_matrix(recwarn, count):
    c, s = Fraction(0.6), Fraction(0.8)
    turn = qtt.Matrix([("x", 0)], [[0.6, -0.8], [0.8, 0.6]]) ** count
    size = math.exp(count * math.log1p(float(c * c + s * s - 1)) / 2)
    result = qtt.run(turn, qtt.State.from_dense([1, 0]))
    assert abs(float(result.norm()) - size) <= max(10 * result.error, 1e-13)
    assert (count > 1000) == bool(recwarn)


@pytest.mark.parametrize(
    "gates", [[qtt.Fourier("x")], [qtt.Shift("x", 77), qtt.Shift("x", -77)] * 25]
)
def test_single_precision_is_right_or_warns(recwarn, rng, gates):
    state = random_state(rng, 60 if len(gates) == 1 else 30, 4).to(torch.float32)
    program = staged(state.layout, *gates)
    result, exact = program(state), program(state.to(torch.float64))
    error = distance(arrays(result), arrays(exact))
    assert error <= 1e-5 or recwarn.pop(qtt.AccuracyWarning)
    assert error <= 3 * result.error


@pytest.mark.parametrize("sites", [30, 45, 100])
@pytest.mark.parametrize("gates", [[qtt.Fourier("x")], [BLUR] * 8])
def test_single_precision_does_not_drift_over_like_sites(sites, gates):
    x = qtt.Axis("x", 2**sites)
    program = staged(x, *gates)
    for state in (qtt.State.full(x, 1.0), qtt.State.sin(x, 20 / x.size)):
        state = state.to(torch.float32)
        result, exact = program(state), program(state.to(torch.float64), tol=1e-8)
        assert torch.finfo(result.dtype).bits == 32
        assert distance(arrays(result), arrays(exact)) <= min(1e-5, 3 * result.error)


def test_truncation_leaves_room_for_the_operators_own_error(rng):
    state = random_state(rng, 30, 32, graded=True)
    turn = qtt.Matrix([("x", 0)], [[0.6, -0.8], [0.8, 0.6]]) ** 10**9
    program = qtt.compile(turn, state.layout)
    tol = 1.5 * program.to_mpo().error
    assert tol / 1.5 < program(state, tol=tol).error <= tol


@pytest.mark.parametrize(("factor", "at"), [(500.0, 200), (64.0, 200), (0.002, 3)])
def test_a_part_that_fusion_drops_is_no_silent_zero(recwarn, factor, at):
    delta = qtt.State.delta(qtt.Axis("x", 256), (at,))
    circuit = qtt.Controlled(factor * qtt.Circuit(), qtt.indices("x") < 100) ** 16
    expected = np.eye(256)[at] * (factor**16 if at < 100 else 1)
    right_or_warned(recwarn, qtt.run(circuit, delta), expected)
    assert_close(qtt.compile(circuit, delta.layout, optimize=False)(delta), expected)


def test_a_trainable_zero_does_not_hide_cancellation():
    wave = qtt.State.sin(qtt.Axis("x", 2**50), 2 * np.pi, domain={"x": (0, 1)})
    kernel = torch.nn.Parameter(torch.tensor([1.0, 0, -1], dtype=torch.float64))
    with pytest.warns(qtt.AccuracyWarning, match="cancellation"):
        (result := qtt.run(qtt.Convolve("x", kernel, "circular"), wave)).norm()
    assert result.error > 1e-3
