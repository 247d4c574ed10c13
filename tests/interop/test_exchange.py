import shutil
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import quimb.tensor as qtn
import seemps.operators
import seemps.state
import torch

import qttcompile as qtt
from qttcompile import interop

TRAINS = Path(__file__).parents[1] / "data" / "trainsum" / "trains.h5"
X, Y, P = qtt.Axis("x", 8), qtt.Axis("y", 6), qtt.Axis("p", 11)
DENSE = {
    "quimb": lambda train: np.asarray(train.to_dense()),
    "seemps": lambda train: (train.to_vector if hasattr(train, "to_vector") else train.to_matrix)(),
    "torchtt": lambda train: train.full().numpy(force=True),
}
ARRAYS = {
    "quimb": lambda train: train.arrays,
    "seemps": list,
    "torchtt": lambda train: train.cores,
}


@pytest.fixture(params=list(DENSE))
def peer(request):
    name = request.param
    if name == "torchtt":
        pytest.importorskip("torchtt")
    return SimpleNamespace(
        to=getattr(interop, f"to_{name}"),
        back=getattr(interop, f"from_{name}"),
        dense=DENSE[name],
        arrays=ARRAYS[name],
        name=name,
    )


def same(found, expected, tol=1e-12):
    found = found.numpy(force=True) if isinstance(found, torch.Tensor) else found
    assert np.size(found) == np.size(expected)
    assert np.linalg.norm(np.ravel(found) - np.ravel(expected)) <= tol * np.linalg.norm(expected)


def test_a_swap_is_carried_out(peer):
    state = qtt.run(qtt.Swap(X[0], X[2]), qtt.State.from_dense(np.arange(8)))
    train, expected = peer.to(state), [0, 4, 2, 6, 1, 5, 3, 7]
    same(peer.dense(train), expected)
    same(peer.back(train).to_dense(), expected)
    back = peer.back(train, state.layout)
    assert back.layout == state.layout
    same(back.to_dense(), expected)


def test_a_spectrum_is_in_order(peer, rng):
    array = rng.normal(size=24)
    spectrum = qtt.run(qtt.Fourier("x"), qtt.State.from_dense(array))
    same(peer.dense(peer.to(spectrum)), np.fft.fft(array, norm="ortho"), 1e-9)


@pytest.mark.parametrize("dtype", ["f4", "f8", "c8", "c16"])
@pytest.mark.parametrize("size", [1, 2, 6, 24])
def test_states(peer, rng, dtype, size):
    array = (rng.normal(size=size) * (2 + 1j if dtype[0] == "c" else 3)).astype(dtype)
    state = qtt.State.from_dense(array)
    train, tol = peer.to(state), 100 * np.finfo(dtype).eps
    same(peer.dense(train), array, tol)
    back = peer.back(train)
    same(back.to_dense(), array, tol)
    assert back.layout == state.layout
    assert back.dtype == state.dtype


def test_axes_interleave_as_they_did(peer, rng):
    array = rng.normal(size=(8, 6))
    layout = qtt.Layout([X, Y], [[X[2]], [Y[1], X[0]], [X[1]], [Y[0]]])
    train = peer.to(qtt.State.from_dense(array, layout))
    same(peer.dense(train), array.reshape(2, 2, 2, 3, 2).transpose(0, 3, 1, 2, 4))
    same(peer.back(train, layout).to_dense(), array)


def scrambled(axes, rng):
    digits = [digit for axis in axes for digit in axis]
    groups = np.array_split(rng.permutation(len(digits)), rng.integers(1, len(digits) + 1))
    return qtt.Layout(axes, [[digits[k] for k in group] for group in groups])


def padded(array, axes):
    return np.pad(array, [(0, np.prod(axis.bases) - axis.size) for axis in axes])


@pytest.mark.parametrize("seed", range(8))
def test_any_order_of_digits_with_padding(peer, seed):
    rng, odd = np.random.default_rng(seed), qtt.Axis("q", 10, bases=(3, 1, 2, 2))
    out, into = scrambled([odd], rng), scrambled([P], rng)
    array, matrix = rng.normal(size=10), rng.normal(size=(10, 11)) + 1j
    train = peer.to(qtt.State.from_dense(array, out))
    same(peer.dense(train), padded(array, [odd]))
    same(peer.back(train, out).to_dense(), array)
    train = peer.to(qtt.MPO.from_dense(matrix, out, into))
    same(peer.dense(train), padded(matrix, [odd, P]))
    same(peer.back(train).to_dense(), padded(matrix, [odd, P]))
    back = peer.back(train, (out, into))
    assert (back.out_layout, back.in_layout) == (out, into)
    same(back.to_dense(), matrix)


