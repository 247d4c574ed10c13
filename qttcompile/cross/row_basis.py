"""A matrix's rows as combinations of a few of them, chosen by a weighted, pivoted QR."""

import math
from typing import NamedTuple

import numpy as np

from ..backend.arrays import Array
from ..backend.pivoted import PivotedQR
from ..tt.compress.svd import tail_weights

_MARGIN = 64  # extra pivots stop once the dropped norm is this far below the allowed error


class QRCutoff(NamedTuple):
    """Where to stop taking pivots."""

    error: float  # the weighted norm that may be dropped
    bearable: float  # and the larger one that may be, if it falls too slowly to be worth its pivots
    noise: float  # the size of the values' own noise, which no rank can follow
    rank: int
    strict: bool  # whether needing more than `rank` ends the work


class RowBasis:
    """From `values` as `(columns, rows)`, weights for both, and the values' precision `eps`."""

    def __init__(
        self, values: Array, rows: Array, columns: Array, cut: QRCutoff, eps: float
    ) -> None:
        matrix = values * columns[:, None] * rows
        self.rows, self.columns = rows, columns
        self.scale = max(float(np.abs(matrix).max()), np.finfo(np.float64).tiny)
        self.qr = PivotedQR(matrix / self.scale)
        self.order, squares = self.qr.order, np.square(np.abs(self.qr.packed[: len(rows)]))
        # The norm that each rank would drop. R's rows start at the diagonal.
        self.lost = np.sqrt(tail_weights(tail_weights(squares).diagonal()))
        noise = cut.noise and cut.noise * math.sqrt((rows @ rows) * (columns @ columns))
        sizes = cut.error, cut.bearable, noise
        error, bearable, noise = (min(size, self.scale / 2) / self.scale for size in sizes)
        floor = max(noise, max(eps / 2, 8 * np.finfo(np.float64).eps) * self.lost[0])
        needed = int(np.count_nonzero(self.lost > max(error, floor)))
        # `error` is small because the bonds' errors add up. Noise is the same at every bond, and
        # has no low rank. It is a tail that twice the pivots do not bring down to `error`.
        if needed > (most := 2 * np.count_nonzero(self.lost > max(bearable, floor)) + 4):
            floor = max(floor, min(bearable, 1.5 * self.lost[most]))
            needed = int(np.count_nonzero(self.lost > floor))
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
        rows, chosen = self.rows, self.order[: max(self.rank, 1)]
        if not self.rank:
            return chosen, np.eye(1, len(rows), chosen[0], self.qr.packed.dtype).T
        return chosen, self.qr.coefficients(self.rank).T * (rows[chosen] / rows[:, None])
