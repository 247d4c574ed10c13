"""Every call that follows the device, on two stand-ins for CUDA, and what it would cost there."""

import copy
import inspect
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.linalg
import torch

import qttcompile as qtt
from tests.devices import EVERY_MAKER, FAKE, POSED, FakeCuda, Operations, PosedCuda, one_gate
from tests.exact import random_state
from tests.reference import assert_close, convolved, noise

X, Y = qtt.Axis("x", 4), qtt.Axis("y", 6)
WOVEN, SERIAL, LINE = qtt.Layout.interleaved(X, Y), qtt.Layout.serial(X, Y), qtt.Layout.serial(Y)
DTYPES = (torch.float32, torch.float64, torch.complex64, torch.complex128)
FIXED = {"tol": 0, "max_rank": 6}  # which is all that these arrays can need
CUT = {"tol": 0, "max_rank": 2}  # a product that fits its cap is formed exactly, with no sweep
TAPS = np.array([0.3, 1.1, -0.7])
BLUR = qtt.Convolve("y", TAPS, "circular")
HEAT = qtt.Convolve("y", [-1, 3, -1], "same")
HEAT_MATRIX = 3 * np.eye(6) - np.eye(6, k=1) - np.eye(6, k=-1)
POINTS = np.array([[0, 5], [3, 1], [2, 2]])

each_gate = pytest.mark.parametrize("maker", EVERY_MAKER, ids=lambda maker: maker.__name__)


def arrays(dtype):
    rng = np.random.default_rng(0)
    shapes = {"s": (4, 6), "t": (4, 6), "v": (6,), "batch": (3, 4, 6), "m": (6, 6)}
    found = {name: noise(rng, shape, dtype.is_complex) for name, shape in shapes.items()}
    return SimpleNamespace(**found)


class Operands:
    """`arrays` as trains on a device. Each is made when it is asked for."""

    def __init__(self, device, dtype):
        self.device, self.dtype, self.arrays = device, dtype, arrays(dtype)

    def __getattr__(self, name):
        array = getattr(self.arrays, name)
        make = qtt.MPO.from_dense if name == "m" else qtt.State.from_dense
        return make(array, LINE if name in "mv" else WOVEN).to(self.device, self.dtype)

    def tensor(self, array):
        return torch.tensor(array).to(self.device, self.dtype)

    def blur(self):
        return qtt.compile(BLUR, WOVEN).to(self.device)


def blurred(a):
    return convolved(a, [a.ndim - 1], TAPS, "circular")


def assigned(array, key, value):
    array = copy.copy(array)
    array[key] = value
    return array


def reloaded(obj, device):
    with tempfile.TemporaryDirectory() as folder:
        qtt.save(obj, path := Path(folder, "saved.safetensors"))
        return qtt.load(path, device)


def alike(call):
    """For a call that is written as in NumPy."""
    return call, call


