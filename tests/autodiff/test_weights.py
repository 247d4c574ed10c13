"""Weights that are computed from parameters: by functions, or once and so soon out of date."""

import gc
import weakref

import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close
from tests.training import parameter

X = qtt.Axis("x", 16)
WAVE = qtt.State.sin(X, 0.3) + 2
MAKERS = {
    "kernel": (lambda w: qtt.Convolve("x", w, "circular"), lambda p: p + p.flip(0)),
    "taps": (lambda w: qtt.Wavelet("x", w, 2), lambda p: p.exp()),
    "matrix": (lambda w: qtt.Matrix([("x", 1)], w), lambda p: (1j * p).exp().reshape(2, 2)),
    "factor": (lambda w: w * qtt.Shift("x", 1) + qtt.Flip("x"), lambda p: p.sum()),
    "divisor": (lambda w: qtt.Shift("x", 1) / w, lambda p: p.sum()),
    "inverse": (lambda w: (qtt.Circuit() - w * qtt.Derivative("x", 2)).inverse(), torch.norm),
    "exact state": (qtt.Multiply, lambda p: p[0] * WAVE + p[1]),
    "recorded state": (qtt.Multiply, lambda p: torch.exp(p[0] * WAVE)),
    "state kernel": (lambda w: qtt.Convolve("x", w), lambda p: qtt.State.from_dense(p * p)),
    "mpo": (qtt.Operator, lambda p: qtt.MPO.from_dense(p.repeat(4).diag().roll(1, 0), X)),
}


def constant(name, raw):
    make, compute = MAKERS[name]
    with torch.no_grad():
        return make(compute(raw.detach()))


@pytest.mark.parametrize("name", MAKERS)
def test_a_function_is_read_at_every_run(both_paths, name, tmp_path):
    (make, compute), raw = MAKERS[name], parameter([0.3, -0.2, 0.5, 0.1])
    program = qtt.compile(make(lambda: compute(raw)), X)
    for _ in range(2):
        raw.data += 0.25
        assert_close(program(WAVE).detach(), constant(name, raw)(WAVE).to_dense(), 1e-8)
        (slope,) = torch.autograd.grad(program(WAVE).norm(), raw)
        ends = [constant(name, raw + h * slope / slope.norm())(WAVE).norm() for h in (1e-4, -1e-4)]
        assert float(ends[0] - ends[1]) / 2e-4 == pytest.approx(float(slope.norm()), rel=1e-5)
    qtt.save(program, tmp_path / "program")
    assert_close(qtt.load(tmp_path / "program")(WAVE).detach(), program(WAVE).detach().to_dense())
    assert_close(
        program.adjoint().to_mpo().to_dense(), program.to_mpo().to_dense().numpy().conj().T, 1e-9
    )


@pytest.mark.parametrize("name", MAKERS)
@pytest.mark.parametrize("change", [lambda p: p.detach().add_(1), lambda p: p.data.add_(1)])
def test_a_value_that_is_out_of_date_warns(name, change):
    (make, compute), raw = MAKERS[name], parameter([0.3, -0.2, 0.5, 0.1])
    gate = make(compute(raw))
    program = qtt.compile(gate, X)
    program(WAVE), gate(WAVE)
    change(raw)
    for call in (program, gate):
        with pytest.warns(qtt.AccuracyWarning, match="out of date.*lambda"):
            call(WAVE)


def test_a_symmetric_kernel_trains_as_a_dense_one_does():
    losses = []
    for dense in (False, True):
        raw, a = parameter([0.1, 0.2, 0.0]), WAVE.to_dense()
        model = qtt.compile(qtt.Convolve("x", lambda raw=raw: raw + raw.flip(0), "circular"), X)
        optimiser = torch.optim.SGD([raw], lr=1e-4)
        for _ in range(3):
            optimiser.zero_grad()
            blurred = sum(tap * a.roll(m - 1) for m, tap in enumerate(raw + raw.flip(0)))
            losses.append((blurred - a if dense else model(WAVE) - WAVE).norm() ** 2)
            losses[-1].backward()
            optimiser.step()
    torch.testing.assert_close(losses[:3], losses[3:])
    assert losses[2] < losses[1] < losses[0]


def test_a_view_of_a_parameter_stays_current_while_it_shares_its_memory():
    raw = parameter([1.0, 2.0])
    gate = raw[1] * qtt.Circuit()
    raw.detach().mul_(2)
    assert_close(gate(WAVE).detach(), 4 * WAVE.to_dense())
    raw.data = raw.data + 1
    with pytest.warns(qtt.AccuracyWarning, match="out of date"):
        gate(WAVE)


def test_a_function_is_called_once_in_a_run():
    raw, calls = parameter([0.5, 0.5]), []

    def taps():
        calls.append(1)
        return raw * 1

    program = qtt.compile(qtt.Wavelet("x", taps, 3) ** 6 + qtt.Convolve("x", taps, "same"), X)
    calls.clear()
    program(WAVE).norm().backward()
    assert len(calls) == 1


def test_the_cache_of_run_lets_a_computed_weight_go_with_its_gate():
    kernel = parameter([1.0, 2.0]) * 2
    gate, held = qtt.Convolve("x", kernel), weakref.ref(kernel)
    gate(WAVE), gate(WAVE)
    del gate, kernel
    qtt.Flip("x")(WAVE)
    gc.collect()
    assert held() is None
