"""Programs at fixed ranks under `torch.export`."""

import functools
import gc
import io
import logging
import math
from unittest import mock

import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile.runtime import entry
from tests.devices import EVERY_MAKER, one_gate
from tests.reference import assert_close, convolved, noise

X = qtt.Axis("x", 16)
TAPS = np.array([0.3, 1.1, -0.7])
BLUR = qtt.Convolve("x", TAPS, "circular")
FIXED = {"tol": 0, "max_rank": 3}  # below the full rank, so that the truncating sweeps are traced
pytestmark = pytest.mark.skipif(torch.__version__ < "2.7", reason="export needs torch 2.7")


def samples(rng, *batch):
    """Noise as the example, and waves, which `FIXED` holds even when blurred or squared."""
    phases = rng.uniform(0, 6, (*batch, 1))
    return noise(rng, (*batch, 16)), np.cos(np.pi * np.arange(16) / 8 + phases)


def blurred(a, taps=TAPS):
    return convolved(a, [a.ndim - 1], taps, "circular")


def state_of(a, layout=X):
    """At full ranks, so that every array gives cores of the same shapes."""
    return qtt.State.from_dense(a, layout, tol=0)


def export(module, example, options=FIXED):
    # Half of the time would go on stack traces, and on a log that only pytest listens to.
    with (
        mock.patch.object(logging.getLogger("torch.__trace"), "handlers", []),
        mock.patch("torch.fx.config.do_not_emit_stack_traces", True, create=True),
    ):
        return torch.export.export(module, (example,), options, strict=False)


@pytest.mark.parametrize("maker", EVERY_MAKER, ids=lambda maker: maker.__name__)
def test_every_gate(rng, maker):
    gate, meaning, layout = one_gate(maker)
    program, a = qtt.compile(gate, layout), noise(rng, layout.shape)
    # An input of rank 1, held at full ranks, lets the cap cut without changing the values.
    cores = [noise(rng, (1, core.shape[1], 1)) for core in state_of(a, layout).cores]
    b = qtt.State(cores, layout).to_dense().numpy()
    needed = max(qtt.State.from_dense(meaning(b), program.out_layout).ranks, default=1)
    options = {"tol": 0, "max_rank": max(needed, 2)}
    result = export(program, state_of(a, layout), options).module()(state_of(b, layout), **options)
    assert result.layout == program.out_layout
    assert_close(result, meaning(b), 1e-9)
    assert_close(program(state_of(b, layout), **options), meaning(b), 1e-9)


@pytest.mark.parametrize("dtype, batch", [("float32", ()), ("complex64", (3,))], ids=str)
def test_precisions_and_batches(rng, dtype, batch):
    a, b = (each.astype(dtype) for each in samples(rng, *batch))
    b *= 1e6  # the example's scale must not be built in
    result = export(qtt.compile(BLUR, X), state_of(a)).module()(state_of(b), **FIXED)
    assert result.dtype == getattr(torch, dtype)
    assert_close(result, blurred(b), 100 * np.finfo(dtype).eps)


def test_dense_input(rng):
    a, b = torch.tensor(noise(rng, (2, 3, 16)))
    assert_close(export(qtt.compile(BLUR, X), a, {}).module()(b), blurred(b.numpy()))


def test_a_cap_that_cuts_is_nearly_the_best_and_the_error_is_unknown(rng):
    a, b = noise(rng, (2, 16))
    exact, exported = blurred(b), export(qtt.compile(BLUR, X), state_of(a))
    result = exported.module()(state_of(b), **FIXED)
    assert max(result.ranks) == 3 and math.isnan(result.error)
    assert_close(result, exact, 2, scale=np.linalg.svd(exact.reshape(4, 4))[1][3])
    graphs = [module.graph for module in exported.graph_module.modules()]
    targets = {str(node.target) for graph in graphs for node in graph.nodes}
    assert "aten.linalg_qr.default" in targets
    assert not [t for t in targets if any(n in t for n in ("svd", "eig", ".item", "_local_scalar"))]


