"""Exact whole powers of a state's entries."""

import functools
import math
from itertools import combinations_with_replacement

import numpy as np
from torch import Tensor

from ...autodiff.algebra import conj, scale
from ...autodiff.nodes import Edge
from ...autodiff.products import multiply
from ...autodiff.tape import is_recording, record
from ...backend.arrays import Array, from_numpy
from ...common.settings import check_limit, check_memory
from ...tt.algebra import hadamard
from ...tt.budget import Truncation
from ...tt.cores import Cores, ranks_of
from ...tt.dense import contract, exact_cores
from ...tt.scaling import balance, extract_exponent, gauge
from ...tt.train import Train


def power(train: Train, count: int) -> Train:
    """The entries to a `count` of 1 or more."""
    if count == 1:
        return train.held_as(list)
    if not is_recording(train):
        return Train(_power(train.cores, count))

    def times_slope(given: Train, goal: Truncation, base: Train = train) -> Train:
        product = multiply(given, power(base, count - 1), goal)
        return scale(product, from_numpy(np.array(float(count)))).with_error(product.error)

    edge = Edge(train, lambda given, goal: times_slope(given, goal, conj(train)), times_slope)
    return record(power(train.detached(), count), None, edge)


def _power(cores: Cores, count: int) -> list[Tensor]:
    """A bond carries the monomials of degree `count` in what it carried before.

    So rank 2 becomes `count + 1`, where repeated products would give `2**count`.
    """
    widest, dims = max(ranks_of(cores), default=1), [core.shape[-2] for core in cores]
    if count == 1:
        return list(cores)
    if widest == 1:
        half = _power(cores, count // 2)
        square = hadamard(half, half)
        return hadamard(square, cores) if count % 2 else square
    rank = math.comb(widest + count - 1, widest - 1)
    if math.prod(dims) <= 4 * rank**2:  # the array is no larger than a few such cores
        check_memory(4 * math.prod(dims) * cores[0].element_size(), "**")
        vector, exponent = extract_exponent(contract(cores), 1)
        return balance(exact_cores(vector**count, dims), exponent * count)
    cure = f"Use qtt.elementwise(lambda a: a**{count}, s), or qtt.multiply"
    check_limit("rank_limit", rank, "** is exact, and would reach rank {}", cure)
    members = cores[0].shape[:-3].numel()
    check_memory(members * (sum(dims) + widest * max(dims)) * rank**2 * 16, "**")
    unit = gauge(Train(cores))
    parts, shifts = zip(*[_symmetric_power(core, count) for core in unit.cores])
    return balance(parts, unit.exponent * count + sum(shifts))


def _symmetric_power(core: Tensor, count: int) -> tuple[Tensor, Tensor | int]:
    """How a core maps monomials to monomials, and an exponent of two that was taken out."""
    found, (left, _, right) = core, core.shape[-3:]
    total: Tensor | int = 0
    for degree in range(2, count + 1):
        tables = _monomials(left, degree)[0], *_monomials(right, degree)[1:]
        products, parents, last = (from_numpy(table).to(core.device) for table in tables)
        terms = found[..., :, None, :, parents] * core[..., None, :, :, last]
        rows = math.comb(left + degree - 1, degree)
        empty = core.new_zeros(*core.shape[:-3], rows, *terms.shape[-2:])
        found, exponent = extract_exponent(empty.index_add(-3, products, terms.flatten(-4, -3)), 3)
        total = total + exponent
    return found, total


@functools.lru_cache(maxsize=1024)
def _monomials(size: int, degree: int) -> tuple[Array, Array, Array]:
    """Tables between the monomials in `size` variables and those of one degree less.

    They give each lower one times each variable, and each higher one as such a product.
    """
    lower, higher = (
        {term: k for k, term in enumerate(combinations_with_replacement(range(size), n))}
        for n in (degree - 1, degree)
    )
    products = [higher[tuple(sorted((*term, i)))] for term in lower for i in range(size)]
    parents, last = zip(*[(lower[term[:-1]], term[-1]) for term in higher])
    return np.array(products, np.int64), np.array(parents, np.int64), np.array(last, np.int64)
