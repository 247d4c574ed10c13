import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import qttcompile as qtt
from tests.reference import assert_close, noise, pick, random_key, random_layout

SIZES = [2**40, 10**12 + 39, 3**25, 2**100]
SLICES = [slice(3, None), slice(5, -7, 3), slice(-9, 4, -5)]


def random_keys(rng, shape):
    keys = [random_key(rng, size) for size in shape]
    cut = rng.integers(len(keys) + 1)
    return pick(rng, (tuple(keys), tuple(keys[:cut]), (..., *keys[cut:])))


@settings(max_examples=120)
@given(seed=st.integers(0, 2**32), batched=st.booleans())
def test_reading_and_writing_follow_numpy(seed, batched):
    rng = np.random.default_rng(seed)
    layout = random_layout(rng)
    a = noise(rng, (3,) * batched + layout.shape, seed % 3 == 0)
    state, key = qtt.State.from_dense(a, layout), random_keys(rng, a.shape)
    assert_close(state[key], a[key], scale=np.linalg.norm(a))
    shape = a[key].shape
    value = noise(rng, pick(rng, ((), shape, shape[1:], (*shape[:-1], 1))))
    as_state = np.ndim(value) and not batched and seed % 2
    names = [qtt.Axis(f"v{k}", size) for k, size in enumerate(np.shape(value))]
    state[key] = qtt.State.from_dense(value, qtt.Layout.fused(*names)) if as_state else value
    a[key] = np.reshape(value, np.shape(value) if shape else ())
    assert_close(state, a)
    assert float(state.norm().square().sum()) == pytest.approx(np.linalg.norm(a) ** 2)


