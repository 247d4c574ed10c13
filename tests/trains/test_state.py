from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import qttcompile as qtt
from tests.exact import random_cores
from tests.reference import assert_close, noise, random_layout

IMAGE = np.arange(66).reshape(6, 11) % 7


@settings(max_examples=80)
@given(seed=st.integers(0, 2**32))
def test_arithmetic_across_layouts_follows_numpy(seed):
    rng = np.random.default_rng(seed)
    first = random_layout(rng)
    second = random_layout(rng, first.shape)
    a, b = noise(rng, first.shape), noise(rng, first.shape, seed % 2)
    s, t = qtt.State.from_dense(a, first), qtt.State.from_dense(b, second)
    assert_close(2 - (s * t.conj() + 1.5) / 2j - t, 2 - (a * b.conj() + 1.5) / 2j - b)
    assert_close(t.inner(s), np.vdot(b, a), scale=a.size)
    assert_close((t + 1).sum(), (b + 1).sum(), scale=a.size)
    assert_close((s + 1).norm(), np.linalg.norm(a + 1))
    assert s.reorder(second).layout == second
    assert_close(s.reorder(second), a)
    assert_close(qtt.State.stack([s, t]) * s, np.stack([a * a, a * b]))


def test_a_spike_survives_reordering_and_a_smooth_field_stays_small():
    x, y = qtt.Axis("x", 2**30), qtt.Axis("y", 2**30)
    state = qtt.State.full(qtt.Layout.serial(x, y), 1.0)
    state[5, 2**29] = 1 + 1e-9
    moved = state.reorder(qtt.Layout.interleaved(x, y))
    assert moved.at([(5, 2**29), (5, 5)]).tolist() == pytest.approx([1 + 1e-9, 1], abs=1e-15)
    wave = qtt.State.sin(qtt.Layout.fused(x, y), (1e-8, 3e-9)).reorder(qtt.Layout.serial(y, x))
    assert max(wave.ranks) <= 4
    assert float(wave[10**9, 10**8]) == pytest.approx(np.sin(4), abs=1e-12)


def test_a_reordering_that_explodes_is_refused(rng, monkeypatch):
    monkeypatch.setattr(qtt.settings, "rank_limit", 100)
    x, y = qtt.Axis("x", 2**20), qtt.Axis("y", 2**20)
    state = qtt.State(random_cores(rng, 40, 4), qtt.Layout.serial(x, y))
    with pytest.raises(qtt.LimitError, match="Reorder.*max_rank"):
        state.reorder(qtt.Layout.interleaved(x, y))


def test_padding_is_never_seen(rng):
    x = qtt.Axis("x", 11)
    ones = qtt.State([np.ones((1, 2, 1))] * 4, x)
    assert float(ones.sum()) == pytest.approx(11)
    rough = qtt.State.from_dense(rng.standard_normal(11) + 3, x, max_rank=1)
    assert_close(rough.norm(), rough.to_dense().norm())
    assert_close(qtt.run(qtt.Sum("x"), rough), rough.to_dense().sum())
    exact = qtt.State.from_dense(rng.standard_normal(11), x)
    assert qtt.State(exact.cores, x).ranks == exact.ranks


def read_only(array):
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        lambda a: a.astype(np.uint8),
        lambda a: a.astype(np.float16),
        lambda a: a.astype(np.longdouble),
        lambda a: a.astype(">f8"),
        lambda a: np.asfortranarray(a * 1.0),
        lambda a: (a[::-1, ::-1] * 1.0)[::-1, ::-1],
        lambda a: read_only(a * 1.0),
        lambda a: np.ma.masked_array(a),
        lambda a: a.tolist(),
        lambda a: tuple(map(tuple, a.astype(np.float32))),
        lambda a: [[Fraction(int(v)) for v in row] for row in a],
        lambda a: torch.tensor(a),
        lambda a: torch.tensor(a, dtype=torch.bfloat16),
        lambda a: torch.tensor(a.T * 1.0).T,
        lambda a: torch.tensor(a * 1.0).to_sparse(),
    ],
)
def test_input_as_people_have_it(form):
    clean = qtt.State.from_dense(torch.tensor(IMAGE, dtype=torch.float64))
    assert all(map(torch.equal, qtt.State.from_dense(form(IMAGE)).cores, clean.cores))


