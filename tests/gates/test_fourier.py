import numpy as np
import pytest

import qttcompile as qtt
from tests.reference import assert_close, noise


@pytest.mark.parametrize("tol", [1e-3, 1e-6, 1e-9, 1e-12])
@pytest.mark.parametrize("bases", [(2,) * 13, (3, 5, 2, 7, 2, 2, 3, 2), (4,) * 6])
def test_the_narrower_operator_that_a_loose_tol_allows_still_meets_it(rng, bases, tol):
    x = qtt.Axis("x", bases=bases)
    points, program = np.arange(x.size), qtt.compile(qtt.Fourier("x"), x)
    spikes = [1.0 * (points == k) for k in (0, x.size - 1, x.size // 3)]
    for array in (*spikes, np.ones(x.size), np.exp(2.1j * points), np.cos(np.pi * points)):
        result = program(qtt.State.from_dense(array, x, tol=0), tol)
        assert_close(result, np.fft.fft(array, norm="ortho"), tol)


def test_a_resized_axis_whose_size_splits_needs_no_reorder(rng):
    array = np.cos(np.arange(8192) / 50)
    circuit = qtt.Circuit(qtt.Slice(x=slice(6000)), qtt.Fourier("x"))
    assert_close(circuit(qtt.State.from_dense(array)), np.fft.fft(array[:6000], norm="ortho"))


@pytest.mark.parametrize("style", ["interleaved", "fused"])
def test_three_axes_on_a_shared_layout(rng, style):
    layout = getattr(qtt.Layout, style)(*[qtt.Axis(name, 32) for name in "xyz"])
    array = np.einsum("i,j,k", *noise(rng, (3, 32)).cumsum(1))
    result = qtt.Fourier(("x", "y", "z"))(qtt.State.from_dense(array, layout), 1e-6)
    assert_close(result, np.fft.fftn(array, norm="ortho"), 1e-6)


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-6])
def test_stages_that_share_tol_evenly_still_meet_it(tol, monkeypatch):
    layout = qtt.Layout.interleaved(*[qtt.Axis(name, 64) for name in "xyz"])
    radius = ((np.indices(layout.shape) / 64 - 0.43) ** 2).sum(0)
    state = qtt.State.from_dense(np.exp(-80 * radius) * np.cos(200 * radius), layout, tol=tol)
    expected = np.fft.fftn(state.to_dense().numpy(), norm="ortho")
    with monkeypatch.context() as patch:
        patch.setattr(qtt.settings, "dense_limit", 2**17)  # so that sweeps do the work
        result = qtt.Fourier(("x", "y", "z"))(state, tol)
    assert max(state.ranks) >= 32
    assert_close(result, expected, tol)