def marked(size):
    """Ones, but for a few points whose values are known."""
    marks = {k: 2.0 + n for n, k in enumerate([3, 5, 8, 14, size // 3, size - 14, size - 9])}
    state = qtt.State.full(qtt.Axis("x", size), 1.0)
    for k, value in marks.items():
        state[k] = value
    return state, marks


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("key", SLICES, ids=str)
def test_vast_slices_read_and_assign(size, key):
    (state, marks), chosen = marked(size), range(size)[key]
    probes = sorted({k + d for k in [*marks, 3, size - 3] for d in range(-2, 3)})
    inside = [k for k in probes if k in chosen]
    part = state[key]
    assert part.shape == (chosen.index(chosen[-1]) + 1,)
    assert_close(
        part.at([chosen.index(k) for k in inside]), [marks.get(k, 1) for k in inside], 1e-14
    )
    state[key] = part * -2
    expected = [marks.get(k, 1) * (-2 if k in chosen else 1) for k in probes]
    assert_close(state.at(probes), expected, 1e-13)
    state[key] = 0.5
    assert_close(state.at(probes), [0.5 if k in chosen else marks.get(k, 1) for k in probes], 1e-13)
    rank = qtt.compile(qtt.Slice(x=key), state.layout).report.max_rank
    assert rank <= 2 * abs(key.step or 1) + 2


def test_one_point_in_2_to_the_100():
    ones = qtt.State.full(qtt.Axis("x", 2**100), 1.0)
    state = ones[:]
    state[5] = 7
    assert (state[5], state[4], ones[5]) == (7, 1, 1)
    assert (state * state + state)[2:9][3] == 56


@pytest.mark.parametrize("step", [2**20, 10**6, 1009, 10**9 + 7, -(10**10)])
def test_large_steps(step):
    size, w = 2**40 if step != 1009 else 2**24, 1e-6
    part, chosen = qtt.State.cos(qtt.Axis("x", size), w)[5::step], range(size)[5::step]
    points = [0, len(chosen) // 2, len(chosen) - 1]
    assert part.shape == (len(chosen),)
    assert_close(part.at(points), np.cos([w * chosen[k] for k in points]), 1e-9)


@pytest.mark.parametrize("value", ["number", "state"])
def test_repeated_assignment_does_not_grow_the_rank(rng, value):
    x, key, ranks = qtt.Axis("x", 2**16), slice(5, -7, 3), []
    state = qtt.State.sin(x, 1e-3)
    pattern = qtt.State.cos(x, 0.1)[key] if value == "state" else 1
    for _ in range(1000 if value == "number" else 100):
        state[key] = pattern * rng.standard_normal()
        ranks.append(max(state.ranks))
    assert max(ranks) <= ranks[0]


def test_the_value_is_copied_and_may_be_complex():
    state, value = qtt.State.from_dense(np.zeros(8, np.float32)), torch.tensor([1j, 2])
    state[:2] = value
    value *= 0
    assert state.dtype == torch.complex64
    assert_close(state, [1j, 2, 0, 0, 0, 0, 0, 0], 1e-6)


def test_an_empty_slice_cannot_be_read_and_is_left_alone():
    state = qtt.State.from_dense(range(8))
    state[5:2] = 9
    assert_close(state, range(8))
    with pytest.raises(ValueError, match="empty"):
        state[5:2]


@pytest.mark.parametrize(
    ("key", "error", "message"),
    [
        (8, IndexError, "out of bounds"),
        (-9, IndexError, "out of bounds"),
        ((0, 0), IndexError, "too many"),
        ((..., ...), IndexError, "single ellipsis"),
        (1.0, IndexError, "only integers"),
        (slice(0.5, 2), TypeError, "slice indices"),
        (slice(0, 2, 0), ValueError, "zero"),
        ([1.5, 2], IndexError, r"\.at"),
        (np.arange(8) > 2, IndexError, r"\.at"),
        (True, IndexError, "Boolean"),
        (None, IndexError, "new axis"),
    ],
)
def test_bad_indices(key, error, message):
    state = qtt.State.from_dense(range(8))
    for action in (lambda: state[key], lambda: state.__setitem__(key, 1)):
        with pytest.raises(error, match=message) as caught:
            action()
        assert isinstance(caught.value, qtt.QTTError)
    assert_close(state, range(8))


def test_points_in_many_forms():
    a = np.arange(33.0).reshape(3, 11)
    state, points = qtt.State.from_dense(a), [(2, 10), (-1, 0), (np.int8(1), np.uint64(4))]
    plain = np.array([[2, 10], [-1, 0], [1, 4]])
    for given_as in (points, plain, torch.tensor(plain), plain.astype(np.int8), iter(points)):
        assert_close(state.at(given_as), [32, 22, 15])
    assert state.at([]).shape == (0,)
    for wrong in ([(0, 11)], np.array([[3, 0]]), [(0,)], [(0.5, 1)], torch.ones(2, 2), 3):
        with pytest.raises(IndexError):
            state.at(wrong)


def test_slicing_leaves_no_haze_around_a_few_points(rng):
    x, points = qtt.Axis("x", 2**110), [int.from_bytes(rng.bytes(13)) * 3 + 5 for _ in range(9)]
    values = rng.standard_normal(9)
    state = sum(qtt.State.delta(x, (k,)) * v for k, v in zip(points, values)) + 2.0**-110
    part = state[1:][4::3]
    assert float(part.sum()) == pytest.approx(values.sum() + 1 / 3, abs=1e-12)
    assert float(part.norm()) == pytest.approx(np.linalg.norm(values), rel=1e-12)


def test_repeated_slicing_of_smooth_data_keeps_its_rank_and_its_tail():
    x = qtt.Axis("x", 2**30)
    wave, decay = qtt.State.sin(x, 1e-7) + qtt.State.cos(x, 0.3), qtt.State.exp(x, -1.0) * 3
    decay = decay + qtt.State.exp(x, -0.5) + qtt.State.exp(x, -0.7)
    for _ in range(20):
        wave, decay = wave[7:], decay[7:]
    assert max(wave.ranks) <= 24  # past which dependence is eliminated
    assert float(wave[10**6]) == pytest.approx(np.sin(0.100014) + np.cos(0.3 * 1000140), abs=1e-9)
    assert float(decay[860]) == pytest.approx(np.exp(-500), rel=1e-11, abs=0)
