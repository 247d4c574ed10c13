"""Chooses the ranks of all bonds together, from the weights of their directions."""

from collections.abc import Sequence

import numpy as np

from ...backend.arrays import Array
from ..error import Errors
from .policy import SLOW_DECAY


def choose_ranks(
    weights: Array, sizes: Sequence[int], kept: Sequence[int], tol: float
) -> tuple[list[int], Errors, Errors, bool]:
    """The least ranks that drop at most `tol` from each member of a batch.

    `weights` are `(*batch, direction)`: squared shares of the norm, bond after bond. The bonds have
    `sizes` directions, of which a cap has left `kept`. Also gives the weights dropped by choice and
    by the cap, and whether they fall so slowly that sorting them better would pay.
    """
    batch, index = weights.shape[:-1], np.arange(max(sizes, default=0))
    if not sizes:
        return [], np.zeros(batch)[()], np.zeros(batch)[()], False
    table = np.zeros((*batch, len(sizes), len(index)))
    table[..., index < np.array(sizes)[:, None]] = weights
    beyond = index >= np.array(kept)[:, None]
    forced = (table * beyond).sum((-2, -1))
    table[..., beyond] = 0
    # A direction can go only with all those after it, so it ranks as the heaviest of them.
    members = table.reshape(-1, *table.shape[-2:])
    keys = np.maximum.accumulate(members[..., ::-1], -1)[..., ::-1]
    flat, each = keys.reshape(len(keys), -1), np.arange(len(keys))
    order = np.argsort(flat)
    spent = members.reshape(flat.shape)[each[:, None], order[:, :-1]].cumsum(-1)

    def within(allowance: Errors) -> Array:
        first = order[each, (spent <= np.reshape(allowance, (-1, 1))).sum(-1)]
        level = np.maximum(flat[each, first], 1e-300)
        found: Array = np.maximum((keys >= level[:, None, None]).sum(-1).max(0), 1)
        return found

    ranks = within(np.maximum(tol**2 - forced, tol**2 / 100))
    dropped = (table * (index >= ranks[:, None])).sum((-2, -1))
    return ranks.tolist(), dropped, forced, ranks.sum() > SLOW_DECAY * within(4 * tol**2).sum()
