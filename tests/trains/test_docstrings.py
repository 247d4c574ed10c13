"""The examples in this layer's docstrings give what they show."""

import doctest
import importlib
import pkgutil

import pytest
import torch

import qttcompile as qtt
from qttcompile import trains

MODULES = [module.name for module in pkgutil.iter_modules(trains.__path__, "qttcompile.trains.")]


@pytest.mark.parametrize("name", [*MODULES, "qttcompile.gates.fftshift"])
def test_examples(name):
    module = importlib.import_module(name)
    assert doctest.testmod(module, extraglobs={"qtt": qtt, "torch": torch}).failed == 0


@pytest.mark.parametrize("cls", [qtt.State, qtt.MPO])
def test_every_member_has_an_example(cls):
    names = [name for name in dir(cls) if not name.startswith("_")]
    assert [name for name in names if "Example:" not in getattr(cls, name).__doc__] == []