# Each case is named after the public call that it covers, and has that call on `Operands` and its
# meaning on `arrays`. These read no values:
BLIND = {
    "State": (lambda o: qtt.State(o.s.cores, WOVEN), lambda o: o.s),
    "State.cores": (lambda o: qtt.State(o.s.round(**FIXED).cores, WOVEN), lambda o: o.s),
    "State.to": (lambda o: o.s.to(torch.complex128).to(o.device), lambda o: o.s),
    "State.to_dense": (lambda o: o.batch.to_dense(), lambda o: o.batch),
    "State.from_dense": (
        lambda o: qtt.State.from_dense(o.tensor(o.arrays.batch), SERIAL, **FIXED),
        lambda o: o.batch,
    ),
    "State.clone": (lambda o: o.s.clone(), lambda o: o.s),
    "State.detach": (lambda o: o.s.detach(), lambda o: o.s),
    "State.__add__": alike(lambda o: o.s + o.t + 2),
    "State.__add__ broadcast": alike(lambda o: o.batch + o.v),
    "State.__radd__": alike(lambda o: 2j + o.s),
    "State.__sub__": alike(lambda o: o.batch - o.t),
    "State.__rsub__": alike(lambda o: 1 - o.s),
    "State.__pos__": alike(lambda o: +o.s),
    "State.__neg__": alike(lambda o: -o.s),
    "State.__mul__": alike(lambda o: o.s * o.t),
    "State.__mul__ batches": alike(lambda o: o.batch * o.batch),
    "State.__mul__ device's scalar": alike(lambda o: o.s * o.t.sum()),
    "State.__mul__ host's scalar": (lambda o: o.s * torch.tensor(2.0), lambda o: o.s * 2),
    "State.__rmul__": alike(lambda o: 3j * o.s),
    "State.__truediv__": alike(lambda o: o.s / 3 / o.t.sum()),
    "State.__pow__": alike(lambda o: o.s**3),
    "State.__pow__ zero": alike(lambda o: o.s**0),
    "State.conj": alike(lambda o: o.s.conj()),
    "State.real": alike(lambda o: o.s.real),
    "State.imag": alike(lambda o: o.s.imag),
    "State.sum": alike(lambda o: o.s.sum()),
    "State.sum axis": (lambda o: o.batch.sum("y"), lambda o: o.batch.sum(2)),
    "State.mean": alike(lambda o: o.s.mean()),
    "State.mean axis": alike(lambda o: o.s.mean(0)),
    "State.norm": (lambda o: o.batch.norm(), lambda o: np.linalg.norm(o.batch, axis=(1, 2))),
    "State.inner": (lambda o: o.s.inner(o.t), lambda o: np.vdot(o.s, o.t)),
    "State.at": (lambda o: o.s.at(POINTS), lambda o: o.s[tuple(POINTS.T)]),
    "State.__getitem__ point": alike(lambda o: o.s[1, 4]),
    "State.__getitem__ points": alike(lambda o: o.s[tuple(POINTS.T)]),
    "State.__getitem__ row": alike(lambda o: o.s[2]),
    "State.__getitem__ member": alike(lambda o: o.batch[1]),
    "State.__getitem__ slices": alike(lambda o: o.s[::-1, 1:5]),
    "State.__setitem__ number": alike(lambda o: assigned(o.s, (1, 4), 2.5)),
    "State.__setitem__ array": alike(lambda o: assigned(o.s, 3, np.arange(6))),
    "State.__setitem__ state": alike(lambda o: assigned(o.s, 3, o.v)),
    "State.reshape": alike(lambda o: o.v.reshape(2, 3)),
    "State.reshape woven": alike(lambda o: o.s.reshape(24)),
    "State.T": alike(lambda o: o.s.T),
    "State.rename": (lambda o: o.s.rename({"x": "z"}), lambda o: o.s),
    "State.reorder": (lambda o: o.s.reorder(SERIAL), lambda o: o.s),
    "State.stack": (lambda o: qtt.State.stack([o.s, o.s + o.t]), lambda o: [o.s, o.s + o.t]),
    "State.unbind": (lambda o: o.batch.unbind()[1], lambda o: o.batch[1]),
    "State.round": (lambda o: (o.batch + o.s).round(**FIXED), lambda o: o.batch + o.s),
    "concatenate": (
        lambda o: qtt.concatenate([o.s, o.t], "y"),
        lambda o: np.concatenate([o.s, o.t], 1),
    ),
    "multiply": (lambda o: qtt.multiply(o.s, o.t, **FIXED), lambda o: o.s * o.t),
    "multiply batch": (lambda o: qtt.multiply(o.s, o.batch, **FIXED), lambda o: o.s * o.batch),
    "multiply batches": (lambda o: qtt.multiply(o.batch, o.batch, **FIXED), lambda o: o.batch**2),
    "einsum": (lambda o: qtt.einsum("ij,j->i", o.s, o.v, **FIXED), lambda o: o.s @ o.v),
    "einsum matrices": (
        lambda o: qtt.einsum("ij,kj->ik", o.s, o.t, **FIXED),
        lambda o: o.s @ o.t.T,
    ),
    "MPO": (lambda o: qtt.MPO(o.m.cores, LINE, LINE), lambda o: o.m),
    "MPO.cores": (lambda o: qtt.MPO(o.m.round(**FIXED).cores, LINE, LINE), lambda o: o.m),
    "MPO.from_dense": (
        lambda o: qtt.MPO.from_dense(o.tensor(o.arrays.m), LINE, **FIXED),
        lambda o: o.m,
    ),
    "MPO.to": (lambda o: o.m.to(torch.complex128), lambda o: o.m),
    "MPO.to_dense": (lambda o: o.m.to_dense(), lambda o: o.m),
    "MPO.at": (lambda o: o.m.at(POINTS), lambda o: o.m[tuple(POINTS.T)]),
    "MPO.norm": (lambda o: o.m.norm(), lambda o: np.linalg.norm(o.m)),
    "MPO.round": (lambda o: o.m.round(**FIXED), lambda o: o.m),
    "compile": (lambda o: qtt.compile(BLUR, WOVEN)(o.s, **FIXED), lambda o: blurred(o.s)),
    "run": (lambda o: qtt.run(BLUR, o.s, **FIXED), lambda o: blurred(o.s)),
    "run dense": (lambda o: qtt.run(BLUR, o.s.to_dense()), lambda o: blurred(o.s)),
    "Gate.__call__": (lambda o: BLUR(o.batch, **FIXED), lambda o: blurred(o.batch)),
    "Program.forward": (lambda o: o.blur()(o.s, **FIXED), lambda o: blurred(o.s)),
    "distributed.run": (
        lambda o: qtt.distributed.run(o.blur(), o.batch, **FIXED),
        lambda o: blurred(o.batch),
    ),
}
READING = {
    "State.from_dense tol": (lambda o: qtt.State.from_dense(o.s.to_dense()), lambda o: o.s),
    "State.round tol": (lambda o: (o.batch + o.s).round(), lambda o: o.batch + o.s),
    "State.at device's points": (
        lambda o: o.s.at(torch.tensor(POINTS).to(o.device)),
        lambda o: o.s[tuple(POINTS.T)],
    ),
    "State.__add__ other layout": (lambda o: o.s + o.t.reorder(SERIAL), lambda o: o.s + o.t),
    "State.__abs__": alike(lambda o: abs(o.s)),
    "State.__truediv__ state": alike(lambda o: o.s / (o.t + 9)),
    "State.__rtruediv__": alike(lambda o: 1 / (o.s + 9)),
    "State.__pow__ root": alike(lambda o: (o.s + 9) ** 0.5),
    "State.__rpow__": alike(lambda o: 2**o.s),
    "State.__floordiv__": alike(lambda o: o.s.real // 0.7),
    "State.__rfloordiv__": alike(lambda o: 50 // (o.s.real + 9)),
    "State.__mod__": alike(lambda o: o.s.real % 0.7),
    "State.__rmod__": alike(lambda o: 20 % (o.s.real + 9)),
    "State.__array_ufunc__": alike(lambda o: np.exp(o.s)),
    "State.__array_function__": alike(lambda o: np.concatenate([o.s, o.t])),
    "State.__torch_function__": (lambda o: torch.sin(o.s), lambda o: np.sin(o.s)),
    "State.max": alike(lambda o: o.s.real.max()),
    "State.min": alike(lambda o: o.s.real.min()),
    "State.argmax": (lambda o: o.s[o.s.real.argmax()].real, lambda o: o.s.real.max()),
    "State.argmin": (lambda o: o.s[o.s.real.argmin()].real, lambda o: o.s.real.min()),
    "State.sample": (
        lambda o: assigned(o.s * 0, (1, 4), 2.0).sample(3, 2),
        lambda o: [[1, 4]] * 3,
    ),
    "TrainableState": (lambda o: qtt.TrainableState(o.s)().detach(), lambda o: o.s),
    "elementwise": (lambda o: qtt.elementwise(lambda a, b: a * b, o.s, o.t), lambda o: o.s * o.t),
    "multiply tol": (lambda o: qtt.multiply(o.batch, o.batch), lambda o: o.batch**2),
    "einsum tol": (lambda o: qtt.einsum("ij,kj->ik", o.s, o.t), lambda o: o.s @ o.t.T),
    "MPO.from_dense tol": (lambda o: qtt.MPO.from_dense(o.m.to_dense(), LINE), lambda o: o.m),
    "MPO.round tol": (lambda o: o.m.round(), lambda o: o.m),
    "MPO.__matmul__": alike(lambda o: o.m @ o.v),
    "run tol": (lambda o: qtt.run(BLUR, o.s), lambda o: blurred(o.s)),
    "Program.forward other layout": (
        lambda o: o.blur()(o.s.reorder(SERIAL)),
        lambda o: blurred(o.s),
    ),
    "Program.to_mpo": (lambda o: o.blur().to_mpo() @ o.s, lambda o: blurred(o.s)),
    "Program.adjoint": (
        lambda o: o.blur().adjoint()(o.s),
        lambda o: o.s @ blurred(np.eye(6)).T,
    ),
    "linalg.solve": (
        lambda o: qtt.linalg.solve(HEAT, o.v),
        lambda o: np.linalg.solve(HEAT_MATRIX, o.v),
    ),
    "linalg.solve MPO": (
        lambda o: qtt.linalg.solve(qtt.MPO.from_dense(o.tensor(HEAT_MATRIX), LINE), o.v),
        lambda o: np.linalg.solve(HEAT_MATRIX, o.v),
    ),
    "linalg.expm_multiply": (
        lambda o: qtt.linalg.expm_multiply(HEAT, o.v, -0.5),
        lambda o: scipy.linalg.expm(-0.5 * HEAT_MATRIX) @ o.v,
    ),
    "linalg.eigsh": (
        lambda o: qtt.linalg.eigsh(HEAT, LINE, guess=o.v)[0],
        lambda o: np.linalg.eigvalsh(HEAT_MATRIX)[:1],
    ),
    "save": (lambda o: reloaded(o.s, None).to(o.device), lambda o: o.s),
    "load": (lambda o: reloaded(o.m, o.device), lambda o: o.m),
    "load program": (lambda o: reloaded(o.blur(), o.device)(o.s), lambda o: blurred(o.s)),
}
CALLS = BLIND | READING
PEERS = ("quimb", "seemps", "torchtt")
ON_THE_HOST = {
    "": """Axis Layout Predicate Program Gate Circuit indices factorize to_graph draw show_config
        QTTError LayoutError LimitError AccuracyWarning""",
    "State.": """from_function full delta exp sin cos polynomial fftfreq layout shape ndim ranks
        dtype device error""",
    "MPO.": "full delta out_layout in_layout shape ranks dtype device error",
    "Program.": "report graph extra_repr",
    "Gate.": """decompose inverse __matmul__ __add__ __radd__ __sub__ __mul__ __rmul__ __truediv__
        __neg__ __pow__""",
    "interop.": "read_trainsum",
    "testing.": "check_gate",
}
PROTOCOLS = """init repr format len bool eq hash iter array getattr getstate setstate copy"""


def public_names():
    """All that can be called. Axes, layouts and predicates hold no tensors, so count as one."""
    plain = {f"__{name}__" for name in PROTOCOLS.split()}
    for name in qtt.__all__:
        if inspect.ismodule(value := getattr(qtt, name)):
            yield from (f"{name}.{member}" for member in value.__all__)
        elif callable(value):
            yield name
    for cls in (qtt.State, qtt.MPO, qtt.Program, qtt.Gate):
        for base in (base for base in cls.__mro__ if base.__module__.startswith("qttcompile")):
            for name, member in vars(base).items():
                is_call = inspect.isroutine(member) or isinstance(member, property)
                is_public = not name.startswith("_") or name.endswith("__") and name not in plain
                only_raises = "<locals>" in getattr(member, "__qualname__", "")
                if is_call and is_public and not only_raises:
                    yield f"{cls.__name__}.{name}"


def test_no_public_call_is_forgotten():
    covered = {name.split()[0] for name in CALLS}
    covered |= {f"interop.{way}_{peer}" for way in ("to", "from") for peer in PEERS}
    gates = {type(one_gate(maker)[0]).__name__ for maker in EVERY_MAKER}
    listed = {owner + name for owner, names in ON_THE_HOST.items() for name in names.split()}
    public = set(public_names())
    assert public - covered - gates - listed == set()
    assert (covered | listed) - public == set()
    assert covered & listed == set()


def on_host(result):
    return (result if isinstance(result, torch.Tensor) else result.to_dense()).cpu()


def devices_of(result):
    return {tensor.device for tensor in getattr(result, "cores", [result])}


def accuracy(dtype):
    return 1e-9 if dtype.to_real() == torch.float64 else 1e-4


@pytest.fixture
def fake():
    with FakeCuda() as device, torch.no_grad():  # autograd would ask CUDA for a stream
        yield device


@pytest.fixture
def posed():
    with PosedCuda() as device:
        yield device


@pytest.mark.parametrize("stand_in", [FakeCuda, PosedCuda])
def test_the_stand_ins_catch_a_stray_tensor(stand_in, monkeypatch):
    with stand_in() as mode:
        there, here = torch.ones(3, 3).to(mode.device), torch.ones(3, 3)
        made = [there[1:], there.mT.contiguous(), there.to(torch.float64), there.new_zeros(2, 3)]
        made += [torch.eye(3, device=mode.device), there.clone().copy_(here), there[[0, 2]]]
        for tensor in made:
            assert tensor.device == mode.device and tensor.is_cuda and not tensor.is_cpu
            for mix in (lambda a: a + here[0], lambda a: torch.cat([a, here]), here.__rmatmul__):
                with pytest.raises(RuntimeError, match="device"):
                    mix(tensor)
        # The same within the package, once one of its constants is left on the host.
        state = Operands(mode.device, torch.float64).s
        monkeypatch.setattr(
            "qttcompile.tt.apply.probes._start",
            lambda rows, columns, device, dtype: torch.ones(rows, columns, dtype=dtype),
        )
        with pytest.raises(RuntimeError, match="device"):
            qtt.compile(BLUR, WOVEN)(state, **CUT)


# Fake tensors are slow, so the calls take the dtypes in turn, and only a few take all four.
IN_EVERY_DTYPE = ("State.__rmul__", "State.norm", "State.round", "Program.forward")
FAKE_CASES = [
    (name, dtype)
    for k, name in enumerate(BLIND)
    for dtype in (DTYPES if name in IN_EVERY_DTYPE else [DTYPES[k % 4]])
]


@pytest.mark.parametrize("name, dtype", FAKE_CASES, ids=str)
def test_calls_on_fake_tensors(fake, monkeypatch, name, dtype):
    call, meaning = BLIND[name]
    monkeypatch.setitem(FIXED, "max_rank", CUT["max_rank"])
    result = call(Operands(FAKE, dtype))
    assert devices_of(result) == {FAKE}
    assert tuple(result.shape) == np.shape(meaning(arrays(dtype)))
    assert result.dtype == call(Operands("cpu", dtype)).dtype


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex64], ids=str)
@pytest.mark.parametrize("name", CALLS)
def test_calls_give_the_right_values_on_the_device(posed, name, dtype):
    call, meaning = CALLS[name]
    result = call(Operands(POSED, dtype))
    assert devices_of(result) == {POSED}
    assert_close(on_host(result), meaning(arrays(dtype)), accuracy(dtype))


