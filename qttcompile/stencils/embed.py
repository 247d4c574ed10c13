"""An operator on one axis, spread over the sites of a layout."""

import math
from collections.abc import Sequence

import numpy as np

from ..axes.layout import Layout, digit_bases, digit_places, named_axes
from ..backend.arrays import Array
from ..common.settings import check_memory


def embed(cores: Sequence[Array], name: str, layout: Layout) -> list[Array | None]:
    """From a core for each digit of an axis, one for each site; None where it is the identity.

    The axis's digits must rise or fall along the train, as `sort_digits` leaves them.
    """
    pairs, places = list(zip(named_axes(layout)[name], cores)), digit_places(layout)
    if places[pairs[0][0]][0] > places[pairs[-1][0]][0]:
        pairs = [(digit, core.transpose(3, 1, 2, 0)) for digit, core in reversed(pairs)]
    found: list[Array | None] = []
    bases, rank = digit_bases(layout), 1
    for site in layout.sites:
        own = [(digit, core) for digit, core in pairs if digit in site]
        if len(own) == len(site) == 1 or (not own and rank == 1):
            found.append(own[0][1] if own else None)
        else:
            size = math.prod(bases[digit] for digit in site)
            check_memory(16 * (size * max(map(len, cores))) ** 2, "a site of the filter")
            order = [digit for digit, _ in own] + [digit for digit in site if digit.axis != name]
            block = np.eye(rank, dtype=np.result_type(*cores))
            for _, core in own:
                block = np.tensordot(block, core, 1)
            for digit in order[len(own) :]:
                block = block[..., None, None, :] * np.eye(bases[digit])[:, :, None]
            outs = [1 + 2 * order.index(digit) for digit in site]
            block = block.transpose(0, *outs, *[k + 1 for k in outs], -1)
            found.append(block.reshape(rank, size, size, -1))
        rank = own[-1][1].shape[-1] if own else rank
    return found
