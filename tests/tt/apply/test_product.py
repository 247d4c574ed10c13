import numpy as np
import pytest
import pywt
import torch

import qttcompile as qtt
from tests.exact import arrays, distance, exact_product, random_state, svd_ranks
from tests.reference import assert_close

pytestmark = pytest.mark.usefixtures("both_paths")


STENCIL = qtt.Convolve("x", [0.1, -0.3, 0.5, 1.0, 0.2, 0.4, -0.1, 0.3, 0.05], "circular")


def spiked(sites, share):
    """A smooth background, and one point that holds `share` of the norm."""
    x = qtt.Axis("x", 2**sites)
    smooth = qtt.State.sin(x, 7.0, domain={"x": (0, 1)}) + 2
    return smooth + qtt.State.delta(x, (2**sites // 3,)) * (share * float(smooth.norm()))


def check(gate, state, tol):
    program = qtt.compile(gate, state.layout)
    exact = exact_product(arrays(program.to_mpo()), arrays(state))
    result = program(state, tol=tol)
    error = distance(arrays(result), exact)
    assert error <= tol
    assert error / 3 - 1e-14 <= result.error <= min(tol, 20 * error + 1e-13)
    return result, exact


@pytest.mark.parametrize("tol", [1e-3, 1e-8, 1e-12])
@pytest.mark.parametrize("sites", [12, 100])
@pytest.mark.parametrize("kind", ["graded", "flat", "complex", "spiked", "faint spike"])
def test_tolerance_holds_at_nearly_the_least_rank(rng, kind, sites, tol):
    if "spike" in kind:
        state = spiked(sites, 1.0 if kind == "spiked" else 5 * tol)
    else:
        state = random_state(rng, sites, 6 if kind == "flat" else 20, kind != "flat", "x" in kind)
    result, exact = check(STENCIL, state, tol)
    best = svd_ranks(exact, tol)
    assert sum(result.ranks) <= 1.15 * sum(best)
    assert max(result.ranks) <= 1.15 * max(best) + 1


@pytest.mark.parametrize("tol", [1e-2, 1e-1])
def test_slow_decay_of_a_photograph(tol):
    image = qtt.State.from_dense(pywt.data.camera()[::4, ::4])
    result, exact = check(qtt.Convolve(("x", "y"), np.ones((3, 3)), "same"), image, tol)
    assert max(result.ranks) <= 1.15 * max(svd_ranks(exact, tol)) + 1


def test_rank_is_found_when_it_far_outgrows_the_input(rng):
    result, _ = check(qtt.Wavelet("x", "db4", 6), random_state(rng, 20, 8), 1e-10)
    assert max(result.ranks) > 3 * 8


@pytest.mark.parametrize("base", [3, 5, 12])
def test_other_bases_on_a_long_train(rng, base):
    x = qtt.Axis("x", bases=[base] * 60)
    state = qtt.State([rng.standard_normal((1, base, 1)) / base**0.5 for _ in x.bases], x)
    check(STENCIL, state + qtt.State.delta(x, (12345,)) * (1e-7 * float(state.norm())), 1e-8)


def test_results_repeat_and_leave_the_global_generators_alone(rng):
    state, before = random_state(rng, 20, 12, graded=True), torch.get_rng_state()
    first = qtt.run(STENCIL, state, tol=1e-5)
    qtt.run(STENCIL, random_state(rng, 20, 40))
    assert all(map(torch.equal, first.cores, qtt.run(STENCIL, state, tol=1e-5).cores))
    assert torch.equal(before, torch.get_rng_state())


def test_each_member_of_a_batch_meets_the_tolerance(rng):
    members = [
        random_state(rng, 24, r, graded=True) * s for r, s in [(2, 1e20), (16, 1e-20), (9, 1)]
    ]
    program = qtt.compile(STENCIL, members[0].layout)
    results = program(qtt.State.stack([*members, members[0] * 0]), tol=1e-6).unbind()
    for member, result in zip(members, results):
        exact = exact_product(arrays(program.to_mpo()), arrays(member))
        assert distance(arrays(result), exact) <= 1e-6
    assert results[3].norm() == 0


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex64])
@pytest.mark.parametrize("sites", [30, 140])
def test_single_precision(rng, dtype, sites):
    state = random_state(rng, sites, 8, True, dtype.is_complex).to(dtype) * 1e20
    program = qtt.compile(qtt.Circuit(STENCIL, qtt.Wavelet("x", "db4", 8)), state.layout)
    result = program(state)
    assert result.dtype == dtype
    exact = exact_product(arrays(program.to_mpo()), arrays(state.to(torch.float64)))
    assert distance(arrays(result), exact) <= 1e-5


