from functools import partial

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests import trials
from tests.exact import random_cores

X = qtt.Axis("x", 16)


def leaves(rng, sites=4, rank=2, is_complex=False):
    cores = random_cores(rng, sites, rank, is_complex=is_complex)
    return [torch.tensor(core, requires_grad=True) for core in cores]


def test_repeated_singular_values():
    ones = torch.ones(8, dtype=torch.float64, requires_grad=True)
    (qtt.State.from_dense(ones).round().norm() ** 2).backward()
    torch.testing.assert_close(ones.grad, torch.full_like(ones, 2))


def test_zero_singular_values_give_finite_gradients():
    zeros = torch.zeros(16, dtype=torch.float64, requires_grad=True)
    for options in ({}, {"tol": 0, "max_rank": 2}):
        result = qtt.run(qtt.Shift("x", 3), qtt.State.from_dense(zeros, **options), **options)
        (grad,) = torch.autograd.grad(result.sum() + result.norm(), zeros)
        assert grad.isfinite().all()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "action",
    [
        lambda s: qtt.run(qtt.Wavelet("x", "db2", 2, "blocks"), s, tol=0).to_dense(),
        lambda s: qtt.run(qtt.Fourier("x"), s, tol=0).reorder(X).to_dense(),
        lambda s: (s * s + 2 * s.conj() - 1)[1::3].to_dense(),
        lambda s: s.norm() + s.inner(s * s) + s.sum() + s[3] + s.at([(1,), (9,)]),
        lambda s: qtt.State.from_dense(s.to_dense(), tol=0).to_dense(),
    ],
)
def test_gradcheck_without_truncation(rng, action, is_complex):
    cores = leaves(rng, is_complex=is_complex)
    assert torch.autograd.gradcheck(lambda *c: action(qtt.State(c, X)), cores, fast_mode=True)


def test_assignment_is_differentiable(rng):
    def assigned(value, *cores):
        state = qtt.State(cores, X)
        state[2:11:3], state[0] = value, value[0]
        return state.to_dense()

    value = torch.randn(3, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(assigned, [value, *leaves(rng)], fast_mode=True)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_rank": 9}])
@pytest.mark.parametrize("optimize", [True, False])
def test_truncated_gradients_match_dense_ones(rng, options, optimize, is_complex):
    x, cores = qtt.Axis("x", 1024), leaves(rng, 10, 2, is_complex)
    kernel = torch.nn.Parameter(torch.tensor([0.3, 1.0, -0.4], dtype=torch.float64))
    circuit = qtt.Circuit(qtt.Convolve("x", kernel, "circular"), qtt.Shift("x", 1), qtt.Flip("x"))
    target = torch.tensor(rng.standard_normal(1024))
    state = qtt.State(cores, x)
    a = state.to_dense()
    dense = sum(kernel[m] * a.roll(m) for m in range(3)).flip(0)
    result = qtt.compile(circuit, x, optimize=optimize)(state, **options).round().to_dense()
    found, expected = (
        torch.autograd.grad((b - target).abs().pow(3).sum(), [kernel, *cores], retain_graph=True)
        for b in (result, dense)
    )
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-7)


