"""An operator on one axis, spread over the sites of a layout."""

from collections.abc import Sequence

from ..axes.layout import Layout, digit_places, named_axes, site_dims
from ..backend.arrays import Array
from ..common.settings import check_memory
from ..ir.local import site_cores
from ..tt.operators import passive_core


def embed(cores: Sequence[Array], name: str, layout: Layout) -> list[Array | None]:
    """From a core for each digit of an axis, one for each site; None where it is the identity.

    The axis's digits must rise or fall along the train, as `sort_digits` leaves them.
    """
    axis, dims = named_axes(layout)[name], site_dims(layout)
    first, last = sorted(digit_places(layout)[axis[end]][0] for end in (0, -1))
    largest = max(dims[first : last + 1]) * max(map(len, cores))
    check_memory(16 * largest**2, "a site of the filter")
    own = site_cores(layout, [([digit], core) for digit, core in zip(axis, cores)])
    for k in range(first, last):
        if k not in own and k - 1 in own and (rank := own[k - 1].shape[3]) > 1:
            own[k] = passive_core(rank, dims[k], own[k - 1].dtype)
    return [own.get(k) for k in range(len(dims))]
