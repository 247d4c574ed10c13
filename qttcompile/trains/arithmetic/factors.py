"""An elementwise product whose factors first lose what cannot matter to it."""

from ...tt.apply.product import multiply_trains
from ...tt.budget import Truncation
from ...tt.error import sweep_roundoff, worst
from ...tt.measure import log_norm
from ...tt.rounding import round_train
from ...tt.train import Train

_WORTH = 32  # the rank from which the extra sweeps cost little beside the product
_ROUGH = Truncation(1e-2, 8)  # enough to tell the product's size
_SHARE = 0.1  # of tol, for each factor


def multiply_rounded(first: Train, second: Train, goal: Truncation) -> Train:
    """`multiply_trains`, which is quicker on factors that hold fewer digits.

    No entry of b exceeds its norm, so rounding a by e moves the product by at most e |a| |b|.
    """
    both = first, second
    low = min(train.rank for train in both) < _WORTH
    waits = first.device.type != "cpu"  # each of the sweeps below would wait for the device
    if low or not goal.tol or waits or any(train.batch or train.tracked for train in both):
        return multiply_trains(first, second, goal)
    scale = float(log_norm(first) + log_norm(second))

    def share(product: Train) -> float:
        """The product's norm over that of the factors. It is NaN if one of them is zero."""
        return float(2.0 ** (float(log_norm(product)) - scale))

    rough = [round_train(train, _ROUGH) for train in both]
    tol = _SHARE * goal.tol * share(multiply_trains(rough[0], rough[1], _ROUGH))
    if tol > 10 * sweep_roundoff(first.dtype, len(first)):
        a, b = (round_train(train, Truncation(tol)) for train in both)
        result = multiply_trains(a, b, goal)
        moved, size = worst(a.error.total()) + worst(b.error.total()), share(result)
        if moved < 3 * _SHARE * goal.tol * size:  # or else the rough product was too large
            return result.with_error(result.error.with_truncation(moved / size))
    return multiply_trains(first, second, goal)
