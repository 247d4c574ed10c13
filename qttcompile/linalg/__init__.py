"""Linear systems, eigenvalues and matrix exponentials on trains."""

from .eigenvalues import eigsh
from .exponential import expm_multiply
from .systems import solve

__all__ = ["eigsh", "expm_multiply", "solve"]
