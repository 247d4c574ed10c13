"""What each release stored still opens, and what was written against it still runs."""

import pickle
import subprocess
import sys

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close
from tests.release.releases import RELEASES

ARRAY, LAYOUT = RELEASES["0.1"].writer["ARRAY"], RELEASES["0.1"].writer["LAYOUT"]
PROGRAMS = {"0.1": ["fused", "steps", "trainable"]}
PROGRAMS["0.2"] = [*PROGRAMS["0.1"], "recursive", "implicit", "branches", "loop", "adjoint"]
GATES = {version: list(each.writer["gates"]()) for version, each in RELEASES.items()}


def for_each(names):
    cases = [(version, name) for version in RELEASES for name in names[version]]
    return pytest.mark.parametrize(("release", "name"), cases, indirect=["release"])


@pytest.fixture(params=RELEASES)
def release(request):
    return RELEASES[request.param]


@pytest.fixture(params=["pickle", "torch.save"])
def stored(request, release):
    return release.open(request.param)


def test_states_and_operators(stored):
    states = stored["states"]
    assert states["plain"].layout == LAYOUT
    assert_close(states["plain"], ARRAY)
    assert_close(qtt.run(qtt.Flip("x"), states["plain"] + 1).round(), ARRAY[::-1] + 1)
    assert_close(states["single"], 1j * ARRAY, 1e-5)
    assert_close(states["batch"], np.stack([ARRAY, 2 * ARRAY]))
    assert 0.1 < states["capped"].error < 1
    assert_close(stored["mpo"].to_dense(), ARRAY)


@for_each(GATES)
def test_gates(release, stored, name):
    gate, fresh = stored["gates"][name], release.writer["gates"]()[name]
    assert (gate, hash(gate), repr(gate)) == (fresh, hash(fresh), repr(fresh))
    assert_close(qtt.compile(gate, LAYOUT)(stored["states"]["plain"]), release.results[name])
    assert pickle.loads(pickle.dumps(gate)) == fresh


def test_inverses_of_stored_gates(release, stored):
    gates = stored["gates"]
    for name in ("affine inverse", "wavelet", "fourier", "controlled", "matrix"):
        assert_close(qtt.run(gates[name].inverse(), release.results[name]), ARRAY)
    with pytest.raises(qtt.QTTError, match="forgets the bases"):
        qtt.Circuit(gates["swap"], gates["reorder"]).inverse()


@for_each(PROGRAMS)
def test_programs_and_state_dicts(release, stored, name, tmp_path):
    program, loaded = stored["programs"][name], release.writer["programs"]()[name]
    loaded.load_state_dict(torch.load(release.folder / "state_dicts.pt", weights_only=True)[name])
    qtt.save(program, tmp_path / "again")
    for each in (program, loaded, qtt.load(tmp_path / "again")):
        assert_close(each(stored["states"]["plain"]).to_dense().detach(), release.results[name])
        assert "Stages" in str(each.report) and len(each.graph) > 2
        assert len(list(each.parameters())) == (name == "trainable")


def test_other_objects(stored):
    others = stored["others"]
    assert_close(qtt.factorize(others["index"] < 2, qtt.Axis("i", 3)), [1, 1, 0])
    assert others["settings"] == type(qtt.settings)(memory_limit=2**30)
    assert list(map(type, others["errors"])) == [
        qtt.LayoutError,
        qtt.LimitError,
        qtt.AccuracyWarning,
    ]
    assert others["functions"][:2] == [qtt.compile, qtt.run]
    assert_close(others["partial"](ARRAY), ARRAY[::-1])


def test_a_pickle_opens_before_the_package_is_imported(release):
    code = (
        "import pickle, sys; pickle.load(open(sys.argv[1], 'rb')); "
        "import qttcompile as qtt; print(qtt.indices('i') < 2)"
    )
    command = [sys.executable, "-c", code, release.folder / "objects.pickle"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_every_public_signature_still_takes_its_arguments(release):
    today = release.writer["signatures"]()
    assert set(release.signatures) <= set(today)
    for name, old in release.signatures.items():
        if name.endswith("__") and not name.endswith("__init__"):
            continue  # Python calls these itself, by position
        old, new = old or [], today[name] or []
        assert new[: len(old)] == old, name
        required = [p for p in new[len(old) :] if "_empty" in p[2] and "VAR" not in p[1]]
        assert required == [], name
