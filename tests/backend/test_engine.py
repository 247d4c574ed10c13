import importlib
import sys
import warnings

import pytest
import torch

import qttcompile as qtt
from qttcompile.backend import engine, native
from qttcompile.backend.engine import host_arrays


def test_only_plain_tensors_on_the_host_are_given_to_the_compiled_engine():
    trained = torch.ones(1, requires_grad=True)
    assert host_arrays([None, torch.tensor([1j]).conj()]) == [None, [-1j]]
    assert host_arrays([trained]) is host_arrays([torch.ones(1, device="meta")]) is None
    with torch.no_grad():
        assert host_arrays([trained]) == [[1]]


@pytest.mark.parametrize("wanted", [True, False])
def test_a_missing_extension_is_named_once_unless_it_is_turned_off(monkeypatch, wanted):
    monkeypatch.setattr(native, "MISSING", "no compiler")
    monkeypatch.setattr(engine, "_noted", False)
    monkeypatch.setattr(qtt.settings, "native", wanted)
    with warnings.catch_warnings(record=True, action="always") as caught:
        wave = qtt.State.sin(qtt.Axis("x", 2**20))
        assert not caught
        qtt.multiply(wave, wave).round()
    assert ["no compiler" in str(w.message) for w in caught] == [True] * wanted
    assert all(w.filename == __file__ for w in caught)


def test_an_extension_for_another_scipy_counts_as_missing(tmp_path, monkeypatch):
    (tmp_path / "misfit").mkdir()
    with open(native.__file__) as source:
        (tmp_path / "misfit/__init__.py").write_text(source.read())
    (tmp_path / "misfit/sweeps.py").write_text("raise TypeError('dgemm has wrong signature')")
    monkeypatch.syspath_prepend(tmp_path)
    assert "wrong signature" in importlib.import_module("misfit").MISSING
    del sys.modules["misfit"]
