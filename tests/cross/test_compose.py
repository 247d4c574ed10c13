import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile import Axis, State

UNIT = {"x": (0, 1)}


@pytest.mark.parametrize("size", [100, 2**17, 2**40, 2**70])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128])
def test_f_is_given_no_value_twice(size, dtype):
    given = []

    def f(a):
        given.extend(a.tolist())
        return torch.sqrt(2 + a)

    found = qtt.elementwise(f, State.sin(Axis("x", size), 7.0, domain=UNIT).to(dtype))
    assert len(set(given)) == len(given)
    assert complex(found[size // 2]) == pytest.approx(np.sqrt(2 + np.sin(3.5)), rel=1e-4)


def test_no_point_is_read_twice_although_its_inputs_round_differently():
    given = []

    def f(i):
        whole = i[(i - i.round()).abs() < 1e-3].round().long()
        given.extend(whole[whole % 10 > 0].tolist())  # the search for features takes round values
        return torch.sin(1e-16 * i * i)

    qtt.elementwise(f, State.polynomial(Axis("x", 10**9 + 1), [0, 1]))
    assert len(set(given)) == len(given) > 1000


def test_an_array_that_is_read_whole_is_not_read_again():
    counts, wave = [], State.sin(Axis("x", 2**10), 7.0, domain=UNIT)
    qtt.elementwise(lambda a: counts.append(len(a)) or a.exp(), wave)
    plain, counts = sum(counts), []
    qtt.elementwise(lambda a: counts.append(len(a)) or a.exp(), wave, pivots=range(2**10))
    assert sum(counts) == plain


def test_a_steep_function_is_not_taken_for_one_that_looks_at_other_points():
    step = State([[[[0.0], [1.0]]], [[[1.0], [1.0]]]], Axis("x", 4))
    found = qtt.elementwise(lambda a: torch.sin(1e17 * a), step)
    assert float(found[0]) == pytest.approx(0, abs=1)


def test_split_steps_stay_at_the_rank_of_the_packet():
    """The packet's rounding, times the phase, is below tol and has no low rank."""
    x, dt, steps = Axis("x", 2**30), 0.01, 3
    k, fourier = 2 * np.pi * State.fftfreq(x, 32 / x.size), qtt.Fourier("x")
    packet = State.from_function(lambda x: torch.exp(-((x - 2) ** 2) / 2), x, {"x": (-16, 16)})
    for _ in range(steps):
        spectrum = fourier(packet.round(1e-8))
        moved = qtt.elementwise(
            lambda a, k: a * torch.exp(-0.5j * dt * k**2), spectrum, k, tol=1e-8
        )
        packet = fourier.inverse()(moved)
        assert max(moved.ranks) <= 12
    points, spread = np.arange(0, x.size, 2**20 + 1), 1 + 1j * dt * steps
    wanted = np.exp(-((points * 32 / x.size - 18) ** 2) / 2 / spread) / np.sqrt(spread)
    assert np.linalg.norm(packet.at(points).numpy() - wanted) <= 4e-8 * np.linalg.norm(wanted)


@pytest.mark.parametrize("level", [0.3, 0.55])
def test_jumps_are_placed_on_a_very_long_axis(level):
    wave = State.cos(Axis("x", 2**200), 2 * np.pi, domain={"x": (0, 1)})
    found = qtt.elementwise(torch.sign, wave - level, tol=1e-6)
    assert float(found.mean()) == pytest.approx(-2 * np.arcsin(level) / np.pi, abs=1e-6)
