"""Every kind of call, under emulated TF32 and on an emulated device without float64."""

import threading

import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile.backend.precision import full_precision
from tests.devices import TF32, SingleDevice, allows_tf32
from tests.reference import MAKERS, assert_close, noise, random_circuit, random_layout

X, Y = qtt.Axis("x", 12), qtt.Axis("y", 11)
WOVEN, SERIAL = qtt.Layout.interleaved(X, Y), qtt.Layout.serial(X, Y)
A, B = np.random.default_rng(0).standard_normal((2, 12, 11))
TAPS = [0.3, 1.1, -0.7]
BLUR = qtt.Convolve("x", TAPS, "circular")
BLURRED = sum(tap * np.roll(A, m - 1, 0) for m, tap in enumerate(TAPS))
ROW = np.arange(11)


def assigned(s, value):
    s = s.clone()
    s[3] = value
    return s


def trained(s, t):
    kernel = torch.nn.Parameter(torch.ones(3, device=s.device))
    model = qtt.compile(qtt.Convolve("x", kernel, "circular"), s.layout)
    return torch.autograd.grad(model(s).inner(t), kernel)[0]


def through_round(s, t):
    weight = torch.zeros((), device=s.device, requires_grad=True)
    return torch.autograd.grad((s.round(max_rank=1) + weight * t).round().inner(t), weight)[0]


CALLS = {
    "sum": (lambda s, t: s + t - 1, A + B - 1),
    "product": (lambda s, t: s * t * 1e-9 * 1j, A * B * 1e-9j),
    "unit": (lambda s, t: (s * 1e9) / (s * 1e9).norm(), A / np.linalg.norm(A)),
    "complex norm": (lambda s, t: (s * 1j + t).round().norm(), np.linalg.norm(A * 1j + B)),
    "inner": (lambda s, t: s.inner(t), (A * B).sum()),
    "power": (lambda s, t: s**2, A**2),
    "mean": (lambda s, t: s.mean("x"), A.mean(0)),
    "slice": (lambda s, t: s[1::2, 3:], A[1::2, 3:]),
    "points": (lambda s, t: s[ROW, ROW], A[ROW, ROW]),
    "assign": (lambda s, t: assigned(s, ROW), np.where(np.arange(12)[:, None] == 3, ROW, A)),
    "reorder": (lambda s, t: s.reorder(SERIAL), A),
    "reshape": (lambda s, t: s.reshape(3, 4, 11), A.reshape(3, 4, 11)),
    "transpose": (lambda s, t: s.T, A.T),
    "stack": (lambda s, t: qtt.State.stack([s, t]).round(), np.stack([A, B])),
    "join": (lambda s, t: qtt.concatenate([s, t], "x"), np.concatenate([A, B])),
    "multiply": (qtt.multiply, A * B),
    "einsum": (lambda s, t: qtt.einsum("ij,kj->ik", s, t), A @ B.T),
    "elementwise": (lambda s, t: np.hypot(s, t), np.hypot(A, B)),
    "max": (lambda s, t: s.max(), A.max()),
    "sample": (lambda s, t: s.at(s.sample(9, 2)) != 0, np.ones(9)),
    "from_dense": (lambda s, t: qtt.State.from_dense(s.to_dense(), SERIAL), A),
    "from cores": (lambda s, t: qtt.State(s.cores, s.layout), A),
    "integers": (
        lambda s, t: qtt.State.from_dense(torch.arange(11, device=s.device)).to(s.dtype),
        ROW,
    ),
    "run": (lambda s, t: qtt.run(BLUR, s), BLURRED),
    "dense": (lambda s, t: qtt.run(BLUR, s.to_dense()), BLURRED),
    "fixed": (lambda s, t: qtt.run(BLUR, s, 0, 16), BLURRED),
    "to_mpo": (lambda s, t: qtt.compile(BLUR, WOVEN).to(s.device).to_mpo() @ s, BLURRED),
    "training": (trained, [(np.roll(A, m - 1, 0) * B).sum() for m in range(3)]),
    "round's slope": (through_round, (B * B).sum()),
}
each_call = pytest.mark.parametrize("name", CALLS)


def pair(*where):
    return qtt.State.from_dense(A, WOVEN).to(*where), qtt.State.from_dense(B, SERIAL).to(*where)


def on_host(result):
    return (result.to_dense() if isinstance(result, qtt.State) else result).cpu() * 1.0


