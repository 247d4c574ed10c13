import copy
import hashlib
import json
import os
import random
import stat
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import safetensors.torch
import torch

import qttcompile as qtt

V1 = Path(__file__).parents[1] / "data" / "v1"
NAMES = ["state", "batch", "huge", "mpo", "fourier", "steps", "trainable", "adjoint"]
DTYPES = [torch.float32, torch.float64, torch.complex64, torch.complex128]
X, Y = qtt.Axis("x", 8), qtt.Axis("y", 6)
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "saved.safetensors"


def again(obj, path):
    qtt.save(obj, path)
    return qtt.load(path)


def v1(name):
    return V1 / f"{name}.safetensors"


def bits(obj):
    tensors = obj.state_dict().values() if isinstance(obj, qtt.Program) else obj.cores
    return [(t.dtype, t.shape, t.numpy(force=True).tobytes()) for t in tensors]


def split(data):
    end = 8 + int.from_bytes(data[:8], "little")
    return json.loads(data[8:end]), data[end:]


def joined(header, body):
    text = json.dumps(header).encode()
    return len(text).to_bytes(8, "little") + text + body


def record_of(name):
    return json.loads(split(v1(name).read_bytes())[0]["__metadata__"]["content"])


def resealed(name, record):
    """A fixture with another record and a checksum to match, as a faulty writer would make it."""
    header, body = split(v1(name).read_bytes())
    content = json.dumps(record)
    digest = hashlib.sha256(content.encode()).hexdigest()
    header["__metadata__"].update(content=content, content_sha256=digest)
    return joined(header, body)


def mutated(data, draw):
    """JSON data with one value replaced, dropped or repeated."""
    data = inner = copy.deepcopy(data)
    while True:
        key = draw.choice(list(inner) if isinstance(inner, dict) else range(len(inner)))
        if not (inner[key] and isinstance(inner[key], dict | list)) or draw.random() < 0.1:
            break
        inner = inner[key]
    odd = [None, True, False, -1, 0, 1, 2, 3, 2**40, 10**400, 0.5, "", "constant_1", [], {}, [[0]]]
    action = draw.random()
    if action < 0.15:
        del inner[key]
    elif action < 0.3 and isinstance(inner, list):
        inner.append(inner[key])
    else:
        inner[key] = draw.choice(odd)
    return data


def test_version_1_trains():
    state, batch, huge, mpo = (qtt.load(v1(name)) for name in NAMES[:4])
    chirp = np.exp(0.1j * np.arange(66) ** 2).reshape(11, 6)
    np.testing.assert_allclose(state.to_dense(), chirp, atol=1e-12)
    assert [axis.name for axis in state.layout.axes] == ["t", "ω"]
    np.testing.assert_allclose(batch.to_dense(), np.sqrt(np.arange(48)).reshape(3, 16), atol=1e-4)
    assert batch.dtype == torch.float32
    assert huge.at([(2**69 + 1,), (1,)]).tolist() == [1, 0]
    matrix = np.cos(np.arange(64) ** 2).reshape(4, 16)
    np.testing.assert_allclose(mpo.to_dense(), matrix, atol=1e-12)


def test_version_1_programs(rng):
    a, b = rng.normal(size=16), rng.normal(size=(16, 4))
    assigned = b.copy()
    assigned[2:9:3] = 7
    shifts = [np.roll(np.eye(16), by, axis=0) for by in (-1, 0, 1)]
    matrix = np.diag(2.0 ** np.arange(16)) @ np.tensordot([0.25, 0.5, -1], shifts, 1)
    cases = {
        "fourier": (a, np.fft.fft(a, norm="ortho")),
        "steps": (b, np.roll(assigned, 3, axis=0)),
        "trainable": (a, matrix @ a),
        "adjoint": (a, matrix.T @ a),
    }
    for name, (given, expected) in cases.items():
        program = qtt.load(v1(name))
        for result in (program(given), program(qtt.State.from_dense(given)).to_dense()):
            np.testing.assert_allclose(result.detach(), expected, atol=1e-9 * abs(expected).max())
    kinds = {step["kind"] for name in cases for step in record_of(name)["plan"]["steps"]}
    assert kinds == {"operator", "trainable", "reorder", "constant", "sum"}
    assert len(list(qtt.load(v1("trainable")).parameters())) == 5


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("batch", [(), (3,)])
def test_every_dtype_and_view_keeps_its_bits(path, dtype, batch):
    base = torch.randn(*batch, 2, 2, 2, dtype=dtype, generator=torch.Generator().manual_seed(0))
    base[..., 0, 0, 0], base[..., 1, 1, 1] = -0.0, torch.finfo(dtype).tiny / 4
    negated = base.to(dtype.to_complex()).conj().imag.to(dtype)
    views = [base, base, base.mT, base.conj(), negated, base[..., :1].expand(base.shape)]
    state = qtt.State([base[..., :1, :, :], *views, base[..., 1:]], qtt.Axis("x", 2**8))
    loaded = again(state, path)
    assert bits(loaded) == bits(state)
    assert (loaded.layout, loaded.shape) == (state.layout, state.shape)
    assert loaded.cores[1] is loaded.cores[2]


