import numpy as np
import pytest
import scipy.stats
import torch

import qttcompile as qtt
from qttcompile.trains.statistics import search
from tests.exact import random_state
from tests.reference import STYLES, arranged, assert_close

HUGE = qtt.Axis("x", 2**40)
UNIT = {"x": (0, 1)}


@pytest.mark.parametrize("dense", [True, False])
def test_extrema_follow_numpy_and_ignore_the_padding(case, dense, monkeypatch):
    if not dense:
        monkeypatch.setattr(search, "_SMALL", 0)
        monkeypatch.setattr(search, "_READABLE", 0)
    s, a = case.make("xyz", shift=-9, real=True)
    assert s.argmax() == np.unravel_index(a.argmax(), a.shape)
    assert (-s).argmin() == s.argmax() and {type(i) for i in s.argmax()} == {int}
    assert_close(s.min(), a.min(), case.tol)
    batch, b = case.make(batch=(2,), real=True)
    assert_close(batch.max(), b.max((1, 2)), case.tol)
    assert np.argmin(batch) == b.argmin()


@pytest.mark.parametrize("height", [0.999, 1.001])
def test_the_higher_of_a_broad_and_a_narrow_peak(height):
    def f(x):
        return torch.exp(-(((x - 0.3) / 0.05) ** 2)) + height * torch.exp(
            -(((x - 0.8) / 1e-7) ** 2)
        )

    s = qtt.State.from_function(f, HUGE, UNIT, pivots=[round(0.8 * 2**40)])
    assert float(s.max()) == pytest.approx(max(height, 1), abs=1e-6)
    assert s.argmax()[0] / 2**40 == pytest.approx(0.8 if height > 1 else 0.3, abs=1e-5)


@pytest.mark.parametrize("frequency", [1e-11, 1e-7, 0.37])
def test_a_lone_spike_on_a_sine(frequency):
    s = qtt.State.sin(HUGE, frequency)
    s[987654321098] = 1.001
    assert s.argmax() == (987654321098,)
    assert float(s.max()) == pytest.approx(1.001)


def test_a_wave_of_many_periods_reaches_its_bound():
    assert float((qtt.State.sin(HUGE, 1e-7) + 3).min()) == pytest.approx(2, abs=1e-12)


@pytest.mark.parametrize("style", STYLES[:4])
def test_the_top_of_a_paraboloid_in_any_layout(style, rng):
    layout = arranged(rng, [qtt.Axis(name, 2**20) for name in "xy"], style)
    square = dict.fromkeys("xy", (0, 1))  # -(x - 3/8)² - (x - 3/8)(y - 5/8) - (y - 5/8)² + 49/64
    s = qtt.State.polynomial(layout, [[0, 13 / 8, -1], [11 / 8, -1, 0], [-1, 0, 0]], square)
    assert s.argmax() == (3 * 2**17, 5 * 2**17)


def test_a_product_of_functions_of_one_axis():
    wave = qtt.State.sin(HUGE, 2 * np.pi, domain=UNIT) - 0.5
    both = wave * wave.rename({"x": "y"})
    assert (float(both.max()), float(both.min())) == pytest.approx((2.25, -0.75))


def test_a_search_that_stays_open_warns(rng, monkeypatch):
    monkeypatch.setattr(search, "_WIDTH", 64)
    with pytest.warns(qtt.AccuracyWarning, match="rule them all out"):
        random_state(rng, 40, 6).max()


def test_the_gradient_of_the_maximum():
    a = torch.tensor([1.0, 5, 2], requires_grad=True)
    assert_close(torch.autograd.grad(qtt.State.from_dense(a).max(), a)[0], [0, 1, 0], 1e-6)


def test_samples_have_the_right_distribution(case):
    s, a = case.make(y=5)
    density = qtt.State.from_dense(abs(a), s.layout)
    for state, power in [(s, 2), (density, 1)]:
        points = state.sample(20_000, power, torch.Generator().manual_seed(1))
        counts = np.bincount(np.ravel_multi_index(points.numpy().T, a.shape), minlength=a.size)
        weights = abs(a).ravel().astype(float) ** power
        assert scipy.stats.chisquare(counts, 20_000 * weights / weights.sum()).pvalue > 1e-4


@pytest.mark.parametrize("size", [2**40, 10**30])
def test_samples_on_huge_axes(size):
    x, y = qtt.Axis("x", size), qtt.Axis("y", 1001)
    s = qtt.State.exp(qtt.Layout.interleaved(x, y), (-3, 0), domain=UNIT)
    points = s.sample(2000, generator=0)
    assert s.at(points).shape == (2000,)
    found = [int(i) / size for i, _ in points]
    assert scipy.stats.kstest(found, scipy.stats.truncexpon(3, scale=1 / 3).cdf).pvalue > 1e-3


def test_samples_repeat_with_their_generator():
    s = qtt.State.stack([qtt.State.full(HUGE, 1)] * 2)
    first, again = (s.sample(5, generator=np.random.default_rng(1)) for _ in range(2))
    assert first.shape == (2, 5, 1) and torch.equal(first, again)
    assert not torch.equal(*first) and s.sample(0).shape == (2, 0, 1)


def test_weights_that_are_no_weights():
    ones = qtt.State.full(HUGE, 1)
    dented = ones - 2 * qtt.State.delta(HUGE, 12345)
    for state in (dented, -ones, qtt.State.sin(HUGE, 7.0, domain=UNIT) + 0.9):
        with pytest.raises(qtt.QTTError, match="negative"):
            state.sample(1)
    for call, message in [
        (lambda: (ones - ones).sample(1, 2), "zero"),
        (lambda: (1j * ones).sample(1), "power=2"),
        (lambda: ones.sample(1, 3), "1 or 2"),
        (lambda: (1j * ones).max(), "complex"),
    ]:
        with pytest.raises(qtt.QTTError, match=message):
            call()


@pytest.mark.parametrize(
    ("sites", "pair"),
    [(2000, [0.4, 0.6]), (200, [1e-3, 2e-3]), (200, [1e3, 2e3]), (12, [1e-200, 2e-200])],
)
def test_entries_may_be_beyond_the_range(sites, pair):
    s = qtt.State([np.reshape(pair, (1, 2, 1))] * sites, qtt.Axis("x", 2**sites))
    assert s.argmax() == (2**sites - 1,) and s.argmin() == (0,)
    for power in (1, 2):
        ones = [int(i).bit_count() for (i,) in s.sample(4000 // sites, power, 0)]
        chance = 1 / (1 + (pair[0] / pair[1]) ** power)
        assert np.mean(ones) / sites == pytest.approx(chance, abs=0.03)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("call", [lambda s: s.sample(3), qtt.State.argmax, qtt.State.min, np.tanh])
def test_cores_that_are_not_finite_are_refused(call, bad):
    s = qtt.State.full(qtt.Axis("x", 2**20), 1.0).clone()
    s.cores[3][0, 1, 0] = bad
    with pytest.raises(qtt.QTTError, match="NaN or inf"):
        call(s)
