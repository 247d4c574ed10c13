"""A state at lower ranks."""

from ..backend.arrays import is_tracked
from .algebra import trim_ranks
from .apply.compiled import compiled_round
from .budget import Approximation, Truncation
from .compress.svd import svd_truncate
from .cores import Cores, ranks_of
from .gradient import with_gradient
from .scaling import balance


def round_cores(cores: Cores, goal: Truncation) -> Approximation:
    """A state at the least ranks that meet `goal`, and that keep its gradient."""
    if not goal.tol and goal.allows(ranks_of(cores)):
        return Approximation(cores)
    if result := compiled_round(cores, goal):
        return result
    cores = cores if goal.tol else trim_ranks(balance(cores))
    if is_tracked(cores):
        return with_gradient(lambda _, c, g: svd_truncate(c, g), [None] * len(cores), cores, goal)
    return svd_truncate(cores, goal)