@pytest.mark.parametrize("name", ["ω", "時間 🙂", 'a"b\\c\n', "\0", "\udc80", "__metadata__"])
def test_any_axis_name_and_size(path, name):
    state = qtt.State.delta(qtt.Axis(name, 2**70 + 3), (2**70 + 1,))
    loaded = again(state, str(path))
    assert loaded.layout == state.layout
    assert loaded.at([(2**70 + 1,), (1,)]).tolist() == [1, 0]


def test_scalars_and_relabelled_digits(path):
    assert again(qtt.State.from_dense(2.5), path).to_dense().item() == 2.5
    swapped = qtt.run(qtt.Swap(X[0], X[2]), qtt.State.from_dense(np.arange(8)))
    np.testing.assert_allclose(
        again(swapped, path).to_dense(), [0, 4, 2, 6, 1, 5, 3, 7], atol=1e-13
    )


def test_trains_keep_their_error(path, rng):
    batch = qtt.State.from_dense(rng.normal(size=(3, 8)), X, tol=0, max_rank=1)
    mpo = qtt.MPO.from_dense(rng.normal(size=(6, 8)), Y, X, tol=0, max_rank=1)
    for train in (batch, mpo):
        loaded = again(train, path)
        assert loaded.error == train.error > 0
        assert bits(loaded) == bits(train)
    assert (loaded.out_layout, loaded.in_layout) == (mpo.out_layout, mpo.in_layout)


@pytest.mark.parametrize(
    "gate",
    [
        qtt.Circuit(),
        qtt.Fourier(("x", "y")),
        qtt.Wavelet("x", "db2", levels=3, order="blocks"),
        qtt.Sum(("x", "y")),
        qtt.Pad("y", 2, 3, mode="reflect"),
        qtt.Slice(x=slice(1, None, 3), y=2),
        qtt.Assign(2j, x=slice(1, 5)),
        qtt.Shift("x", 1) ** 5 - 2 * qtt.Flip("y"),
        qtt.Convolve("y", torch.nn.Parameter(torch.tensor([1.0, 2.0, 3.0])), stride=2),
        qtt.Wavelet("x", torch.nn.Parameter(torch.tensor([0.5, 0.8, 0.2, -0.1])), levels=2),
        qtt.Matrix([X[0]], torch.nn.Parameter(torch.tensor([[1j, 2], [3, 4]]))),
    ],
    ids=lambda gate: type(gate).__name__,
)
@pytest.mark.parametrize("optimize", [True, False])
def test_programs_come_back_the_same(path, rng, gate, optimize):
    program = qtt.compile(gate, qtt.Layout.interleaved(X, Y), optimize=optimize)
    loaded, array = again(program, path), rng.normal(size=(8, 6))
    assert bits(loaded) == bits(program)
    assert torch.equal(loaded(array), program(array))
    assert (loaded.report, loaded.out_layout) == (program.report, program.out_layout)
    assert sorted(loaded.graph.edges()) == sorted(program.graph.edges())


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float32])
def test_programs_in_low_precision(path, dtype):
    program = qtt.compile(qtt.Convolve("x", [0.1, 0.7]), X).to(dtype)
    ours, theirs = program.state_dict(), again(program, path).state_dict()
    assert all(theirs[k].dtype == t.dtype and torch.equal(theirs[k], t) for k, t in ours.items())


