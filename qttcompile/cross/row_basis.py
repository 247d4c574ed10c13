"""A matrix's rows as combinations of a few of them, chosen by a weighted, pivoted QR."""

import math
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array
from ..backend.pivoted import lapack, pivoted_qr
from ..tt.budget import tail_weights

_MARGIN = 64  # how far below the cut the extra pivots may go


class Cut(NamedTuple):
    """Where to stop taking pivots."""

    error: float  # the weighted norm that may be dropped
    noise: float  # the size of the values' own noise, which no rank can follow
    rank: int
    strict: bool  # whether needing more than `rank` ends the work


class RowBasis:
    """From `values` as `(columns, rows)`, weights for both, and the values' precision `eps`."""

    def __init__(self, values: Array, rows: Array, columns: Array, cut: Cut, eps: float) -> None:
        matrix = values * columns[:, None] * rows
        self.rows, self.columns = rows, columns
        self.scale = max(float(np.abs(matrix).max()), np.finfo(np.float64).tiny)
        self.packed, self.order, sizes = pivoted_qr(matrix / self.scale)
        # The norm that each rank would drop.
        self.lost = np.sqrt(
            tail_weights(np.square(np.abs(np.triu(self.packed[: len(sizes)]))).sum(1))
        )
        noise = cut.noise and cut.noise * math.sqrt((rows @ rows) * (columns @ columns))
        error, noise = (min(size, self.scale / 2) / self.scale for size in (cut.error, noise))
        floor = max(noise, max(eps / 2, 8 * np.finfo(np.float64).eps) * self.lost[0])
        needed = int(np.count_nonzero(self.lost > max(error, floor)))
        # The columns not sampled have larger errors. A few more pivots cover those where the
        # spectrum falls fast; a lower cut would do the same, but would chase faint noise.
        ample = int(np.count_nonzero(self.lost > max(error / _MARGIN, floor)))
        self.rank = min(needed + needed // 8 + 2, ample, cut.rank)
        self.capped = needed > cut.rank

    def rest(self) -> float:
        """The size of the white noise that would need as many pivots."""
        rank = self.rank // 2  # the last pivots of a random matrix are smaller than its entries
        rows, columns = self.rows[self.order[rank:]], self.columns
        share = math.sqrt(rows @ rows) * math.sqrt(columns @ columns * (1 - rank / len(columns)))
        return float(self.scale * self.lost[rank] / share)

    def interpolation(self) -> tuple[Array, Array]:
        """The chosen rows (one, if all are zero), and the coefficients `(row, chosen)` of all."""
        packed, rows, rank = self.packed, self.rows, self.rank
        chosen, others = self.order[: max(rank, 1)], self.order[rank:]
        mix = np.zeros((len(rows), len(chosen)), packed.dtype)
        mix[chosen, np.arange(len(chosen))] = 1
        if 0 < rank < len(rows):
            solved = lapack("trtrs", packed.dtype)(packed[:rank, :rank], packed[:rank, rank:])[0]
            mix[others] = solved.T * (rows[chosen] / rows[others, None])
        return chosen, mix
