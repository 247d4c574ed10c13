import numpy as np
import pytest
import torch
from hypothesis import HealthCheck, settings

import qttcompile as qtt
from qttcompile.backend import native

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
torch.set_num_threads(1)  # the matrices are small, and the tests run in several processes


def pytest_addoption(parser):
    parser.addoption("--torch-engine", action="store_true", help="turn the compiled engine off")


def pytest_configure(config):
    qtt.settings.native = not (native.MISSING or config.getoption("--torch-engine", False))


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def torch_path(monkeypatch):
    """The engine that GPUs take."""
    monkeypatch.setattr(qtt.settings, "native", False)


@pytest.fixture(params=["compiled", "torch"])
def both_paths(request, monkeypatch):
    """For tests of promises that both engines must keep."""
    if request.param == "compiled" and native.MISSING:
        pytest.skip("the compiled sweeps are not built")
    monkeypatch.setattr(qtt.settings, "native", request.param == "compiled")
