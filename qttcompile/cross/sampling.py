"""Independent points drawn from a train, one site after another for all of them at once."""

import numpy as np

from ..backend.arrays import Array
from .leverage import orthonormal

_NUMBERS = 2**20  # points times values times rank in one pass, which then stays in the cache


def draw(
    cores: list[Array], power: int, count: int, generator: np.random.Generator
) -> tuple[Array, float]:
    """The sites' values `(count, sites)`, drawn with the train's entries to `power` as weights.

    Also the estimated share of the weight that is negative, which is inf if the total is not
    positive. Negative weights are drawn as if they were zero.
    """
    if power == 2:  # with the later sites orthonormal, a partial point's weight is its square
        cores = [core.T.copy() for core in orthonormal([core.T for core in cores[::-1]])[::-1]]
    sums = _right_sums(cores) if power == 1 else []
    if not (sums[0].sum() > 0 if power == 1 else cores[0].any()):
        return np.zeros((0, len(cores)), np.int64), np.inf
    digits, negative = np.empty((len(cores), count), np.int64), 0.0
    step = max(_NUMBERS // max(core[0].size for core in cores), 1)
    for start in range(0, count, step):
        points = np.arange(min(step, count - start))
        rows = np.ones((len(points), 1))
        for k, core in enumerate(cores):
            left, d, right = core.shape
            options = (rows @ core.reshape(left, -1)).reshape(-1, right)
            if power == 2:
                parts = options.view(np.float64)
                weights = np.einsum("pr,pr->p", parts, parts).reshape(-1, d).T
            else:
                signed = sums[k].T @ rows.T
                weights = np.maximum(signed, 0)
            totals = weights.cumsum(0)  # (value, point)
            totals[-1] = np.maximum(totals[-1], np.finfo(np.float64).tiny)
            if power == 1:
                negative += float(((weights - signed).sum(0) / totals[-1]).sum())
            picked = (totals[:-1] <= generator.random(len(points)) * totals[-1]).sum(0)
            digits[k, start : start + step] = picked
            rows = options.take(points * d + picked, 0) / totals[-1, :, None] ** (1 / power)
    return digits.T, negative / max(count, 1)


def _right_sums(cores: list[Array]) -> list[Array]:
    """For each site `(left, d)`: the sum over all later sites, up to a factor."""
    total, found = np.ones(1), []
    for core in reversed(cores):
        found.append(core @ total)
        total = found[-1].sum(1)
        total = total / (np.abs(total).max() or 1)
    return found[::-1]
