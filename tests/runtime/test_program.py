import copy
import pickle

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

import qttcompile as qtt
from qttcompile.runtime import entry
from tests.exact import random_state
from tests.reference import MAKERS, assert_close, noise, random_circuit, random_layout

X = qtt.Axis("x", 64)
SPECTRUM = qtt.Circuit(qtt.Convolve("x", [0.1, 0.7, 0.3], "circular"), qtt.Fourier("x"))
A = np.random.default_rng(0).standard_normal(64)
B = np.fft.fft(0.1 * np.roll(A, -1) + 0.7 * A + 0.3 * np.roll(A, 1), norm="ortho")
each_gate = pytest.mark.parametrize("maker", MAKERS, ids=lambda maker: maker.__name__)
cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")


class Reads(TorchFunctionMode):
    """Counts the calls that would wait for a device."""

    count = 0
    names = {"item", "tolist", "numpy", "cpu", "__bool__", "__int__", "__float__", "__index__"}

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.count += getattr(func, "__name__", "") in self.names
        return func(*args, **(kwargs or {}))


def test_constants_follow_the_states_precision():
    program = qtt.compile(SPECTRUM, X)
    single = program(qtt.State.from_dense(A.astype(np.float32)))
    assert single.dtype == torch.complex64
    assert_close(single, B, 1e-5)
    assert program(torch.tensor(A, dtype=torch.float32)).dtype == torch.complex64


def test_casting_keeps_imaginary_parts_and_is_remembered():
    program = qtt.compile(SPECTRUM, X).to(torch.float32)
    assert_close(program(qtt.State.from_dense(A).to(torch.float32)), B, 1e-5)
    for given in (A, qtt.State.from_dense(A)):
        with pytest.warns(qtt.AccuracyWarning, match="lower precision"):
            program.double()(given)
    assert program(qtt.State.from_dense(A), tol=0).error > 1e-8


def test_copies_pickles_and_state_dicts():
    program, state = qtt.compile(SPECTRUM, X), qtt.State.from_dense(A)
    other = torch.nn.Sequential(qtt.compile(qtt.Shift("x", 1), X))
    other.load_state_dict(torch.nn.Sequential(program).state_dict())
    for twin in (copy.deepcopy(program), pickle.loads(pickle.dumps(program)), other[0]):
        assert_close(twin(state), B)
        assert str(twin.report) == str(program.report)
        assert list(twin.graph.edges) == list(program.graph.edges)
    with pytest.raises(qtt.LayoutError, match="another input layout"):
        qtt.compile(SPECTRUM, qtt.Axis("x", 8)).load_state_dict(program.state_dict())


def test_a_copy_has_parameters_of_its_own():
    kernel = torch.nn.Parameter(torch.tensor([1.0, 2.0]))
    program = qtt.compile(qtt.Convolve("x", kernel) ** 2, X)
    twin = copy.deepcopy(program)
    (own,) = twin.parameters()
    own.data *= 2
    assert_close(twin(A), 4 * np.convolve(A, [1, 4, 4]))
    assert_close(program(A), np.convolve(A, [1, 4, 4]))
    assert [p is kernel for p in program.adjoint().parameters()] == [True]
    assert_close(program.adjoint()(np.ones(66)), np.full(64, 9))


def test_dense_batches_and_other_layouts():
    program = qtt.compile(SPECTRUM, X)
    assert_close(program(np.broadcast_to(A, (2, 3, 64))), np.broadcast_to(B, (2, 3, 64)))
    assert_close(program(qtt.State.from_dense(A, qtt.Axis("x", bases=(4, 4, 4)))), B)
    for wrong in (A[:32], qtt.State.from_dense(A[:32])):
        with pytest.raises(qtt.LayoutError, match="64.*32"):
            program(wrong)


def test_an_affine_program_has_no_matrix():
    program = qtt.compile(qtt.Assign(1, x=0), X)
    for method in (program.to_mpo, program.adjoint):
        with pytest.raises(qtt.QTTError, match="not linear: Assign"):
            method()


