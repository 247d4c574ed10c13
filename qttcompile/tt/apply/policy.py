"""What both engines follow: how many probes to draw, how to share `tol`, and what error results."""

import math
from dataclasses import dataclass

import numpy as np
import torch

from ...backend.arrays import epsilon
from ..budget import Truncation
from ..error import Error, Errors, worst

NO_CAP = 2**30  # a rank that is never reached, and fits C's int
UNITS = 8  # the least width of a block of probes, and the largest site that it keeps steady on
SPARE_PROBES = 4  # beyond a bond's full rank, since a square random matrix is ill-conditioned
# If twice the error would save more rank than this, the spectrum is too flat for one QR to sort.
SLOW_DECAY = 1.1
_SKETCH_SHARE, _FINAL_SHARE = 0.3, 0.9  # shares of tol; they add in quadrature
_SHORT = 48  # sites for which blocks of the least width are steady enough


@dataclass(slots=True)
class Policy:
    """For one product on `sites` sites."""

    goal: Truncation
    dtype: torch.dtype
    sites: int
    rounding: bool = False  # the operator is the identity

    @property
    def allowed(self) -> float:
        """The squared share of the result that each bond's basis may miss; 0 at fixed ranks."""
        share = (_SKETCH_SHARE * self.goal.tol) ** 2 / max(self.sites - 1, 1)
        return max(share, 4 * epsilon(self.dtype) ** 2) if self.goal.tol else 0.0

    @property
    def most_probes(self) -> int:
        """The most probes at a bond. Going past `max_rank` lets the sweep back choose well."""
        cap = self.goal.max_rank
        if self.rounding or not cap:  # rounding can afford to see all of its input
            return NO_CAP
        return min(max(cap + cap // 2, cap + 2 * SPARE_PROBES), NO_CAP)

    @staticmethod
    def first_probes(rank: int) -> int:
        """The probes to start with on a state of this rank, which may be more than it needs."""
        return UNITS + rank // 2

    def width(self, largest_site: int) -> int:
        """The probes in a block. Wider blocks vary less, which long trains and large sites need."""
        return UNITS * min((1 + self.sites // _SHORT) * (1 + (largest_site > UNITS)), 8)

    def is_local(self, swept: bool) -> bool:
        """Whether to keep to the operator's own sites.

        A train that no sweep has made may cancel within itself, which only a whole sweep measures.
        """
        return self.goal.local and (swept or not self.goal.tol)

    def final_tol(self, roundoff: Errors) -> float:
        """The share of the result that the sweep back may drop; 0 at fixed ranks."""
        if not self.goal.tol:
            return 0.0
        least = epsilon(self.dtype) * math.sqrt(self.sites)
        return max(self.goal.leaving(_FINAL_SHARE, roundoff).tol, least)

    def error(self, lost: Errors, forced: Errors, roundoff: Errors, starved: bool) -> Error:
        """From the squared shares `lost` within `tol` and `forced` out by the cap on ranks.

        The bases were `starved` if they needed more than `most_probes`.
        """
        most = worst(forced)
        capped = starved or (most > 0 and most > self.final_tol(roundoff) ** 2 / 2)
        cut = math.sqrt(lost + forced) if isinstance(lost, float) else np.sqrt(lost + forced)
        return Error(cut, roundoff, bool(self.goal.tol) and capped)