@pytest.mark.parametrize("peer", PEERS)
def test_other_libraries_take_a_state_from_the_device(peer):
    pytest.importorskip(peer)
    there, back = (getattr(qtt.interop, f"{way}_{peer}") for way in ("to", "from"))
    with PosedCuda():
        operands = Operands(POSED, torch.float64)
        result = back(there(operands.s), WOVEN)
        assert result.device == (POSED if peer == "torchtt" else torch.device("cpu"))
        assert_close(on_host(result), operands.arrays.s)


@each_gate
def test_every_gate_on_fake_tensors(maker):
    gate, meaning, layout = one_gate(maker)
    dtype = DTYPES[EVERY_MAKER.index(maker) % 4]
    a = noise(np.random.default_rng(0), (3, *layout.shape), dtype.is_complex)
    shape, program = meaning(a[0]).shape, qtt.compile(gate, layout)
    states = [qtt.State.from_dense(each, layout).to(dtype) for each in (a[0], a)]
    real = [program(state, **CUT) for state in states]
    with FakeCuda(), torch.no_grad():
        assert {buffer.device for buffer in program.to(FAKE).buffers()} == {FAKE}
        for state, expected in zip(states, real):
            result = program(state.to(FAKE), **CUT)
            assert devices_of(result) == {FAKE}
            assert (result.shape, result.dtype) == (expected.shape, expected.dtype)
        dense = program(torch.tensor(a).to(FAKE, dtype))
        assert (dense.device, dense.shape, dense.dtype) == (FAKE, (3, *shape), real[0].dtype)