@pytest.fixture
def tf32(torch_path):
    torch.set_float32_matmul_precision("high")
    with TF32() as mode:
        yield mode
    assert torch.get_float32_matmul_precision() == "high"
    torch.set_float32_matmul_precision("highest")


@each_call
def test_tf32_reaches_no_call_and_no_gradient(tf32, name):
    call, expected = CALLS[name]
    assert_close(on_host(call(*pair(torch.float32))), expected, 3e-5)
    assert tf32.rounded == 0
    thirds = torch.full((4, 4), 1 / 3)
    assert 1e-4 < abs((thirds @ thirds)[0, 0] - 4 / 9) < 1e-3  # the user's own products keep it


def test_the_setting_is_restored_after_an_error_and_after_calls_that_overlap(tf32):
    with pytest.raises(ValueError):
        pair(torch.float32)[0].round(-1)
    entered, left, seen = threading.Event(), threading.Event(), []
    slow = full_precision(lambda: (entered.set(), left.wait(9), seen.append(allows_tf32())))
    thread = threading.Thread(target=slow)
    full_precision(lambda: (thread.start(), entered.wait(9)))()
    left.set()
    thread.join()
    assert seen == [False] and allows_tf32()


@pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")
@pytest.mark.parametrize("switch", [torch.backends, torch.backends.cuda.matmul])
def test_the_newer_switches_are_held_and_restored(switch):
    torch.backends.cuda.matmul.fp32_precision = torch.backends.mkldnn.matmul.fp32_precision = "none"
    switch.fp32_precision = "tf32"
    try:
        assert not full_precision(allows_tf32)() and allows_tf32()
    finally:
        switch.fp32_precision = "none"
    assert not allows_tf32()


@pytest.mark.parametrize("device", ["mps", "xpu"])
def test_autocast_is_off_on_every_kind_of_device(device):
    if not torch.amp.is_autocast_available(device):
        pytest.skip(f"this torch has no autocast for {device}")
    with torch.autocast(device, torch.float16):
        before = torch.is_autocast_enabled(device)
        assert not full_precision(torch.is_autocast_enabled)(device)
        assert torch.is_autocast_enabled(device) == before


@each_call
def test_a_device_without_float64(name):
    call, expected = CALLS[name]
    with SingleDevice():
        result = call(*pair("mps"))
        assert result.device.type == "mps"
        assert_close(on_host(result), expected, 3e-5)


@pytest.mark.parametrize("maker", MAKERS, ids=lambda maker: maker.__name__)
def test_every_gate_on_a_device_without_float64(rng, maker):
    layout = random_layout(rng, (16, 6), "interleaved")
    circuit, (meaning,) = random_circuit(rng, layout, 1, [maker])
    a = noise(rng, layout.shape)
    with SingleDevice():
        program = qtt.compile(circuit, layout).to("mps")
        assert {buffer.device.type for buffer in program.buffers()} == {"mps"}
        result = program(qtt.State.from_dense(a, layout).to("mps"), 1e-4)
        assert_close(result.to("cpu", torch.float64), meaning(a), 1e-4)
        back = program.to("cpu", torch.float64)
        assert_close(back(a, 1e-4), meaning(a), 1e-4)


LINE = qtt.Axis("x", 2**20)
UNDERFLOWING = {
    "exp": lambda: qtt.State.exp(LINE, -1.0),
    "filter": lambda: qtt.Filter("x", [1], [1, -0.5])(qtt.State.delta(LINE, 0)),
    "function": lambda: qtt.State.from_function(lambda x: torch.exp(-x), LINE),
    "elementwise": lambda: qtt.elementwise(torch.tanh, qtt.State.exp(LINE, -1.0)),
    "argmax": lambda: qtt.State.delta(LINE, qtt.State.exp(LINE, -1.0).argmax()[0]),
    "solve": lambda: qtt.linalg.solve(
        qtt.Circuit() - qtt.Derivative("x", 2, boundary="zero"), qtt.State.delta(LINE, 0)
    ),
}


@pytest.mark.parametrize("name", UNDERFLOWING)
def test_numpy_may_be_told_to_raise_on_underflow(name):
    with np.errstate(all="raise"):
        found = UNDERFLOWING[name]().at([0, 1, 2])
        assert set(np.geterr().values()) == {"raise"}
    assert_close(found, UNDERFLOWING[name]().at([0, 1, 2]).numpy())
