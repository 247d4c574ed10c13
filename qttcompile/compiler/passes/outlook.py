"""Whether fusing two operators will repay its own time, judged before any of it is spent."""

import math
from collections.abc import Sequence

from ...ir.fusion import is_kronecker, shared_sites
from ...ir.narrow import suits_a_sweep
from ...ir.steps.apply import Apply, active_sites
from ...tt import operators
from ..cost import Model, active_window, compose_seconds, compress_seconds, engine_model

_PRODUCT_RANK, _LOSSLESS_RANK = 700, 128  # before compression; larger ones take too long
_PRODUCT_ENTRIES = 2**25  # a quarter of a gigabyte
# Compression leaves about the greater rank times this power of the lesser. Stencils and wavelets
# shrink much; the products of users' states and matrices, which are lossless, hardly do.
_SHRINKS, _LOSSLESS_SHRINKS = 0.2, 0.8
_FEW_SITES = 8  # one sweep over so few sites takes less time than forming any product
# Time allowed for each use even if fusing saves none: seconds, plus a share of the pair's time.
_TOLERATED, _TOLERATED_SHARE = 40e-6, 0.05


class Outlook:
    """The shapes that a product will have, and is expected to have once it is compressed."""

    def __init__(self, first: Apply, second: Apply, model: Model, state_rank: int) -> None:
        self.model, self.state_rank, self.parts = model, state_rank, (first, second)
        self.lossless_only = first.lossless_only or second.lossless_only
        self.shapes = operators.compose_shapes(second.cores, first.cores)
        self.rank = max(shape[0] for shape in self.shapes)
        self.passive = [False] * len(self.shapes)
        if shared_sites(self.parts):
            self.passive = list(map(min, first.passive, second.passive))
        self.active = [shape for shape, skip in zip(self.shapes, self.passive) if not skip]
        power = _LOSSLESS_SHRINKS if self.lossless_only else _SHRINKS
        low, high = sorted((first.rank, second.rank))
        self.expected = self.rank if is_kronecker(first, second) else round(high * low**power)
        self.compressing = compress_seconds(self.active, self.expected)
        self.apart = self.model.steps(self.parts, state_rank)
        self.tolerated = _TOLERATED + _TOLERATED_SHARE * self.apart * (not self.lossless_only)

    def _price(self, rank: int) -> float:
        shapes = [(min(a, rank), o, i, min(b, rank)) for a, o, i, b in self.shapes]
        return self.model.product(shapes, self.passive, self.state_rank)

    def is_worth_compressing(self, uses: int) -> bool:
        """Whether compressing the product repays its time, once the product has been formed."""
        saved = self._price(self.rank) - self._price(self.expected)
        return self.compressing <= uses * (saved + self.tolerated)

    def is_worth_composing(self, uses: int) -> bool:
        """Whether forming the product repays its time, with or without compression."""
        first, second = self.parts
        if suits_a_sweep(first, second):
            shapes = [(a, o * o, i * i, b) for a, o, i, b in second.shapes]
            own = [shapes[k] for k in active_sites([second])]
            host = engine_model(first.cores[0].device)
            spent = host.product(own, [False] * len(own), first.rank) + compose_seconds(own)
            # Smoothing more adds no rank, so the product costs what the dearer factor does.
            saved = min(part.cost(self.model, self.state_rank) for part in self.parts)
            return spent <= uses * (saved + self.tolerated)
        budget = _LOSSLESS_RANK if self.lossless_only else _PRODUCT_RANK
        if self.rank > budget and min(first.rank, second.rank) > 1:
            return False
        if sum(map(math.prod, self.shapes)) > _PRODUCT_ENTRIES:
            return False
        spent, apart = compose_seconds(self.active), self.apart
        if is_kronecker(first, second) or not self.is_worth_compressing(uses):
            # The product will not be compressed, so it must be cheaper at its full rank.
            return spent <= uses * (apart - self._price(self.rank) + self.tolerated)
        saved = apart - self._price(self.expected)
        return spent + self.compressing <= uses * (max(saved, 0) + self.tolerated)


def may_be_worth_fusing(run: Sequence[Apply], uses: int) -> bool:
    """A quick test, false if `run` is used once and each of its operators spans few sites."""
    if uses > 1:
        return True
    return any(len(active_window(step.passive)) > _FEW_SITES for step in run)
