"""What steps cost to run and to fuse, in seconds on one CPU core, on each engine.

Only ratios matter to the scheduler. `python -m benchmarks calibration` fits the engines' constants
to timed products.
"""

import functools
import math
import operator
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import opt_einsum
import torch

from ..backend.engine import is_native
from ..ir.steps.base import Step, rank_of
from ..tt.cores import rank_bounds
from ..tt.permutation import Permutation, permutation_rank

SVD_FLOPS = 3e9  # for a count of rows * columns * min(rows, columns) * 2
SVD_SECONDS = 250e-6  # the torch calls around one SVD, as in a reordering
# Compiling, timed on stencils and wavelets: a product, each of its sites, and each entry.
_COMPOSE_SECONDS = (200e-6, 25e-6, 10e-9)
# Compressing: each site, and each entry of a core times the rank that is kept.
_COMPRESS_SECONDS = (80e-6, 3e-9)
# A state between stages is kept more accurately than the result. Measured on wavelets and stencils,
# its rank is greater by this factor, and by this power of the last operator's rank.
_BETWEEN, _GROWTH = 1.1, 0.12
_PROBES = 16  # beyond the rank: a block to test with, and on average one to spare
_MOVED = 8  # the most that moving sites is taken to multiply a state's rank by
# One site of a sweep. The operator is (a, o, i, b), the state (p, i, q) and the result (r, o, s);
# there are n probes. Each line is one contraction, in the order that both engines take.
_SWEEP = (
    ("obqn,aoib,piq->apn", [(0, 1), (0, 1)]),
    ("apr,piq,aoib,bqn->ron", [(0, 1), (0, 2), (0, 1)]),
    ("obqr,ros->bqs", [(0, 1)]),
)
CoreShapes = Sequence[Sequence[int]]


def contractions() -> list[str]:
    """The indices of each matrix product on a site, from opt_einsum's plan of the sweep."""
    found = []
    for equation, path in _SWEEP:
        shapes = [(2,) * len(term) for term in equation.partition("->")[0].split(",")]
        plan = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize=path)[1]
        found += ["".join(sorted(set(step[2]) - set(",->"))) for step in plan.contraction_list]
    return found


# The products that a site needs, as places in `_INDICES`; an identity site needs fewer.
_INDICES = "aoibpqrsn"
_PRODUCTS: list[Any] = [operator.itemgetter(*map(_INDICES.index, c)) for c in contractions()]
_NEEDED = {
    False: _PRODUCTS,
    True: [pick for pick in _PRODUCTS if not {"a", "b"} <= set(pick(_INDICES))],
}


def grown(rank: int, step: Step) -> int:
    """A state's rank between `step` and the next stage, where it must be kept more accurately."""
    return round(
        rank * _BETWEEN * math.pow(rank_of([step]) if step.branches else step.rank or 1, _GROWTH)
    )


@functools.lru_cache(maxsize=64)
def _ranks(dims: tuple[int, ...], rank: int) -> list[int]:
    return [1, *rank_bounds(dims, [rank] * (len(dims) - 1)), 1]


@functools.lru_cache(maxsize=8192)
def _site_cost(model: "Model", passive: bool, *given: int) -> float:
    sizes = (*given, probes := given[-1] + _PROBES)
    products = 2 * sum([math.prod(pick(sizes)) for pick in _NEEDED[passive]])
    factors = 8 * given[1] * given[-2] * given[-1] * probes
    return model.site_seconds + products / model.product_flops + factors / model.qr_flops


def active_window(passive: Sequence[bool]) -> range:
    """The sites from the first to the last that an operator acts on."""
    if False not in passive:
        return range(0)
    return range(passive.index(False), len(passive) - passive[::-1].index(False))


