import gc
import pickle
import weakref

import pytest
import torch
from torch.autograd.functional import jacobian, jvp

import qttcompile as qtt
from qttcompile.autodiff import tape
from qttcompile.trains.wrapper import train_of
from tests.reference import assert_close
from tests.training import Loop, assert_same_gradients, parameter

X = qtt.Axis("x", 64)
WAVE = qtt.State.sin(X, 0.1)


@pytest.fixture
def no_cores(monkeypatch):
    """Fails if an operation falls back on a recorded train's cores."""
    monkeypatch.setattr(tape, "Frame", None)


@pytest.mark.parametrize("start", [(0.0, 0.0, 0.0), (0.01, -0.02, 0.005)])
def test_a_loop_keeps_the_ranks_of_its_plain_run(both_paths, no_cores, start):
    loop = Loop(12, start)
    u = loop.state(20)
    with torch.no_grad():
        assert u.ranks == loop.state(20).ranks
    assert_same_gradients(u.inner(u), loop.dense(20).square().sum(), loop.theta)


def test_ordinary_calls_need_no_cores(no_cores, tmp_path):
    loop = Loop(10, (0.1, 0.2, 0.3))
    u = loop.state(2)
    v = qtt.Multiply(u)(torch.exp(-u)[::-1]) + (u * u) ** 2 / u.norm() - u.mean()
    v[3:9] = u[0:6]
    v = qtt.concatenate([v, u.to(torch.float32)])[:1024].reshape(32, 32).T.sum("x")
    repr(u), u.detach(), u.argmax(), u.sample(2), pickle.dumps(u), qtt.save(u, tmp_path / "u")
    (v.max() + v.to_dense().sum() + qtt.State.stack([v, v]).sum().sum()).backward()
    assert loop.theta.grad.isfinite().all()


@pytest.mark.skipif(torch.__version__ < "2.5", reason="torch does not say if it keeps the graph")
def test_a_backward_pass_frees_the_states_unless_it_retains_them():
    loop = Loop(8)
    u = loop.state(3)
    earlier = weakref.ref(train_of(u).link)
    loss = loop.smooth(u).norm()
    del u
    loss.backward(retain_graph=True)
    first = loop.theta.grad.clone()
    loss.backward()
    torch.testing.assert_close(loop.theta.grad, 2 * first)
    assert earlier() is None
    with pytest.raises(RuntimeError, match="retain_graph"):
        loss.backward()


def test_a_graph_is_freed_without_the_collector():
    gc.disable()
    try:
        u = Loop(8).state(3)
        link = weakref.ref(train_of(u).link)
        assert u.cores[-1].requires_grad
        del u
        assert link() is None
    finally:
        gc.enable()


def test_two_losses_may_share_a_users_cores_which_may_then_change():
    field = qtt.TrainableState(WAVE)
    state, shift = field(), qtt.Shift("x", 1)
    first, second = shift(state).norm(), shift(state).sum()
    kept = shift(state)
    first.backward(), second.backward()
    field.cores[0].data *= 3
    assert_close(shift(state).detach(), 3 * kept.detach().to_dense())
    found, wanted = shift(state).norm() ** 3, state.to_dense().norm() ** 3
    assert_same_gradients(found, wanted, list(field.parameters()))


def test_gradients_reach_cores_that_have_been_read():
    u = qtt.Convolve("x", parameter([0.0, 1.0, 0.0]), "same")(WAVE)
    cores = u.cores
    assert u.ranks == tuple(core.shape[-1] for core in cores[:-1])
    found = torch.autograd.grad(qtt.Shift("x", 1)(u).norm(), cores[-1])
    torch.testing.assert_close(found, torch.autograd.grad(u.to_dense().norm(), cores[-1]))


def test_vectorized_passes_and_the_double_backward_trick():
    def blurred(kernel, signal=WAVE):
        blur = qtt.Convolve("x", kernel, "same")
        result = blur(blur(signal))
        return result.to_dense()[:4] if signal is WAVE else result[:4]

    kernel = parameter([0.2, 0.5, 0.1])
    wanted = jacobian(lambda k: blurred(k, WAVE.to_dense()), kernel)
    torch.testing.assert_close(jacobian(blurred, kernel, vectorize=True), wanted)
    torch.testing.assert_close(jvp(blurred, kernel, kernel.detach())[1], wanted @ kernel.detach())
    y, rows = blurred(kernel), torch.eye(4).double()
    mapped = torch.vmap(lambda row: torch.autograd.grad(y, kernel, row, retain_graph=True)[0])
    torch.testing.assert_close(mapped(rows), wanted)


@pytest.mark.filterwarnings("ignore:Anomaly Detection")
def test_anomaly_detection_and_a_transform_over_a_recorded_state():
    loop = Loop(8, (0.1, 0.0, 0.0))
    u, wanted = loop.state(2), loop.dense(2).square().sum()
    with torch.autograd.detect_anomaly():
        assert_same_gradients(u.inner(u), wanted, loop.theta)
    found = torch.func.grad(lambda c: (c * u).norm() ** 2 / 2)(torch.tensor(1.0).double())
    assert_same_gradients(found, wanted, loop.theta)


def test_cores_that_are_views_of_a_parameter_are_read_anew():
    whole = parameter([[1.0, 2.0]] * 6)
    state = qtt.State([row.view(1, 2, 1) for row in whole], X)
    kept = state.round()
    whole.data *= 2
    assert_close(state.round().sum(), 64 * kept.sum().detach())


def test_nothing_is_recorded_without_grad():
    u = (parameter(2.0) * WAVE).round()
    with torch.no_grad():
        results = u.round(tol=0), u[:], (parameter(1.0) * qtt.Circuit())(u)
    assert not any(result.sum().requires_grad for result in results)


def test_a_constant_may_change_between_the_passes():
    w, other = parameter(2.0), WAVE.clone()
    loss = qtt.multiply(w * WAVE, other).inner(other)
    other.cores[1].mul_(2)
    torch.testing.assert_close(torch.autograd.grad(loss, w)[0], (WAVE**3).sum())