@each_gate
@pytest.mark.parametrize("moved", [True, False], ids=["moved", "left on the host"])
def test_every_gate_gives_the_right_values_on_the_device(posed, rng, maker, moved):
    gate, meaning, layout = one_gate(maker)
    program, a = qtt.compile(gate, layout).to(POSED if moved else "cpu"), noise(rng, layout.shape)
    state, batch = (qtt.State.from_dense(each, layout).to(POSED) for each in (a, [a, a**2]))
    both = np.stack([meaning(a), meaning(a**2)])
    for result, expected in [
        (program(state), both[0]),
        (program(batch, tol=0, max_rank=16), both),
        (program(batch.to_dense()), both),
    ]:
        assert devices_of(result) == {POSED}
        assert_close(on_host(result), expected, 1e-9)


# For each gate that can be trained: its weight's values, and the gate for a tensor of them.
HAAR = np.array([1.0, 1.0]) / np.sqrt(2)
TRAINABLE = {
    "Convolve": (TAPS, lambda w: qtt.Convolve("y", w, "circular")),
    "Wavelet": (HAAR, lambda w: qtt.Wavelet("x", w, 2)),
    "Matrix": (HEAT_MATRIX[:2, 1:3], lambda w: qtt.Matrix([X[1]], w)),
    "Multiply": (
        TAPS.reshape(1, 3, 1),
        lambda w: qtt.Multiply(qtt.State([w[:, :d] for d in Y.bases], LINE)),
    ),
    "Operator": (
        HEAT_MATRIX[:3, 1:4].reshape(1, 3, 3, 1),
        lambda w: qtt.Operator(qtt.MPO([w[:, :d, :d] for d in Y.bases], LINE, LINE)),
    ),
}