def test_mapped_and_boolean_input_and_the_callers_data(tmp_path):
    np.save(tmp_path / "a.npy", IMAGE > 2)
    assert_close(qtt.State.from_dense(np.load(tmp_path / "a.npy", mmap_mode="r")), IMAGE > 2)
    for data in (np.ones(2), torch.ones(8)):
        state = qtt.State.from_dense(data, tol=0)
        state.to_dense().zero_()
        state[0] = 3
        assert (data == 1).all()
        data *= 5
        assert state[1] == 1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: qtt.State.from_dense(np.ma.masked_less(IMAGE, 1)), "masked"),
        (lambda: qtt.State.from_dense([[1, 2], [3]]), "ragged"),
        (lambda: qtt.State.from_dense([1, np.nan]), "array holds NaN"),
        (lambda: qtt.State.from_dense(["1", "2"]), "numbers"),
        (lambda: qtt.State.from_dense([]), "empty"),
        (lambda: qtt.State.from_dense([1, 2], tol=-1), "tol.*negative"),
        (lambda: qtt.State.from_dense([1, 2], max_rank=0), "max_rank"),
        (lambda: qtt.State.from_dense([1, 2], qtt.Axis("x", 3)), r"\(3,\).*\(2,\)"),
        (lambda: qtt.State([[[[1], [np.inf]]]], qtt.Axis("x", 2)), r"cores\[0\].*inf"),
        (lambda: qtt.State([np.ones((1, 2, 2)), np.ones((3, 2, 1))], qtt.Axis("x", 4)), "bond"),
        (lambda: qtt.State([np.ones((1, 4, 1))], qtt.Axis("x", 4)), "sites"),
        (lambda: qtt.State.full(qtt.Axis("x", 2**40), 1).to_dense(), "dense_limit"),
        (lambda: qtt.State.from_dense(np.broadcast_to(1.0, 2**40)), "dense_limit"),
        (lambda: qtt.State.from_dense([1, 2]) + qtt.State.from_dense([1]), "sizes"),
        (lambda: qtt.State.from_dense([1, 2]) + np.ones(2), "from_dense"),
        (lambda: qtt.State.from_dense([1, 2]) / 0, "zero"),
        (lambda: qtt.State.from_dense([1, 2]).to(torch.int64), "dtype"),
        (lambda: np.asarray(qtt.State.full(qtt.Axis("x", 2**40), 1)), "dense_limit"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    with pytest.raises(qtt.QTTError, match=message):
        make()


def test_promotion():
    single, double = (qtt.State.from_dense(np.ones(4, t)) for t in (np.float32, np.float64))
    assert (single * 0.1 + np.float64(1)).dtype == torch.float32
    assert (single * 1j).dtype == (double * 1j).to(torch.float32).dtype == torch.complex64
    assert (single + double).dtype == single.inner(double).dtype == torch.float64
    assert_close((single * 1e30 * 1e30) / 1e60, np.ones(4), 1e-6)


def test_batches_of_unequal_ranks(rng):
    arrays = [np.ones(16), rng.standard_normal(16)]
    batch = qtt.State.stack([qtt.State.from_dense(a) for a in arrays])
    assert batch.shape == (2, 16) and batch.ranks == (2, 4, 2)
    assert_close(batch.norm(), np.linalg.norm(arrays, axis=1))
    assert_close(batch.at([3, 5]), np.stack(arrays)[:, [3, 5]])
    for member, array in zip(batch.round().unbind(), arrays):
        assert_close(member, array)
