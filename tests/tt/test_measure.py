import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile.trains.wrapper import train_of
from qttcompile.tt import measure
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