@pytest.mark.parametrize("name", TRAINABLE)
def test_trainable_gates_on_fake_tensors(fake, name):
    values, make = TRAINABLE[name]
    program = qtt.compile(make(torch.nn.Parameter(torch.tensor(values))), WOVEN)
    tensors = dict(program.named_parameters()) | dict(program.named_buffers())
    moved = {key: tensor.to(FAKE) for key, tensor in tensors.items()}
    batch = Operands(FAKE, torch.float32).batch
    for given in (batch, batch.to_dense()):
        result = torch.func.functional_call(program, moved, (given,), CUT)
        assert (devices_of(result), result.shape) == ({FAKE}, (3, 4, 6))
        assert result.dtype == torch.float32


@pytest.mark.parametrize("name", TRAINABLE)
@pytest.mark.parametrize("options", [{}, FIXED], ids=["tol", "fixed"])
def test_gradients_on_the_device_match_differences(posed, rng, name, options):
    values, make = TRAINABLE[name]
    operands, step = Operands(POSED, torch.float64), noise(rng, values.shape)
    weight = torch.nn.Parameter(operands.tensor(values))
    result = qtt.compile(make(weight), WOVEN).to(POSED)(operands.s, **options)
    assert devices_of(result) == {POSED}
    (slope,) = torch.autograd.grad(result.inner(operands.t), weight)
    ends = [make(torch.tensor(values + h * step, requires_grad=True)) for h in (1e-5, -1e-5)]
    above, below = (qtt.compile(gate, WOVEN)(operands.arrays.s).detach().numpy() for gate in ends)
    expected = np.vdot(above - below, operands.arrays.t) / 2e-5
    assert np.vdot(slope.detach().cpu().numpy(), step) == pytest.approx(expected, 1e-6)