def test_parameters_stay_parameters(path):
    free = torch.nn.Parameter(torch.tensor([1.0, 2.0], dtype=torch.float64))
    frozen = torch.nn.Parameter(torch.tensor([3.0, 4.0], dtype=torch.float64), requires_grad=False)
    qtt.save(qtt.compile(qtt.Convolve("x", frozen) @ qtt.Convolve("x", free), X), path)
    with torch.inference_mode():
        program = qtt.load(path)
    first, second = program.parameters()
    assert (first.requires_grad, second.requires_grad) == (True, False)
    program(np.ones(8)).sum().backward()
    np.testing.assert_allclose(first.grad, [8 * (3 + 4)] * 2)
    cores = [torch.nn.Parameter(torch.ones(1, 2, 1)), torch.ones(1, 2, 1, requires_grad=True) * 2]
    loaded = again(qtt.State([*cores, torch.ones(1, 2, 1)], X), path).cores
    assert [type(core) for core in loaded] == [torch.nn.Parameter, torch.Tensor, torch.Tensor]
    assert [core.requires_grad for core in loaded] == [True, True, False]


def test_device():
    assert qtt.load(v1("state"), device="meta").device.type == "meta"
    program = qtt.load(v1("trainable"), device="meta")
    assert all(tensor.is_meta for tensor in program.state_dict().values())
    with torch.device("meta"):
        assert bits(qtt.load(v1("state"))) == bits(qtt.load(v1("state"), "cpu"))
        assert all(buffer.is_cpu for buffer in qtt.load(v1("trainable")).buffers())
    for device in ("abacus", "cuda:99", torch.float32):
        with pytest.raises(qtt.QTTError, match="device"):
            qtt.load(v1("state"), device)


def test_other_readers_see_the_cores(path):
    state = qtt.load(v1("state"))
    qtt.save(state, path)
    arrays = safetensors.numpy.load_file(path)
    np.testing.assert_array_equal(arrays["core_1"] @ [1, 1j], state.cores[1])


@pytest.mark.parametrize("name", NAMES)
def test_equal_objects_give_equal_files(path, name):
    loaded = again(qtt.load(v1(name)), path)
    first = path.read_bytes()
    qtt.save(loaded, path)
    assert path.read_bytes() == first


def test_loaded_tensors_are_free_of_the_file(path):
    state = qtt.load(v1("state"))
    loaded = again(state, path)
    with open(path, "r+b") as file:
        file.write(bytes(path.stat().st_size))
    assert bits(loaded) == bits(state)


def test_save_refuses_what_could_not_be_loaded(path):
    state, program = qtt.load(v1("state")), qtt.load(v1("trainable"))
    state.cores[1][0, 0, 0] = torch.nan
    next(program.parameters()).data[0] = torch.inf
    cases = [
        (state, "NaN"),
        (program, "NaN or inf"),
        (qtt.load(v1("mpo"), "meta"), "meta"),
        (qtt.Flip("x"), "Compile"),
    ]
    for obj, cause in cases:
        with pytest.raises(qtt.QTTError, match=cause):
            qtt.save(obj, path)
    for name in (3, "", f"{path}/", "a\0b", path.parent):
        with pytest.raises(qtt.QTTError, match="file|path"):
            qtt.save(qtt.State.full(X, 1), name)
    assert not list(path.parent.iterdir())


def test_limits(path, monkeypatch):
    state = qtt.load(v1("state"))
    with monkeypatch.context() as patch:
        patch.setattr(qtt.storage.container, "_HEADER_LIMIT", 100)
        with pytest.raises(qtt.LimitError, match="header"):
            qtt.save(state, path)
    monkeypatch.setattr(qtt.settings, "memory_limit", 100)
    for call in (lambda: qtt.save(state, path), lambda: qtt.load(v1("state"))):
        with pytest.raises(qtt.LimitError, match="memory_limit"):
            call()


@pytest.mark.parametrize("call", ["fsync", "replace"])
@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(path, monkeypatch, call, error):
    def fail(*args):
        raise error

    path.write_bytes(b"old")
    monkeypatch.setattr(os, call, fail)
    with pytest.raises(type(error)):
        qtt.save(qtt.State.full(X, 1), path)
    assert path.read_bytes() == b"old"
    assert list(path.parent.iterdir()) == [path]


