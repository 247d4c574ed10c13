"""The last rounding of an interpolation, which measures what it drops.

`round_train` adds up the errors of all bonds. But noise that spans many bonds is gone once one of
them drops it, so that sum is too high, and the ranks that it asks for would only hold noise.
"""

import numpy as np

from ..tt.algebra import difference
from ..tt.apply.product import round_train
from ..tt.budget import Truncation
from ..tt.measure import log_norm
from ..tt.train import Train

_WORTH = 1.25  # the least overstatement that is worth another rounding, and the least step


def round_measured(train: Train, goal: Truncation) -> Train:
    """`round_train`, with its `tol` widened for as long as the true error is within `goal`."""
    best = found = round_train(train, goal)
    asked = goal.tol
    while not found.error.capped:
        claimed = float(found.error.truncation)
        spent = claimed > asked / 2  # if not, it has dropped all that is small
        if found is best and not spent:
            break
        cut = float(np.exp2(log_norm(difference(train, found)) - log_norm(train)))
        if cut > goal.tol:
            break
        best, found.error = found, found.error._replace(truncation=cut)
        if not (spent and claimed > _WORTH * cut > 0):
            break
        asked = max(goal.tol * claimed / cut, _WORTH * asked)
        found = round_train(train, goal._replace(tol=asked))
    return best
