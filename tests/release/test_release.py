"""What release 0.1.0 stored still opens, and what was written against it still runs."""

import json
import pickle
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch

import qttcompile as qtt
from tests.reference import assert_close

FOLDER = Path(__file__).parents[1] / "data" / "release-0.1"
WRITER = runpy.run_path(str(FOLDER / "write.py"))
ARRAY, LAYOUT = WRITER["ARRAY"], WRITER["LAYOUT"]
RESULTS = dict(np.load(FOLDER / "results.npz"))
SIGNATURES = json.loads((FOLDER / "signatures.json").read_text())


@pytest.fixture(scope="module", params=["pickle", "torch.save"])
def stored(request):
    if request.param == "pickle":
        return pickle.loads((FOLDER / "objects.pickle").read_bytes())
    return torch.load(FOLDER / "objects.pt", weights_only=False)


def test_states_and_operators(stored):
    states = stored["states"]
    assert states["plain"].layout == LAYOUT
    assert_close(states["plain"], ARRAY)
    assert_close(qtt.run(qtt.Flip("x"), states["plain"] + 1).round(), ARRAY[::-1] + 1)
    assert_close(states["single"], 1j * ARRAY, 1e-5)
    assert_close(states["batch"], np.stack([ARRAY, 2 * ARRAY]))
    assert 0.1 < states["capped"].error < 1
    assert_close(stored["mpo"].to_dense(), ARRAY)


@pytest.mark.parametrize(("name", "fresh"), WRITER["gates"]().items())
def test_gates(stored, name, fresh):
    gate = stored["gates"][name]
    assert (gate, hash(gate), repr(gate)) == (fresh, hash(fresh), repr(fresh))
    assert_close(qtt.compile(gate, LAYOUT)(stored["states"]["plain"]), RESULTS[name])
    assert pickle.loads(pickle.dumps(gate)) == fresh


def test_inverses_of_stored_gates(stored):
    gates = stored["gates"]
    for name in ("affine inverse", "wavelet", "fourier", "controlled", "matrix"):
        assert_close(qtt.run(gates[name].inverse(), RESULTS[name]), ARRAY)
    with pytest.raises(qtt.QTTError, match="forgets the bases"):
        qtt.Circuit(gates["swap"], gates["reorder"]).inverse()


@pytest.mark.parametrize("name", ["fused", "steps", "trainable"])
def test_programs_and_state_dicts(stored, name, tmp_path):
    program, loaded = stored["programs"][name], WRITER["programs"]()[name]
    loaded.load_state_dict(torch.load(FOLDER / "state_dicts.pt", weights_only=True)[name])
    qtt.save(program, tmp_path / "again")
    for each in (program, loaded, qtt.load(tmp_path / "again")):
        assert_close(each(stored["states"]["plain"]).to_dense().detach(), RESULTS[name])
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


def test_a_pickle_opens_before_the_package_is_imported():
    code = (
        "import pickle, sys; pickle.load(open(sys.argv[1], 'rb')); "
        "import qttcompile as qtt; print(qtt.indices('i') < 2)"
    )
    command = [sys.executable, "-c", code, FOLDER / "objects.pickle"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr


def test_every_public_signature_still_takes_its_arguments():
    today = WRITER["signatures"]()
    assert set(SIGNATURES) <= set(today)
    for name, old in SIGNATURES.items():
        if name.endswith("__") and not name.endswith("__init__"):
            continue  # Python calls these itself, by position
        old, new = old or [], today[name] or []
        assert new[: len(old)] == old, name
        required = [p for p in new[len(old) :] if "_empty" in p[2] and "VAR" not in p[1]]
        assert required == [], name
