import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile.trains.wrapper import train_of
from qttcompile.tt import measure
from qttcompile.tt.apply.product import apply_operator
from qttcompile.tt.budget import Truncation
from qttcompile.tt.measure import log_peaks
from qttcompile.tt.train import Train

pytestmark = pytest.mark.usefixtures("both_paths")


@pytest.mark.parametrize("swept", [False, True])
def test_numbers_from_a_batch_in_any_form(rng, swept):
    a = rng.standard_normal((3, 64)) * [[1e-100], [1], [1e100j]]
    state = qtt.State.from_dense(a, qtt.Axis("x", 64))
    train, norms = (
        Train(train_of(state.round() if swept else state).form),
        np.linalg.norm(a, axis=1),
    )
    np.testing.assert_allclose(measure.total(train), a.sum(1), 1e-9)
    np.testing.assert_allclose(measure.inner(train, train), norms**2, 1e-9)
    np.testing.assert_allclose(measure.norm(train), norms, 1e-9)
    np.testing.assert_allclose(measure.rough_log_norm(train), np.log2(norms), 1e-9)


def test_a_norm_beyond_the_range_has_a_logarithm():
    ones = qtt.State.full(qtt.Axis("x", 2**3000), 1.0)
    assert measure.log_norm(train_of(ones)) == pytest.approx(1500)


READS = {
    "to_dense": lambda s: s.to_dense(),
    "at": lambda s: s.at([1]),
    "sum": lambda s: s.sum(),
    "mean": lambda s: s.mean(),
    "norm": lambda s: s.norm(),
    "inner": lambda s: s.inner(s),
    "max": lambda s: s.max(),
}


@pytest.mark.parametrize("name", READS)
@pytest.mark.parametrize(("dtype", "factor"), [(torch.float32, 1e-26), (torch.float64, 1e-200)])
def test_values_that_leave_the_range_warn(name, dtype, factor):
    s, read = qtt.State.exp(qtt.Axis("x", 1000), -1e-3).to(dtype), READS[name]
    for state in (s * factor * factor, qtt.State.stack([s, (s * factor * factor).round()])):
        with pytest.warns(qtt.AccuracyWarning, match=f"{name}: some values are too small"):
            read(state)
    with pytest.warns(qtt.AccuracyWarning, match="too large"):
        read(s / factor / factor)
    assert not read(s * 0).any() and read(s - s).abs().max() < 1e-3


def test_zeros_and_tails_are_no_underflow():
    x = qtt.Axis("x", 2**300)
    tail, spike = qtt.State.exp(x, -1.0).to(torch.float32), qtt.State.delta(x, 500)
    assert tail[500] == 0 and tail.inner(spike.to(torch.float32)) == 0
    assert (spike * 1e-200 * 1e-200)[3] == 0
    with pytest.warns(qtt.AccuracyWarning, match="too small"):
        tail.mean()
    with pytest.warns(qtt.AccuracyWarning, match="too small"):  # although the norm is in range
        (qtt.State.full(x, 1e-50).to(torch.float32))[0]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128])
@pytest.mark.parametrize("how", ["sum", "rounded", "local"])
def test_the_height_of_a_peak(both_paths, dtype, how):
    x = qtt.Axis("x", 2**14)
    wave = qtt.State.exp(x, 0.01j) if dtype.is_complex else qtt.State.sin(x, 0.01)
    flat, spiked = (s.to(dtype.to_real()) for s in (wave, wave + 900 * qtt.State.delta(x, 9876)))
    states = [flat, spiked, 0 * flat]
    trains = [train_of(state if how == "sum" else state.round()) for state in states]
    if how == "local":
        flip = [None] * 7 + [torch.eye(2, dtype=dtype).flip(0)[None, :, :, None]] + [None] * 6
        trains = [apply_operator(flip, train, Truncation(1e-5, local=True)) for train in trains]
    values = spiked.to_dense().abs()
    wanted = [0, float((values.max() / values.square().mean().sqrt()).log2()), 0]
    np.testing.assert_allclose([log_peaks(train)[0] for train in trains], wanted, atol=0.6)
