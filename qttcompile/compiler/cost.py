"""What steps cost to run, in seconds on one CPU core.

Only ratios matter to the scheduler. `python -m benchmarks calibration` checks the constants.
"""

import functools
import math
from collections.abc import Sequence

from opt_einsum.helpers import flop_count

from ..ir.steps.base import Step, rank_of
from ..tt.cores import rank_bounds
from ..tt.permutation import Permutation, permutation_rank

SITE_SECONDS = 170e-6  # the calls that one site takes, however small
PRODUCT_FLOPS = 35e9
QR_FLOPS = 25e9
SVD_FLOPS = 5e9  # for a count of rows * columns * min(rows, columns) * 2
_BETWEEN, _GROWTH = 1.1, 0.12
_PROBES = 20  # beyond the rank
_MOVED = 8  # the most that moving sites is taken to multiply a state's rank by


def grown(rank: int, step: Step) -> int:
    """A state's rank between `step` and the next stage, where it must be kept more accurately."""
    return round(rank * _BETWEEN * math.pow(rank_of([step]), _GROWTH))


@functools.lru_cache(maxsize=64)
def _ranks(dims: tuple[int, ...], rank: int) -> list[int]:
    return [1, *rank_bounds(dims, [rank] * (len(dims) - 1)), 1]


def _stage_cost(shapes: Sequence[Sequence[int]], rank: int) -> float:
    """The time of one operator with cores of these shapes."""
    old, new = (_ranks(tuple([shape[leg] for shape in shapes]), rank) for leg in (2, 1))
    return sum(
        _site_cost(*shape, *old[k : k + 2], *new[k : k + 2]) for k, shape in enumerate(shapes)
    )


@functools.lru_cache(maxsize=8192)
def _site_cost(a: int, o: int, i: int, b: int, p: int, q: int, r: int, s: int) -> float:
    # Operator (a, o, i, b), state (p, i, q), result (r, o, s), and n probes.
    sizes = {"a": a, "o": o, "i": i, "b": b, "p": p, "q": q, "r": r, "s": s, "n": s + _PROBES}
    contractions = ("nbqip", "nbipoa", "rapiq", "raiqob", "robqn", "robqs")
    products = sum(flop_count(indices, True, 2, sizes) for indices in contractions)
    return float(SITE_SECONDS + products / PRODUCT_FLOPS + 8 * r * o * s * sizes["n"] / QR_FLOPS)


class Model:
    """The prices that steps ask for."""

    def steps(self, steps: Sequence[Step], rank: int) -> float:
        """Steps in a row."""
        ranks = [rank, *[grown(rank, step) for step in steps]]
        return sum(step.cost(self, before) for step, before in zip(steps, ranks))

    def product(self, shapes: Sequence[Sequence[int]], idle: Sequence[bool], rank: int) -> float:
        """An operator with cores of these shapes."""
        return _stage_cost(shapes, rank)

    def reorder(self, move: Permutation, rank: int) -> float:
        """Exchanges of neighbouring sites."""
        grown = min(rank * min(permutation_rank(move), _MOVED), math.isqrt(math.prod(move.dims)))
        return move.plan()[2] * (SITE_SECONDS + 2 * (2 * grown) ** 3 / SVD_FLOPS)

    def addition(self, dims: tuple[int, ...], terms: int, rank: int) -> float:
        """Rounding a sum."""
        wide = _ranks(dims, rank * terms)
        return sum(SITE_SECONDS + 8 * r**2 * (r / QR_FLOPS + rank / SVD_FLOPS) for r in wide)


MODEL = Model()
