"""What only release 0.2.0 stored. An attribute that is lost on loading shows in behaviour."""

import dataclasses
import pickle

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close
from tests.release.releases import RELEASES

RELEASE = RELEASES["0.2"]
WRITER, RESULTS = RELEASE.writer, RELEASE.results
ARRAY, LAYOUT, FINE, WIDE = (WRITER[name] for name in ("ARRAY", "LAYOUT", "FINE", "WIDE"))
SECOND = qtt.Derivative("x", 2, boundary="reflect")


def names(kind):
    """Of the stored states or MPOs."""
    keys = [key for key in RESULTS if key.startswith(f"{kind} ") and f"{key} error" in RESULTS]
    return [key.removeprefix(f"{kind} ") for key in keys]


def saved(kind, name):
    return qtt.load(RELEASE.folder / f"{kind}-{name.replace(' ', '-')}.safetensors")


def tol_for(array):
    return 1e-4 if array.dtype in (np.float32, np.complex64) else 1e-10


def assert_same(train, key):
    assert train.error == RESULTS[f"{key} error"]
    assert train.dtype == torch.from_numpy(RESULTS[key]).dtype
    assert_close(train, RESULTS[key], tol_for(RESULTS[key]))


@pytest.fixture(params=["pickle", "torch.save"])
def stored(request):
    return RELEASE.open(request.param)


@pytest.fixture(params=["pickle", "torch.save", "state_dict", "qtt.save"])
def special(request):
    """Opens a special program by name."""

    def load(name):
        if request.param == "qtt.save":
            return saved("program", name)
        if request.param != "state_dict":
            return RELEASE.open(request.param)["special programs"][name]
        # The state_dict brings its own stages, so only the weights need a place.
        gates = WRITER["trainable_gates"]().values() if name == "weights" else []
        program = qtt.compile(qtt.Circuit(*gates), saved("program", name).in_layout)
        program.to(torch.float32 if name == "narrowed" else torch.float64)
        for weight in program.parameters():
            torch.nn.init.zeros_(weight)
        state_dicts = torch.load(RELEASE.folder / "state_dicts.pt", weights_only=True)
        program.load_state_dict(state_dicts[name])
        return program

    return load


@pytest.mark.parametrize("name", names("state"))
def test_states_keep_their_values_and_errors(stored, name, both_paths):
    array = RESULTS[f"state {name}"]
    for state in (stored["states"][name], saved("state", name)):
        flip, tol = qtt.Flip(state.layout.axes[-1].name), tol_for(array)
        assert_close(qtt.compile(flip, state.layout)(state), array[..., ::-1], tol)
        assert_close((2 * state + state).round(), 3 * array, tol)
        assert_close(qtt.multiply(state, state), array**2, tol)
        for each in (state, pickle.loads(pickle.dumps(state))):
            assert_same(each, f"state {name}")


@pytest.mark.parametrize("name", names("mpo"))
def test_mpos_keep_their_values_and_errors(stored, name):
    matrix, vector = RESULTS[f"mpo {name}"], np.arange(6.0)
    for mpo in (stored["mpos"][name], saved("mpo", name)):
        assert_same(mpo, f"mpo {name}")
        state = qtt.State.from_dense(vector, mpo.in_layout).to(mpo.dtype)
        assert_close(mpo @ state, matrix @ vector, tol_for(matrix))


@pytest.mark.parametrize("name", ["sampled", "inherited"])
def test_a_difference_still_warns_of_a_known_error(stored, name):
    with pytest.warns(qtt.AccuracyWarning, match="input's own error"):
        qtt.run(SECOND, stored["states"][name]).norm()


def test_a_difference_still_warns_of_a_saved_error():
    with pytest.warns(qtt.AccuracyWarning, match="input's own error"):
        qtt.run(SECOND, saved("state", "sampled")).norm()


def test_a_gate_still_knows_the_error_of_its_factor(stored):
    with pytest.warns(qtt.AccuracyWarning, match="factor's own error"):
        qtt.run(SECOND @ stored["factor"], qtt.State.full(FINE, 1)).norm()


def test_a_long_sum_still_warns_as_it_grows(stored):
    total = stored["states"]["long sum"]
    shapes = [(1, 2, 130), (130, 2, 130), (130, 2, 1)]
    with pytest.warns(UserWarning, match="ranks add up"):
        total + qtt.State(map(torch.ones, shapes), total.layout)


def test_gradients_reach_stored_cores(stored):
    for train in (stored["states"]["leaf"], stored["mpos"]["leaf"]):
        train.norm().backward()
        for core in train.cores:  # the norm is homogeneous in each core
            assert (core.grad * core).sum().item() == pytest.approx(np.linalg.norm(ARRAY))