@pytest.mark.parametrize("read", ["norm", "points", "dense", "cores"])
def test_gradients_of_a_loop_on_the_device_match_those_on_the_host(posed, read):
    def slope(device):
        operands = Operands(device, torch.float64)
        weight, u = torch.nn.Parameter(operands.tensor(np.array(0.3))), operands.batch
        implicit = (qtt.Circuit() - weight * qtt.Derivative("y", 2)).inverse()
        for _ in range(2):
            u = qtt.Multiply(weight * operands.t)(implicit(u))[::-1]
            u = qtt.elementwise(torch.sin, u / u.norm()) + u.mean("x")
        u = qtt.State(u.cores, u.layout) if read == "cores" else u
        values = (
            u.norm() if read == "norm" else u.at([(1, 2)]) if read == "points" else u.to_dense()
        )
        return torch.autograd.grad(values.square().sum(), weight)[0]

    found = slope(POSED)
    assert found.device == POSED
    assert float(found.cpu()) == pytest.approx(float(slope(torch.device("cpu"))), 1e-7)


NINE_TAPS = qtt.Convolve("x", np.hanning(11)[1:-1], "circular")


def long_state(sites, rank, graded=True, members=0):
    rng = np.random.default_rng(rank)
    states = [random_state(rng, sites, rank, graded) for _ in range(members or 1)]
    return (qtt.State.stack(states) if members else states[0]).to(POSED)


