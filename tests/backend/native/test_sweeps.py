"""The extension's own edge: whatever it is given, it answers or raises."""

import _thread
import sys
import threading

import numpy as np
import pytest
import torch

import qttcompile as qtt
from qttcompile.backend import native
from tests.exact import arrays, distance, exact_product, random_state

sweeps = pytest.importorskip("qttcompile.backend.native.sweeps")
DTYPES = [np.dtype(name) for name in ("float32", "float64", "complex64", "complex128")]
DOUBLE = DTYPES[1]
STENCIL = qtt.Convolve("x", [0.1, -0.3, 0.5, 1.0, 0.2], "circular")


def values(rng, shape, dtype):
    found = rng.standard_normal(shape) + 1j * rng.standard_normal(shape)
    return (found if dtype.kind == "c" else found.real).astype(dtype)


def chain(rng, legs, dtype, most=5):
    bonds = [1, *rng.integers(1, most, len(legs) - 1), 1]
    return [values(rng, (a, *d, b), dtype) for a, d, b in zip(bonds, legs, bonds[1:])]


def unpack(train, dtype):
    bonds = [1, *train.ranks, 1]
    found = [np.zeros((1, a, d, b), dtype) for a, d, b in zip(bonds, train.dims, bonds[1:])]
    train.add_to(found, 0)
    return [core[0] for core in found]


def product(operator, train, tol=1e-12, cap=2**20, limit=1e9):
    sweep = sweeps.Sweep(train, limit)
    sweep.multiply(operator, tol**2 / 100, cap, 4, 8, 1e3, False)
    return sweep.truncate(tol, cap, 1.1, False)[0]


@pytest.fixture(params=["BLAS", "vectors", "AVX-512"])
def kernels(request):
    if sweeps.use_kernels(request.param_index) == request.param_index:
        yield
    else:
        sweeps.use_kernels(2)
        pytest.skip("this processor has no such instructions")
    sweeps.use_kernels(2)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
def test_every_shape_and_form_of_core_gives_the_exact_product(rng, dtype, kernels):
    for most in [5] * 40 + [20, 45, 90] * 3:
        legs = rng.integers(1, 6, (rng.integers(1, 6), 2))
        if diagonal := rng.random() < 0.3:
            legs[:, 0] = legs[:, 1]
        cores, operator = chain(rng, legs[:, 1:], dtype, most), chain(rng, legs, dtype)
        for core in operator:
            core *= np.eye(core.shape[1])[:, :, None] if diagonal else 1
            if rng.random() < 0.4:  # sparse, with one path that is sure to be left
                core.flat[1:] *= rng.random(core.size - 1) < 0.1
        tol = 300 * np.finfo(dtype).eps
        strided = [np.asfortranarray(core)[::-1].copy("F")[::-1] for core in cores]
        found = product(
            sweeps.Operator.from_arrays(operator, dtype),
            sweeps.Train.from_arrays(strided, dtype),
            tol,
        )
        wide = [[core.astype(complex) for core in each] for each in (operator, cores)]
        assert distance(unpack(found, dtype), exact_product(*wide)) < 3 * tol


@pytest.mark.parametrize(
    "shapes",
    [[], [(2, 2, 1)], [(1, 2, 2)], [(1, 2, 3), (2, 2, 1)], [(1, 0, 1)], [(1, 2)], [(1, 2, 1, 1)]],
)
def test_cores_that_make_no_train_are_refused(shapes):
    with pytest.raises(ValueError):
        sweeps.Train.from_arrays([np.ones(shape) for shape in shapes], DOUBLE)


@pytest.mark.parametrize(
    "shapes",
    [
        [(1, 2, 2, 1)],
        [(1, 2, 3, 1), None],
        [(1, 2, 2, 2), None],
        [None, (1, 2, 2, 2)],
        [(2, 2, 2, 1), None],
        [(1, 2, 2), None],
        [(1, 0, 2, 1), None],
    ],
)
def test_an_operator_that_does_not_fit_is_refused(shapes):
    train = sweeps.Train.from_arrays([np.ones((1, 2, 1))] * 2, DOUBLE)
    with pytest.raises(ValueError):
        product(sweeps.Operator.from_arrays([s and np.ones(s) for s in shapes], DOUBLE), train)