def test_padding_is_zero_both_ways(peer):
    ones = qtt.MPO([np.ones((1, 2, 2, 1))] * 4, P, P)
    same(peer.dense(peer.to(ones)), padded(np.ones((11, 11)), [P, P]))
    cropped = peer.back(peer.to(qtt.State.from_dense(np.arange(16))), P)
    same(peer.dense(peer.to(cropped)), padded(np.arange(11), [P]))


@pytest.mark.parametrize(
    ("gate", "size", "matrix"),
    [
        (qtt.Shift("x", 1), 2, np.eye(2)[::-1]),
        (qtt.Shift("x", 3), 8, np.roll(np.eye(8), 3, axis=0)),
        (qtt.Slice(x=slice(1, None, 4)), 16, np.eye(16)[1::4]),
        (qtt.Sum("x"), 8, np.ones((1, 8))),
        (qtt.Fourier("x"), 16, np.fft.fft(np.eye(16), norm="ortho")),
    ],
)
def test_compiled_operators(peer, gate, size, matrix):
    mpo = qtt.compile(gate, qtt.Axis("x", size)).to_mpo()
    train = peer.to(mpo)
    same(peer.dense(train), matrix, 1e-10)
    same(peer.back(train, (mpo.out_layout, mpo.in_layout)).to_dense(), matrix, 1e-10)


def test_the_peer_applies_our_operator(peer, rng):
    array, matrix = rng.normal(size=8).astype("f4"), rng.normal(size=(8, 8)).astype("f4")
    operator, state = peer.to(qtt.MPO.from_dense(matrix, X)), peer.to(qtt.State.from_dense(array))
    result = operator.apply(state) if peer.name == "quimb" else operator @ state
    same(peer.back(result, X).to_dense(), matrix @ array, 1e-5)


def test_long_trains(peer):
    x = qtt.Axis("x", 2**70)
    backwards = qtt.Layout([x], [[digit] for digit in x][::-1])
    train = peer.to(qtt.State.delta(backwards, (5,)))
    assert peer.back(train).at([(5,), (2**69 + 2**67,)]).tolist() == [1, 0]
    identity = [np.eye(2).reshape(1, 2, 2, 1)] * 70
    assert set(peer.back(peer.to(qtt.MPO(identity, backwards, backwards))).ranks) == {1}
    with pytest.raises(qtt.LimitError, match="Relabel"):
        peer.to(qtt.MPO(identity, backwards, x))


def test_nothing_is_shared(peer):
    core = torch.ones(1, 2, 1, dtype=torch.complex128).conj()
    for state in (qtt.State([core] * 3, X), qtt.State([core.real] * 3, X)):
        train = peer.to(state)
        back = peer.back(train)
        peer.arrays(train)[0][...] = 5
        same(peer.dense(train), np.full(8, 5))
        same(state.to_dense(), np.ones(8))
        same(back.to_dense(), np.ones(8))


def test_gradients(peer):
    core = torch.ones(1, 2, 1, dtype=torch.float64, requires_grad=True)
    back = peer.back(peer.to(qtt.State([core] * 3, X)))
    same(back.to_dense(), np.ones(8))
    assert back.sum().requires_grad == (peer.name == "torchtt")
    if peer.name == "torchtt":
        same(torch.autograd.grad(back.sum(), core)[0], [12, 12])


def test_refusals(peer):
    state = qtt.State.full(X, 1.0)
    broken = peer.to(state)
    peer.arrays(broken)[1][...] = np.nan
    for call, cause in [
        (lambda: peer.to(qtt.State.stack([state, state])), "unbind"),
        (lambda: peer.to(qtt.compile(qtt.Flip("x"), X)), "to_mpo"),
        (lambda: peer.back(state), "expected a"),
        (lambda: peer.back(peer.to(state), Y), "sizes"),
        (lambda: peer.back(peer.to(state), (X, X)), "Layout"),
        (lambda: peer.back(peer.to(qtt.MPO.full(X, Y, 1.0)), X), "out_layout, in_layout"),
        (lambda: peer.back(broken), "NaN"),
    ]:
        with pytest.raises(qtt.QTTError, match=cause):
            call()


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("sites", [2, 3, 5])
@pytest.mark.parametrize("bond", [1, 3])
def test_quimb_rings_exponents_and_axis_orders(rng, cyclic, sites, bond):
    for make in (qtn.MPS_rand_state, qtn.MPO_rand):
        train = make(sites, bond, cyclic=cyclic, dtype="complex128", normalize=False, seed=1)
        expected = np.asarray(train.to_dense())
        for tensor in train:
            tensor.transpose_(*rng.permutation(tensor.inds).tolist())
        train.exponent = -2.5
        same(interop.from_quimb(train).to_dense(), expected * 10**-2.5)