def test_gradients_through_a_truncating_reorder(rng):
    x, y, cores = qtt.Axis("x", 32), qtt.Axis("y", 32), leaves(rng, 10)
    state = qtt.State(cores, qtt.Layout.serial(x, y))
    moved = qtt.run(qtt.Reorder(qtt.Layout.interleaved(x, y)), state)
    found, expected = (torch.autograd.grad(s.to_dense().sin().sum(), cores) for s in (moved, state))
    torch.testing.assert_close(found, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize(
    ("shape", "make"),
    [
        ((3,), lambda w: qtt.Convolve("x", w, "same", stride=2)),
        ((4,), lambda w: qtt.Wavelet("x", w, 2)),
        ((5,), lambda w: qtt.Wavelet("x", w, 1, "blocks", "start")),
        ((4, 4), lambda w: qtt.Matrix([("x", 3), ("x", 0)], w)),
        ((16,), lambda w: qtt.Multiply(qtt.State.from_dense(w, X, tol=0))),
        ((6,), lambda w: qtt.Convolve("x", qtt.State.from_dense(w, tol=0))),
        ((16, 16), lambda w: qtt.Operator(qtt.MPO.from_dense(w, X, tol=0))),
    ],
)
def test_weights_get_gradients_and_act_as_constants_do(rng, shape, make):
    state = qtt.State.from_dense(rng.standard_normal(16))
    weights = torch.tensor(rng.standard_normal(shape), requires_grad=True)

    def output(w):
        return qtt.run(make(w), state, tol=0).to_dense()

    torch.testing.assert_close(output(weights), output(weights.detach()))
    assert torch.autograd.gradcheck(output, [weights], fast_mode=True)


def test_an_optimiser_trains_a_kernel_without_recompiling(rng):
    x, wanted = qtt.Axis("x", 2**20), [0.2, 0.5, -0.3]
    state = qtt.State(random_cores(rng, 20, 3), x)
    state = state / state.norm()
    target = qtt.run(qtt.Convolve("x", wanted, "circular"), state)
    kernel = torch.nn.Parameter(torch.full((3,), 0.1, dtype=torch.float64))
    program = qtt.compile(qtt.Convolve("x", kernel, "circular"), x)
    assert [p is kernel for p in program.parameters()] == [True]
    optimiser = torch.optim.SGD(program.parameters(), lr=0.35)
    for _ in range(25):
        optimiser.zero_grad()
        ((program(state) - target).norm() ** 2).backward()
        optimiser.step()
    np.testing.assert_allclose(kernel.detach(), wanted, atol=1e-3)


@pytest.mark.parametrize("start", [[0.0, 0, 0], [0.0, 1, 0]])
@pytest.mark.parametrize("cap", [None, 3])
def test_weights_that_start_at_zero_get_their_whole_gradient(rng, start, cap):
    x, kernel = qtt.Axis("x", 1024), torch.tensor(start, dtype=torch.float64, requires_grad=True)
    state, target = qtt.State(random_cores(rng, 10, 3), x), torch.tensor(rng.standard_normal(1024))
    circuit = qtt.Circuit(qtt.Convolve("x", kernel, "circular"), qtt.Flip("x"))
    (qtt.run(circuit, state, max_rank=cap).to_dense() @ target).backward()
    expected = [state.to_dense().roll(m - 1).flip(0) @ target for m in range(3)]
    torch.testing.assert_close(kernel.grad, torch.stack(expected))


LONG = qtt.Axis("x", 256)
SQUARES = np.arange(256.0) ** 2 % 7


def test_a_box_kernel_and_a_weight_of_zero(both_paths):
    s, t = qtt.State.delta(LONG, 99), qtt.State.from_dense(SQUARES, LONG)
    kernel = torch.full((8,), 0.125, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(qtt.run(qtt.Convolve("x", kernel, "same"), s).inner(t), kernel)
    np.testing.assert_allclose(slope, [4, 1, 0, 1, 4, 2, 2, 4], atol=1e-9)
    weight = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad((s + weight * t).round().inner(t), weight)
    assert slope.item() == pytest.approx(1533, 1e-10)


def test_a_product_matrix_and_a_ramp(both_paths):
    t, half = qtt.State.from_dense(SQUARES, LONG), np.array([[1, 1], [1, -1]]) / 2**0.5
    matrix = torch.tensor(np.kron(half, half), requires_grad=True)
    result = qtt.run(qtt.Matrix([("x", 0), ("x", 1)], matrix), qtt.State.delta(LONG, 99))
    expected = SQUARES.reshape(4, 64) @ np.eye(256)[99].reshape(4, 64).T
    np.testing.assert_allclose(torch.autograd.grad(result.inner(t), matrix)[0], expected, atol=1e-9)
    ramp = torch.arange(256.0, dtype=torch.float64, requires_grad=True)
    (slope,) = torch.autograd.grad(qtt.State.from_dense(ramp, LONG).inner(t), ramp)
    np.testing.assert_allclose(slope, SQUARES, atol=1e-9)


@pytest.mark.parametrize("start", trials.STARTS)
@pytest.mark.parametrize("way", trials.WAYS)
def test_random_circuits_at_structured_starts(both_paths, way, start):
    seed = 10 * trials.WAYS.index(way) + trials.STARTS.index(start)
    assert trials.gradient_trial(seed, way, start) < 1e-7


@pytest.mark.parametrize(("seed", "way"), list(enumerate(trials.WAYS)))
def test_forward_mode(seed, way):
    assert trials.gradient_trial(seed, way, trials.STARTS[seed % 4], forward=True) < 1e-7


def test_a_second_derivative_through_a_truncation():
    def loss(w, array):
        return (
            array(qtt.State.sin(LONG, 0.1) * w[0] + qtt.State.exp(LONG, -0.01) * w[1]).sin().sum()
        )

    w = torch.tensor([1.0, 0], dtype=torch.float64)
    expected = torch.autograd.functional.hessian(lambda w: loss(w, qtt.State.to_dense), w)
    rounded = partial(loss, array=lambda s: s.round().to_dense())
    torch.testing.assert_close(torch.func.hessian(rounded)(w), expected)
    found = torch.autograd.functional.hessian(rounded, w)
    torch.testing.assert_close(found, expected)