def test_calls_out_of_order_or_with_the_wrong_objects_raise():
    train, other = (sweeps.Train.from_arrays([np.ones((1, 2, 1))], each) for each in DTYPES[1:3])
    idle, blank = sweeps.Operator.from_arrays([None], DOUBLE), sweeps.Train.__new__(sweeps.Train)
    for call in [
        lambda: sweeps.Sweep(train, 1e9).truncate(0.1, 5, 1.1, False),
        lambda: sweeps.Sweep(train, 1e9).multiply(idle, 0.1, 0, 4, 8, 1e3, False),
        lambda: sweeps.Sweep(train, 1e9).multiply(idle, 0.1, 5, 4, 7, 1e3, False),
        lambda: sweeps.Sweep(None, 1e9),
        lambda: sweeps.Sweep(blank, 1e9),
        lambda: sweeps.norm(blank),
        lambda: sweeps.Train.from_batch([np.ones((2, 1, 2, 1)), np.ones((3, 1, 2, 1))], DOUBLE),
        lambda: sweeps.Train.from_batch([np.ones((0, 1, 2, 1))], DOUBLE),
        lambda: sweeps.inner(train, other),
        lambda: sweeps.direct_sum([], 1e9),
        lambda: sweeps.direct_sum([train, "text"], 1e9),
        lambda: sweeps.operator_norm(train, [3]),
        lambda: sweeps.Train.from_arrays(["text"], DOUBLE),
        lambda: sweeps.Train.from_arrays([np.ones((1, 2, 1))], np.dtype(int)),
        lambda: train.add_to([np.zeros((1, 1, 2, 1))], 1),
        lambda: train.add_to([np.zeros((1, 1, 4, 1))[:, :, ::2]], 0),
        lambda: train.add_to([np.zeros((1, 1, 2, 1), "float32")], 0),
    ]:
        with pytest.raises((ValueError, TypeError)):
            call()


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("site", [0, 2, 4])
def test_numbers_that_are_not_finite_raise(rng, bad, site):
    cores, operator = chain(rng, [(2,)] * 5, DOUBLE), chain(rng, [(2, 2)] * 5, DOUBLE)
    for spoiled in (cores, operator):
        good, spoiled[site].flat[0] = spoiled[site].flat[0], bad
        with pytest.raises(ArithmeticError):
            product(
                sweeps.Operator.from_arrays(operator, DOUBLE),
                sweeps.Train.from_arrays(cores, DOUBLE),
            )
        spoiled[site].flat[0] = good


@pytest.mark.parametrize("dtype", DTYPES[1::2], ids=str)
@pytest.mark.parametrize("name", ["independent", "deparallelise"])
def test_a_choice_of_columns_gives_the_matrix_back(rng, name, dtype):
    for _ in range(40):
        rank = rng.integers(1, 5)
        columns = values(rng, (rank + rng.integers(4), rank), dtype)
        picks = np.r_[np.arange(rank), rng.integers(rank, size=rng.integers(6))]
        matrix = np.ascontiguousarray(
            columns[:, picks] * 2.0 ** rng.integers(-200, 200, len(picks))
        )
        basis, factors = getattr(sweeps, name)(matrix, 1e-13)
        assert basis.shape[1] == rank
        assert (abs(basis @ factors - matrix).max(0) <= 1e-12 * abs(matrix).max(0)).all()


def test_a_failure_in_the_extension_falls_back_on_torch(rng, monkeypatch):
    def fail(*given):
        raise FloatingPointError

    state = random_state(rng, 10, 5)
    program = qtt.compile(STENCIL, state.layout)
    exact = exact_product(arrays(program.to_mpo()), arrays(state))
    monkeypatch.setattr(native.sweeps, "Sweep", fail)
    assert distance(arrays(program(state, 1e-9)), exact) < 1e-9


def test_the_memory_limit_holds(rng, monkeypatch):
    state = random_state(rng, 30, 40)
    program = qtt.compile(STENCIL, state.layout)
    monkeypatch.setattr(qtt.settings, "memory_limit", 10**5)
    with pytest.raises(qtt.LimitError, match="memory_limit"):
        program(state, 1e-9)


def test_ctrl_c_stops_a_sweep_and_other_threads_run_meanwhile(rng):
    bonds = [1, *[64] * 199, 1]
    cores = [values(rng, (a, 2, b), DOUBLE) for a, b in zip(bonds, bonds[1:])]
    train = sweeps.Train.from_arrays(cores, DOUBLE)
    sweep, operator = sweeps.Sweep(train, 1e10), sweeps.Operator.diagonal(train)
    started, interval = threading.Event(), sys.getswitchinterval()
    other = threading.Thread(target=lambda: started.wait() and _thread.interrupt_main())
    other.start()
    sys.setswitchinterval(1000)  # so that the thread runs only once the sweep lets go of the GIL
    try:
        with pytest.raises(KeyboardInterrupt):
            started.set()
            sweep.multiply(operator, 0.0, 64, 4, 8, 1e3, False)
    finally:
        sys.setswitchinterval(interval)
        other.join()
    with pytest.raises(ValueError):  # it had begun, and did not finish
        sweep.truncate(0.1, 5, 1.1, False)
    with pytest.raises(ValueError):
        sweep.multiply(operator, 0.0, 64, 4, 8, 1e3, False)


def test_a_batch_in_threads_equals_its_members_bit_for_bit(rng):
    members = [random_state(rng, 30, 6, graded=True) for _ in range(12)]
    program = qtt.compile(STENCIL, members[0].layout)
    batch = qtt.State.stack(members)
    alone = program(batch, 1e-6).cores
    torch.set_num_threads(3)
    try:
        shared = program(batch, 1e-6).cores
    finally:
        torch.set_num_threads(1)
    assert all(map(torch.equal, alone, shared))
    assert all(map(torch.equal, *(program(members[0], 1e-6).cores for _ in range(2))))