@pytest.mark.parametrize("name", WRITER["trainable_gates"]())
def test_trainable_gates(stored, name):
    gate, fresh = stored["trainable gates"][name], WRITER["trainable_gates"]()[name]
    assert repr(gate) == repr(fresh)
    gradients = []
    for each in (gate, fresh):
        program = qtt.compile(each, LAYOUT)
        result = program(stored["states"]["plain"])
        assert_close(result, RESULTS[name])
        result.norm().backward()
        gradients.append(torch.cat([weight.grad.ravel() for weight in program.parameters()]))
    assert_close(*gradients, 1e-8)


def test_inverses_of_stored_gates(stored):
    inverses = [name for name in stored["gates"] if name.endswith(" inverse")]
    others = ["filter", "filter complex", "fftshift", "implicit step", "derivative zero"]
    for name in [*inverses, *others, "wavelet blocks", "wavelet taps", "fourier backward"]:
        assert_close(qtt.run(stored["gates"][name].inverse(), RESULTS[name]), ARRAY)


def test_saved_programs(stored):
    for name, program in stored["programs"].items():
        loaded = saved("program", name)
        assert_close(loaded(stored["states"]["plain"]), RESULTS[name])
        assert loaded.report == program.report
        assert len(list(loaded.parameters())) == (name == "trainable")


@pytest.mark.parametrize("name", ["ladder", "normwise", "held", "narrowed", "weights"])
def test_special_programs(special, name):
    program = special(name)
    assert_close(program(WRITER["probe"](name, program)), RESULTS[name], tol_for(RESULTS[name]))
    assert len(list(program.parameters())) == (11 if name == "weights" else 0)


def test_a_ladder_still_narrows_a_transform(special):
    state = qtt.State.delta(WIDE, 77)  # its transform has rank 1, so only the ladder adds error
    assert 1e-9 < special("ladder")(state, tol=1e-3).error < 1e-3


def test_a_normwise_error_still_counts(special):
    stopped = qtt.State.from_dense((-1.0) ** np.arange(256) + 1e-3, WIDE)
    fresh = qtt.compile(WRITER["low_pass"](), WIDE)(stopped, tol=1e-6)
    assert special("normwise")(stopped, tol=1e-6).error == pytest.approx(fresh.error, 0.2, 0)


def test_a_held_error_still_warns(special):
    with pytest.warns(qtt.AccuracyWarning, match="factor's own error"):
        special("held")(qtt.State.full(FINE, 1)).norm()


def test_a_lowered_precision_still_warns(special):
    with pytest.warns(qtt.AccuracyWarning, match="lower precision"):
        special("narrowed").double()(qtt.State.sin(WRITER["X"]))


def test_gates_that_the_compiler_made(stored):
    def compiled(name, layout):
        (gate,) = [g for _, g in stored["graphs"][name].nodes(data="gate") if g is not None]
        return qtt.compile(gate, layout)

    low_pass = compiled("normwise", WIDE)
    assert_close(low_pass(WRITER["probe"]("normwise", low_pass)), RESULTS["normwise"])
    assert_close(compiled("implicit", LAYOUT)(ARRAY), RESULTS["implicit"])
    assert_close(compiled("scaled", LAYOUT)(ARRAY), 3 * ARRAY)


def test_expression(stored):
    assert_close(qtt.factorize(stored["expression"] < 5, qtt.Axis("x", 3)), [1, 1, 0])


def test_classes_functions_and_methods(stored):
    for name, value in stored["callables"].items():
        assert value == WRITER["public"](name), name
    wave = stored["callables"]["qtt.State.sin"](WIDE)
    assert_close(stored["callables"]["qtt.State.sum"](wave), wave.to_dense().sum(), scale=1)
    assert_close(stored["bound"]["round"](), ARRAY)
    assert_close(stored["bound"]["sum"](), ARRAY.sum())
    assert_close(stored["bound"]["inverse"]()(RESULTS["filter"]), ARRAY)


def test_report(stored):
    report = stored["report"]
    assert report == stored["programs"]["fused"].report
    assert f"{report}\n" == (RELEASE.folder / "report.txt").read_text(encoding="utf-8")


def test_settings(stored):
    limits = ["digit", "site", "rank", "dense", "memory", "gate", "nesting"]
    expected = {f"{name}_limit": value for value, name in enumerate(limits, 101)}
    assert stored["settings"] == dataclasses.replace(
        type(qtt.settings)(), **expected, progress=False, native=False
    )


def test_errors(stored):
    today = WRITER["raised"]()
    assert list(today) == ["value", "type", "index", "singular", "file", "extra"]
    for name, error in today.items():
        assert (type(stored["raised"][name]), str(stored["raised"][name])) == (type(error), name)