def cost(device, call):
    """The reads, uploads and operations of `call`, once it has filled the caches."""
    call()
    device.reads.clear()
    device.uploads.clear()
    with Operations() as operations:
        call()
    names = operations.names
    return SimpleNamespace(
        reads=device.reads[:], uploads=device.uploads[:], names=names, count=names.total()
    )


def stage(kind, state):
    """One truncated product with `state`, as a function of `tol` and `max_rank`."""
    if kind == "round":
        return state.round
    if kind == "multiply":
        wave = (qtt.State.sin(state.layout, 0.3) + 2).to(POSED)
        return lambda **options: qtt.multiply(state, wave, **options)
    program = qtt.compile(NINE_TAPS, state.layout).to(POSED)
    assert program.report.stages == 1
    return lambda **options: program(state, **options)


each_stage = pytest.mark.parametrize("kind", ["program", "round", "multiply"])


def test_the_counters_see_reads_uploads_and_operations(posed):
    there = torch.eye(3).to(POSED)

    def call():
        with torch.inference_mode():
            torch.linalg.svd(there[:2].mT @ torch.ones(2, 2).to(POSED))
            return there.cpu(), float(there[0, 0]), there[[0, 1]], there[there > 0]

    found = cost(posed, call)
    assert found.reads == ["linalg_svd", "to", "__float__", "__getitem__"]
    assert found.uploads == ["to", "__getitem__"]
    assert [found.names[name] for name in ("mm", "_linalg_svd", "_local_scalar_dense")] == [1] * 3
    assert not found.names.keys() & {"slice", "select", "transpose", "matmul"}