@each_gate
def test_fixed_ranks_run_on_the_meta_device_and_nothing_strays(rng, maker):
    layout = random_layout(rng, (16, 6), "interleaved")
    a = noise(rng, layout.shape)
    with torch.device("meta"):
        circuit, (meaning,) = random_circuit(rng, layout, 1, [maker])
        program, state = qtt.compile(circuit, layout), qtt.State.from_dense(a, layout)
        results = [program(state), program(a), program(state, tol=0, max_rank=50)]
    for result in results:
        assert_close(result, meaning(a))
    real = program(state, tol=0, max_rank=3)
    ghost = program.to("meta")(state.to("meta"), tol=0, max_rank=3)
    assert (ghost.device.type, ghost.ranks) == ("meta", real.ranks)
    assert program(torch.tensor(a, device="meta")).shape == results[1].shape


@pytest.mark.parametrize("graded", [True, False])
def test_reads_from_the_device_are_counted(rng, graded, torch_path):
    state = random_state(rng, 40, 24, graded)
    program = qtt.compile(qtt.Wavelet("x", "db2", 3), state.layout)
    with Reads() as fixed:
        program(state, tol=0, max_rank=8).round(tol=0, max_rank=4)
    with Reads() as adaptive:
        program(state, tol=1e-6)
    assert fixed.count == 0
    assert 0 < adaptive.count <= 1.3 * 40


def test_a_program_compiled_under_inference_mode_still_trains():
    gate, a = qtt.Convolve("x", [3, 1, 4, 1, 5], "same"), torch.tensor(A, requires_grad=True)
    with torch.inference_mode():
        qtt.run(gate, qtt.State.from_dense(A))
    qtt.run(gate, qtt.State.from_dense(a)).sum().backward()
    assert_close(a.grad, np.correlate(np.ones(64), [3, 1, 4, 1, 5], "same"))


def test_the_cache_is_bounded_and_never_stale():
    kernel, state = np.ones(2), qtt.State.from_dense(A)
    parameter = torch.nn.Parameter(torch.ones(2))
    for k in range(40):
        kernel[0] = parameter.data[0] = k
        for taps in (kernel, torch.from_numpy(kernel), parameter):
            assert_close(qtt.run(qtt.Convolve("x", taps), state), np.convolve(A, [k, 1]))
    assert len(entry._programs) <= 32
    keep = [1]
    mask = qtt.Mask(qtt.Predicate.from_function(lambda x: x < keep[0], "x"))
    for keep[0] in (1, 5):
        assert_close(qtt.run(mask, state), A * (np.arange(64) < keep[0]))


@cuda
@each_gate
@pytest.mark.parametrize("options", [{}, {"tol": 0, "max_rank": 50}])
def test_on_cuda(rng, maker, options):
    layout = random_layout(rng, (16, 6), "interleaved")
    circuit, (meaning,) = random_circuit(rng, layout, 1, [maker])
    a = noise(rng, layout.shape)
    result = qtt.compile(circuit, layout).cuda()(
        qtt.State.from_dense(a, layout).to("cuda"), **options
    )
    assert result.device.type == "cuda"
    assert_close(result.to("cpu"), meaning(a))


def test_share_memory_reaches_complex_constants():
    program = qtt.compile(qtt.Fourier("x"), qtt.Axis("x", 64)).share_memory()
    assert any(buffer.is_complex() for buffer in program.buffers())
    assert all(buffer.is_shared() for buffer in program.buffers())
    assert_close(program(qtt.State.from_dense(A)), np.fft.fft(A, norm="ortho"))


def test_integer_constants_of_any_width_survive_a_cast():
    kernel = torch.nn.Parameter(torch.ones(2))
    program = qtt.compile(qtt.Convolve("x", kernel), qtt.Axis("x", 64))
    for name, buffer in program.named_buffers():
        if buffer.dtype == torch.int64:
            setattr(program, name, buffer.int())  # as NumPy 1 makes them on Windows
    assert_close(program.to(torch.float64)(qtt.State.from_dense(A)), np.convolve(A, [1, 1]))


@each_gate
def test_what_is_printed_is_ascii(rng, maker):
    layout = random_layout(rng, (16, 6), "interleaved")
    circuit = random_circuit(rng, layout, 2, [maker])[0]
    program = qtt.compile(circuit, layout)
    assert f"{circuit}{circuit!r}{program}{program.report}{layout}".isascii()
