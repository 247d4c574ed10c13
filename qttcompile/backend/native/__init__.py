"""The compiled sweeps, if they were built when the package was installed."""

from importlib.util import find_spec

try:
    from . import sweeps
except Exception as error:  # a SciPy with other integers gives TypeError, and NumPy ValueError
    MISSING = str(error) if find_spec(f"{__name__}.sweeps") else "no extension was installed"
else:
    MISSING = ""

__all__ = ["MISSING", "sweeps"]