def test_quimb_ring_of_one_site(rng):
    array = rng.normal(size=(3, 3, 2))
    same(interop.from_quimb(qtn.MatrixProductState([array])).to_dense(), np.trace(array))


def test_quimb_exponent_beyond_any_one_core():
    train = interop.to_quimb(qtt.State([np.full((1, 2, 1), 1e-10, "f4")] * 10, qtt.Axis("x", 1024)))
    assert not train.cyclic
    train.exponent = 100.0
    same(interop.from_quimb(train).to_dense(), np.ones(1024), 1e-5)


def test_quimb_networks_that_are_no_chain():
    train, gate = qtn.MPS_rand_state(4, 2, seed=0), np.eye(4)
    sparse = qtn.MatrixProductOperator([np.ones((1, 2, 2))] * 2, sites=[0, 3], L=4)
    extra = train.copy()
    extra[0].new_bond(extra[2], size=2)
    for network in (
        train.gate(gate, (0, 1)),
        train.gate(gate, (0, 1), contract=True),
        sparse,
        extra,
    ):
        with pytest.raises(qtt.QTTError, match="site"):
            interop.from_quimb(network)


def test_seemps_types(rng):
    array = 5 * rng.normal(size=8)
    train = seemps.state.MPS.from_vector(array, [2, 2, 2], normalize=False)
    same(interop.from_seemps(seemps.state.CanonicalMPS(train, center=1)).to_dense(), array)
    mpo = interop.to_seemps(qtt.MPO.full(X, X, 1.0))
    for lazy in (train + train, mpo + mpo, seemps.operators.MPOList([mpo, mpo])):
        with pytest.raises(qtt.QTTError, match="join"):
            interop.from_seemps(lazy)
    same(interop.from_seemps((train + train).join()).to_dense(), 2 * array)


@pytest.mark.parametrize("scale", [1e-3, 1, 30])
@pytest.mark.parametrize("cut", [seemps.state.CanonicalMPS, seemps.state.simplify])
def test_a_state_that_seemps_has_truncated_keeps_its_error(rng, cut, scale):
    array = scale * (1 + 0.01 * rng.normal(size=256)) / 16
    strategy = seemps.state.DEFAULT_STRATEGY.replace(max_bond_dimension=2, normalize=False)
    train = cut(seemps.state.MPS.from_vector(array, [2] * 8, normalize=False), strategy=strategy)
    state = interop.from_seemps(train)
    true = np.linalg.norm(state.to_dense().numpy() - array) / np.linalg.norm(array)
    assert 0.99 * true <= state.error <= 3 * true * max(scale, 1 / scale)


@pytest.mark.parametrize("name", ["long", "single", "scrambled"])
def test_trainsum(name):
    with h5py.File(TRAINS) as file:
        state, expected = interop.read_trainsum(file[name]), file[name]["dense"][()]
    np.testing.assert_array_equal(state.to_dense().numpy(), expected, strict=True)


def test_trainsum_refusals(tmp_path):
    with h5py.File(shutil.copy(TRAINS, tmp_path), "r+") as file:
        del file["long/data10"], file["single/data0"], file["scrambled/shape/core0/digit1"]
        file["single/data0"] = np.ones((1, 5, 2, 3, 2, 2, 1))
        for group, cause in [
            (file, "this one has.*scrambled"),
            (file["long"], "10 cores for 11 sites"),
            (file["single"], "does not fit its digits"),
            (file["scrambled"], "every digit"),
            (TRAINS, "h5py.File"),
        ]:
            with pytest.raises(qtt.QTTError, match=cause):
                interop.read_trainsum(group)
    with pytest.raises(qtt.QTTError, match="open"):
        interop.read_trainsum(file)


@pytest.mark.parametrize("name", interop.__all__)
def test_a_missing_library_names_its_extra(monkeypatch, name):
    for module in ("quimb.tensor", "seemps.state", "torchtt", "h5py"):
        monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"qttcompile\[{name.split('_')[1]}\]") as caught:
        getattr(interop, name)(qtt.State.full(X, 1.0))
    assert isinstance(caught.value, qtt.QTTError)


def test_importing_loads_no_peer():
    code = "import sys, qttcompile; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "qttcompile.interop" in loaded.split()
    assert not {"quimb", "seemps", "torchtt", "h5py"} & set(loaded.split())
