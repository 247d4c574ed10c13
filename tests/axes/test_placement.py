import math
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from qttcompile import Axis, Layout, factorize, indices
from qttcompile.axes.axis import rename_axis
from qttcompile.axes.placement import interleave_by_weight, place, sort_digits
from qttcompile.axes.resize import refine_axis, resize_axis

x, y = Axis("x", 32), Axis("y", bases=(3, 2, 2))


def peak_rank(matrix, old, new, spots):
    """The largest rank of `matrix[old, new]` with each of their digits at its spot."""
    padding = [(0, math.prod(axis.bases) - axis.size) for axis in (old, new)]
    tensor = np.pad(matrix, padding).reshape(old.bases + new.bases).astype(float)
    ranks = []
    for cut in set(spots):
        left = [k for k, spot in enumerate(spots) if spot <= cut]
        moved = np.moveaxis(tensor, left, range(len(left)))
        ranks.append(np.linalg.matrix_rank(moved.reshape(math.prod(moved.shape[: len(left)]), -1)))
    return max(ranks)


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("old", [x, y, Axis("x", 27)])
@pytest.mark.parametrize("scale", [1, 2, 3, Fraction(1, 2), Fraction(1, 3)])
def test_no_placement_in_order_has_a_lower_rank(old, scale, direction):
    new = (
        resize_axis(old, -(-old.size // scale), scale)
        if scale >= 1
        else refine_axis(old, int(1 / scale))
    )
    layout = Layout([old], [[digit] for digit in old][::direction])
    matrix = np.equal.outer(np.arange(old.size), [scale * n for n in range(new.size)])
    own = [(layout.sites.index((digit,)), 0, 0) for digit in old]
    found = [(s, side, k * abs(side)) for s, side, k in place(layout, old.name, new, scale).spots]
    rivals = combinations_with_replacement(own, len(new.bases))
    best = min(peak_rank(matrix, old, new, [*own, *spots]) for spots in rivals)
    assert peak_rank(matrix, old, new, own + found) <= best


@pytest.mark.parametrize("size", [2**30, 3**20, 10**9])
@pytest.mark.parametrize("step", [2, 3, 4, 6, 7, 16])
def test_a_step_costs_at_most_its_own_size_in_rank(size, step):
    old, (i, j) = Axis("i", size), indices("i j")
    new = rename_axis(resize_axis(old, -(-size // step), step), "j")
    spots = {digit: (k, 0, 0) for k, digit in enumerate(old)}
    spots.update(zip(new, place(Layout.serial(old), "i", new, step).spots))
    sites = [[d for d in spots if spots[d] == spot] for spot in sorted(set(spots.values()))]
    assert max(factorize(i == step * j, Layout([old, new], sites)).ranks) <= step


@given(st.permutations([*x, *y]))
def test_sorting_one_axis_moves_no_other(digits):
    layout = sort_digits(Layout([x, y], [[digit] for digit in digits]), ["x"])
    after = [site[0] for site in layout.sites]
    assert [d for d in after if d.axis == "x"] in (list(x), list(x)[::-1])
    assert all(old == new for old, new in zip(digits, after) if old.axis == "y")


def test_interleaving_goes_by_weight():
    z = Axis("z", 2)
    sites = interleave_by_weight(Layout.fused(z, x, y), ["x", "y"]).sites
    assert [site[0] for site in sites] == [x[0], x[1], x[2], y[0], x[3], y[1], x[4], y[2], z[0]]