@each_stage
@pytest.mark.parametrize("graded", [True, False], ids=["graded", "flat"])
@pytest.mark.parametrize("rank, members", [(8, 0), (16, 0), (24, 0), (40, 0), (8, 3), (24, 2)])
def test_a_stage_with_a_tol_reads_at_most_twice(posed, kind, graded, rank, members):
    call = stage(kind, long_state(20, rank, graded, members))
    posed.reads.clear()
    assert call(tol=1e-6).device == POSED
    assert 1 <= len(posed.reads) <= 2


def assert_never_waits(found):
    assert found.reads == [] and found.uploads == []
    assert [n for n in found.names if "svd" in n or "eig" in n or n == "_local_scalar_dense"] == []


@each_stage
@pytest.mark.parametrize("rank, members", [(8, 0), (40, 0), (16, 3)])
def test_a_stage_at_a_fixed_rank_never_waits(posed, kind, rank, members):
    call = stage(kind, long_state(20, rank, members=members))
    posed.reads.clear()
    assert max(call(tol=0, max_rank=rank // 2).ranks) == rank // 2
    assert posed.reads == []  # not even the first time
    assert_never_waits(cost(posed, lambda: call(tol=0, max_rank=rank // 2)))


@each_gate
def test_no_gate_waits_at_a_fixed_rank(posed, rng, maker):
    gate, _, layout = one_gate(maker)
    program = qtt.compile(gate, layout).to(POSED)
    state = qtt.State.from_dense(noise(rng, layout.shape), layout).to(POSED)
    assert_never_waits(cost(posed, lambda: program(state, **CUT)))


each_goal = pytest.mark.parametrize(
    "options", [{"tol": 1e-6}, {"tol": 0, "max_rank": 16}], ids=["tol", "fixed"]
)


@each_goal
@pytest.mark.parametrize("graded", [True, False], ids=["graded", "flat"])
def test_a_convolution_takes_at_most_600_operations(posed, options, graded):
    call = stage("program", long_state(30, 16, graded))
    assert 30 < cost(posed, lambda: call(**options)).count <= 600


@each_goal
@each_stage
def test_a_larger_batch_takes_no_more_operations(posed, kind, options):
    state = long_state(12, 20)
    calls = [stage(kind, qtt.State.stack([state] * members)) for members in (2, 24)]
    few, many = (cost(posed, lambda call=call: call(**options)).count for call in calls)
    assert 0 < many <= few


@each_goal
def test_a_local_gate_costs_the_same_on_a_longer_train(posed, options):
    def extra(sites):
        state = long_state(sites, 8, graded=False)  # so that no rank depends on the share of tol
        (x,) = state.layout.axes
        turn = scipy.linalg.expm(np.triu(np.ones((4, 4))) - np.tril(np.ones((4, 4))))
        there, back = (qtt.Matrix([x[sites // 2], x[sites // 2 + 1]], m) for m in (turn, turn.T))
        counts = []
        for pairs in (1, 2):  # a pair cancels, so that the last stage is the same in both
            circuit = qtt.Circuit(there, *[back, there] * pairs, back)
            program = qtt.compile(circuit, x, optimize=False).to(POSED)
            assert program.report.stages == 2 + 2 * pairs
            counts.append(cost(posed, lambda program=program: program(state, **options)).count)
        return counts[1] - counts[0]

    assert 0 < extra(16) == extra(48)
