"""An elementwise product whose factors first lose what cannot matter to it."""

from dataclasses import replace

from ..backend.arrays import is_tracked
from ..tt.apply.product import multiply_cores
from ..tt.budget import Approximation, Truncation, sweep_roundoff, worst
from ..tt.cores import Cores, batch_of, dtype_of, ranks_of
from ..tt.measure import log_norm
from ..tt.rounding import round_cores

_WORTH = 32  # the rank from which the extra sweeps cost little beside the product
_ROUGH = Truncation(1e-2, 8)  # enough to tell the product's size
_SHARE = 0.1  # of tol, for each factor


def multiply_rounded(first: Cores, second: Cores, goal: Truncation) -> Approximation:
    """`multiply_cores`, which is quicker on factors that hold fewer digits.

    No entry of b exceeds its norm, so rounding a by e moves the product by at most e |a| |b|.
    """
    both = first, second
    low = min(max(ranks_of(cores), default=1) for cores in both) < _WORTH
    if low or not goal.tol or any(batch_of(cores) or is_tracked(cores) for cores in both):
        return multiply_cores(first, second, goal)
    scale = float(log_norm(first) + log_norm(second))

    def share(product: Cores) -> float:
        """The product's norm over that of the factors. It is NaN if one of them is zero."""
        return float(2.0 ** (float(log_norm(product)) - scale))

    rough = [round_cores(cores, _ROUGH).cores for cores in both]
    tol = _SHARE * goal.tol * share(multiply_cores(rough[0], rough[1], _ROUGH).cores)
    if tol > 10 * sweep_roundoff(dtype_of(first), len(first)):
        a, b = (round_cores(cores, Truncation(tol)) for cores in both)
        result = multiply_cores(a.cores, b.cores, goal)
        moved, size = worst(a.errors()) + worst(b.errors()), share(result.cores)
        if moved < 3 * _SHARE * goal.tol * size:  # or else the rough product was too large
            cut = (result.truncation_error**2 + (moved / size) ** 2) ** 0.5
            return replace(result, truncation_error=cut)
    return multiply_cores(first, second, goal)