def test_a_kernel_stays_a_parameter(rng):
    a, b, taps = *samples(rng), np.array([2.0, -1.0, 0.5])
    program = qtt.compile(qtt.Convolve("x", torch.nn.Parameter(torch.tensor(TAPS)), "circular"), X)
    with pytest.warns(qtt.AccuracyWarning, match="gradient may be wrong"):  # as the cap cuts
        module = export(program, state_of(a)).module()
    assert_close(module(state_of(b), **FIXED), blurred(b))
    program(state_of(a)).sum().backward()  # the original still trains
    assert_close(next(program.parameters()).grad, np.full(3, a.sum()))
    (kernel,) = module.parameters()
    with torch.no_grad():
        kernel.copy_(torch.tensor(taps))
    assert_close(module(state_of(b), **FIXED), blurred(b, taps))


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"max_rank": 4}], ids=str)
def test_a_tol_is_refused_with_the_cure(rng, options):
    program, a = qtt.compile(BLUR, X), noise(rng, 16)
    with pytest.raises(qtt.QTTError, match="tol=0 and a max_rank"):
        export(program, state_of(a), options)
    assert_close(program(state_of(a)), blurred(a))


@pytest.mark.parametrize("example", ["kept", "dropped"])
def test_saving_and_loading(rng, example, caplog):
    # torch cannot format its own note that it has unpickled the example.
    caplog.set_level("ERROR", "torch._export.serde.serialize")
    a, b = samples(rng)
    exported = export(qtt.compile(BLUR, X), state_of(a))
    if example == "dropped":
        exported.example_inputs = None
    torch.export.save(exported, file := io.BytesIO())
    file.seek(0)
    result = torch.export.load(file).module()(state_of(b), **FIXED)
    assert result.layout == qtt.Layout.serial(X) and math.isnan(result.error)
    assert_close(result, blurred(b))


class Model(torch.nn.Module):
    def __init__(self, call):
        super().__init__()
        self.call = call

    def forward(self, state, **options):
        return self.call(state, **options)


def empty_the_caches():
    entry._programs.clear()
    for found in gc.get_objects():
        if type(found) is functools._lru_cache_wrapper and "qttcompile" in str(found.__module__):
            found.cache_clear()


MODELS = {
    "submodule": (lambda: qtt.compile(BLUR, X), blurred),
    "closure": (lambda: qtt.compile(BLUR, X).forward, blurred),
    "multiply": (lambda: lambda s, **options: qtt.multiply(s, s, **options), np.square),
}


@pytest.mark.parametrize("first", ["export", "eager"])
@pytest.mark.parametrize("name", MODELS)
def test_exports_and_eager_calls_share_no_fake_tensor(rng, torch_path, name, first):
    (make, meaning), (a, b) = MODELS[name], samples(rng)
    model, example, state = Model(make()), state_of(a), state_of(b)
    empty_the_caches()
    results = [model(state, **FIXED)] if first == "eager" else []
    results.append(export(model, example).module()(state, **FIXED))
    for grad in (False, True):
        with torch.set_grad_enabled(grad):
            results += [model(state, **FIXED), model(state)]
    for result in results:
        assert {type(core) for core in result.cores} == {torch.Tensor}
        assert_close(result, meaning(b), 1e-9)


def test_a_steeply_graded_complex_state():
    t = np.arange(4096) / 4096
    packet = np.exp(-30_000 * (t - 0.3) ** 2 + 50j * t)
    state = qtt.State.from_dense(packet).to(torch.float32)
    options = {"tol": 0, "max_rank": 8}
    exported = torch.export.export(
        qtt.compile(qtt.Shift("x", 77), state.layout), (state,), options, strict=False
    )
    assert_close(exported.module()(state, **options), np.roll(packet, 77), 1e-4)
