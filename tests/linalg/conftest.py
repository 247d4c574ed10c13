import pytest

from qttcompile.linalg import eigenvalues, exponential, systems


@pytest.fixture
def no_dense(monkeypatch):
    """The methods for large arrays, on arrays small enough to check."""
    for module in (eigenvalues, exponential, systems):
        monkeypatch.setattr(module, "SMALL", 0)
        monkeypatch.setattr(module, "LARGEST_DENSE", 0)