@posix
def test_permissions_links_and_pipes(path, tmp_path):
    old = os.umask(0o027)
    try:
        qtt.save(qtt.State.full(X, 1), path)
        assert stat.S_IMODE(path.stat().st_mode) == 0o640
        path.chmod(0o664)
        (tmp_path / "link").symlink_to(path.name)
        qtt.save(qtt.State.full(X, 2), tmp_path / "link")
    finally:
        os.umask(old)
    assert (tmp_path / "link").is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o664
    assert qtt.load(path).sum() == 16
    os.mkfifo(tmp_path / "pipe")
    for call in (qtt.load, lambda name: qtt.save(qtt.State.full(X, 1), name)):
        with pytest.raises(qtt.QTTError, match="pipe or device"):
            call(tmp_path / "pipe")


def test_missing_files(path):
    for call in (qtt.load, lambda name: qtt.save(qtt.State.full(X, 1), name)):
        with pytest.raises(FileNotFoundError) as caught:
            call(path / "absent")
        assert caught.value.filename == str(path / "absent")


def test_errors_name_the_cause(path):
    data = v1("state").read_bytes()
    header, body = split(data)
    newer = {**header, "__metadata__": {"format": "qttcompile", "version": "2"}}
    vast = {**header, "core_0": {"dtype": "F64", "shape": [2**50], "data_offsets": [0, 2**53]}}
    torch.save(torch.ones(1), path)
    cases = [
        (path.read_bytes(), "torch.save"),
        (b"", "empty"),
        (b"1,2,3\n4,5,6\n", "not written by qtt.save"),
        (safetensors.torch.save({"a": torch.ones(1)}), "without qttcompile's metadata"),
        (data[:100], "cut off"),
        (data[:-1], "cut off"),
        (data + b"\0", "damaged"),
        (data[:-1] + bytes([data[-1] ^ 1]), "tensors do not match their checksum"),
        (data.replace(b"0xb", b"0xc"), "header does not match its checksum"),
        (joined(newer, body), "version 2.*Upgrade"),
        (joined(vast, body), "cut off"),
    ]
    for content, cause in cases:
        path.write_bytes(content)
        with pytest.raises(qtt.QTTError, match=cause):
            qtt.load(path)


@pytest.mark.parametrize("name", NAMES)
def test_damage_gives_our_error_or_the_same_object(path, name):
    draw, data, truth = random.Random(name), v1(name).read_bytes(), qtt.load(v1(name))
    header, body = split(data)
    refused = 0
    for _ in range(40):
        at, anywhere = draw.randrange(len(data) - len(body)), draw.randrange(len(data))
        for content in (
            data[:anywhere],
            data[:at] + data[at + 1 :],
            data[:at] + draw.choice([b"0", b"9", b" ", b'"', draw.randbytes(1)]) + data[at + 1 :],
            data[:anywhere] + bytes([data[anywhere] ^ 1 << at % 8]) + data[anywhere + 1 :],
            joined(mutated(header, draw), body),
        ):
            path.write_bytes(content)
            try:
                loaded = qtt.load(path)
            except qtt.QTTError:
                refused += 1
            else:
                assert (repr(loaded), bits(loaded)) == (repr(truth), bits(truth))
    assert refused > 150


@pytest.mark.filterwarnings("ignore::qttcompile.AccuracyWarning")
@pytest.mark.parametrize("name", [name for name in NAMES if name != "huge"])
def test_a_wrong_record_gives_our_error_or_a_usable_object(path, name):
    draw, record = random.Random(name), record_of(name)
    for k in range(100):
        changed = mutated(record, draw)
        if "plan" in record and k % 2:
            steps = mutated(record["plan"]["steps"], draw)
            changed = {**record, "plan": {**record["plan"], "steps": steps}}
        path.write_bytes(resealed(name, changed))
        try:
            loaded = qtt.load(path)
        except qtt.QTTError:
            continue
        if isinstance(loaded, qtt.Program):
            if any(step.get("exponent") == 2**40 for step in changed["plan"]["steps"]):
                continue  # a sound program, whose result no dtype can hold
            state = qtt.State.full(loaded.in_layout, 1.0)
            assert loaded(state.to_dense()).shape == loaded.out_layout.shape
            assert loaded(state).to_dense().shape == loaded.out_layout.shape
            assert str(loaded.report) and loaded.graph is not None
        else:
            assert loaded.to_dense().shape == loaded.shape
