"""The compiled sweeps, if they were built when the package was installed."""

try:
    from . import sweeps
except ImportError as error:
    MISSING = str(error)
else:
    MISSING = ""

__all__ = ["MISSING", "sweeps"]