@pytest.mark.parametrize("tol", [None, 0])
def test_a_rank_cap_is_nearly_optimal_and_its_error_honest(rng, tol):
    state = random_state(rng, 24, 12)
    program = qtt.compile(STENCIL, state.layout)
    exact = exact_product(arrays(program.to_mpo()), arrays(state))
    result = program(state, tol=tol, max_rank=12)
    error, best = distance(arrays(result), exact), program(state, tol=0).round(max_rank=12)
    assert max(result.ranks) == 12
    assert error <= 1.3 * distance(arrays(best), exact)
    assert error / 1.5 <= result.error <= 1.5 * error


def test_a_missed_tolerance_names_its_cause(rng):
    state = random_state(rng, 16, 12)
    with pytest.warns(qtt.AccuracyWarning, match="max_rank=4") as caught:
        qtt.run(STENCIL, state, tol=1e-6, max_rank=4)
    assert caught[0].filename == __file__
    with pytest.warns(qtt.AccuracyWarning, match="precision of torch.float32"):
        qtt.run(STENCIL, state.to(torch.float32), tol=1e-9)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("sites", [10, 16, 20, 26, 40])
def test_a_difference_is_right_or_warns(recwarn, sites, order):
    x, w = qtt.Axis("x", 2**sites), 2 * np.pi / 2**sites
    result = qtt.run(qtt.Derivative("x", order), qtt.State.sin(x, w))
    exact = (
        qtt.State.cos(x, w) * np.sin(w)
        if order == 1
        else qtt.State.sin(x, w) * (-4 * np.sin(w / 2) ** 2)
    )
    error, _ = distance(arrays(result), arrays(exact)), result.norm()
    assert error <= 1e-10 or "cancellation" in str(recwarn.pop(qtt.AccuracyWarning).message)
    assert min(error, 1) <= 10 * result.error
    assert sites * order > 16 or not recwarn


def test_a_product_too_large_is_refused_before_it_is_formed(rng, monkeypatch):
    state = random_state(rng, 30, 64)
    monkeypatch.setattr(qtt.settings, "memory_limit", 2**20)
    for tol in (0, 1e-8):
        with pytest.raises(qtt.LimitError, match="max_rank.*tol"):
            qtt.run(STENCIL, state, tol=tol)


def test_zero_stays_zero(rng):
    state = random_state(rng, 10, 4)
    zero = state - state
    for result in (zero.round(), qtt.run(STENCIL, zero), qtt.run(qtt.Wavelet("x", "db2", 3), zero)):
        assert_close(result, np.zeros(1024))
        assert max(result.ranks) == 1
        assert result.error == 0


@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128])
@pytest.mark.parametrize("width", [300, 30_000])
def test_fixed_ranks_on_a_steeply_graded_complex_state(dtype, width):
    t = np.arange(4096) / 4096
    packet = np.exp(-width * (t - 0.3) ** 2 + 50j * t)
    state = qtt.State.from_dense(packet).to(dtype)
    assert_close((state + state.clone()).round(0, 12), 2 * packet, 1e-5)
    assert_close(qtt.run(qtt.Shift("x", 77), state, 0, 12), np.roll(packet, 77), 1e-5)


def test_a_cap_that_is_never_reached_keeps_faint_entries():
    x, turn = qtt.Axis("x", 4096), np.array([[1.0, 1], [1, -1]])
    gates = qtt.Shift("x", 3), qtt.Matrix([x[5]], turn), qtt.Mask(qtt.indices("x") >= 2048)
    expected = turn @ np.roll(np.exp(-80 * np.arange(4096) / 4096), 3).reshape(32, 2, 64)
    program = qtt.compile(qtt.Circuit(*gates), x, optimize=False)
    result = program(qtt.State.exp(x, -80 / 4096), 0, 64)
    assert_close(result, expected.ravel() * (np.arange(4096) >= 2048))


def test_a_mask_keeps_a_part_beyond_the_range_below_the_rest():
    x, t = qtt.Axis("x", 4096), np.arange(4096) / 4096
    state = qtt.State.exp(x, -120 / 4096, 60).to(torch.float32)
    result = qtt.run(qtt.Mask(qtt.indices("x") >= 4032), state).to(torch.float64)
    assert_close(result * 1e26, 1e26 * np.exp(60 - 120 * t) * (t >= 4032 / 4096), 1e-4)


def test_a_batch_is_reordered_at_fixed_ranks():
    axes, array = (qtt.Axis("x", 32), qtt.Axis("y", 32)), np.arange(3072.0).reshape(3, 32, 32)
    state = qtt.State.from_dense(np.sqrt(array), qtt.Layout.serial(*axes))
    circuit = qtt.Circuit(qtt.Fourier("x"), qtt.Reorder(qtt.Layout.interleaved(*axes)))
    result, expected = qtt.run(circuit, state, 0, 4), np.fft.fft(array**0.5, axis=1, norm="ortho")
    errors = [
        np.linalg.norm(a.numpy() - b) / np.linalg.norm(b)
        for a, b in zip(result.to_dense(), expected)
    ]
    assert max(errors) / 2 < result.error < 2 * max(errors) < 0.1