@dataclass(frozen=True, eq=False)
class Model:
    """The prices that steps ask for, on one engine."""

    stage_seconds: float  # the Python around one sweep
    site_seconds: float  # one site of a sweep, however small
    product_flops: float  # of matrix products
    qr_flops: float  # for a count of 8 * rows * columns * probes

    def steps(self, steps: Sequence[Step], rank: int) -> float:
        """Steps in a row."""
        pairs = Counter(zip([None, *steps], steps))
        return sum(
            count * step.cost(self, grown(rank, before) if before else rank)
            for (before, step), count in pairs.items()
        )

    def product(self, shapes: CoreShapes, passive: Sequence[bool], rank: int) -> float:
        """An operator with cores of these shapes. A sweep keeps to the sites that it spans."""
        old, new = (_ranks(tuple([shape[leg] for shape in shapes]), rank) for leg in (2, 1))
        return self.stage_seconds + sum(
            _site_cost(self, passive[k], *shapes[k], old[k], old[k + 1], new[k], new[k + 1])
            for k in active_window(passive)
        )

    def reorder(self, move: Permutation, rank: int) -> float:
        """Exchanges of neighbouring sites."""
        grown = min(rank * min(permutation_rank(move), _MOVED), math.isqrt(math.prod(move.dims)))
        return move.plan()[2] * (SVD_SECONDS + 2 * (2 * grown) ** 3 / SVD_FLOPS)

    def addition(self, dims: tuple[int, ...], terms: int, rank: int) -> float:
        """Rounding a sum."""
        old, new = _ranks(dims, rank * terms), _ranks(dims, rank)
        return self.stage_seconds + sum(
            _site_cost(self, True, 1, d, d, 1, *old[k : k + 2], *new[k : k + 2])
            for k, d in enumerate(dims)
        )


class DenseModel(Model):
    """The same steps on the whole array, whatever its rank."""

    def product(self, shapes: CoreShapes, passive: Sequence[bool], rank: int) -> float:
        """One matrix product for each site, which memory limits more than arithmetic does."""
        size = max(math.prod([shape[leg] for shape in shapes]) for leg in (1, 2))
        work = sum(size * (a + 8) * (b + 8) * i for a, _, i, b in shapes)
        return len(shapes) * SVD_SECONDS / 10 + work / self.product_flops

    def reorder(self, move: Permutation, rank: int) -> float:
        """One copy."""
        return 100 * math.prod(move.dims) / self.product_flops

    def addition(self, dims: tuple[int, ...], terms: int, rank: int) -> float:
        """One pass for each term."""
        return 20 * terms * math.prod(dims) / self.product_flops

    def conversion(self, dims: tuple[int, ...], rank: int) -> float:
        """From the array back to a train, by an SVD at each bond."""
        ranks, rests = (
            _ranks(dims, rank),
            accumulate(dims, operator.floordiv, initial=math.prod(dims)),
        )
        sides = [(r * d, rest // d) for r, d, rest in zip(ranks, dims, rests)]
        return sum(SVD_SECONDS + 2 * m * n * min(m, n) / SVD_FLOPS for m, n in sides)


def compose_seconds(shapes: CoreShapes) -> float:
    """Forming a product of operators that has cores of these shapes."""
    whole, site, entry = _COMPOSE_SECONDS
    return whole + sum(site + entry * math.prod(shape) for shape in shapes)


def compress_seconds(shapes: CoreShapes, kept: int) -> float:
    """Compressing an operator that has cores of these shapes to the rank `kept`."""
    site, entry = _COMPRESS_SECONDS
    return sum(site + entry * math.prod(s) * min(s[0], s[3], kept) for s in shapes)


COMPILED_MODEL, TORCH_MODEL = Model(60e-6, 2.5e-6, 50e9, 50e9), Model(300e-6, 120e-6, 30e9, 25e9)
DENSE_MODEL = DenseModel(**vars(COMPILED_MODEL))


def engine_model(device: torch.device) -> Model:
    """The prices of the engine that runs states on `device`."""
    return COMPILED_MODEL if device.type == "cpu" and is_native() else TORCH_MODEL
