"""The order in which digits are read, and the values that the unread ones can still give a sum.

A letter is a few digits that are read in one go. Letters are read along chains, each chain in order
and the chains in any mix, and a cut says how far each chain has been read.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import accumulate
from math import gcd
from typing import Any

from ..axes.axis import Digit

Letter = tuple[Digit, ...]
Cut = tuple[int, ...]
Shape = tuple[int, ...]  # the bases of a letter's digits
DigitTerm = tuple[int, int]  # (coefficient, base)
Block = tuple[int, int, int, int]  # (gcd, least, most, least of all finer blocks)
Reader = Callable[[Any, Iterable[int]], list[Any]]  # a residual, and what each value leaves of it
Refiner = Callable[[Any], Any]

# The residuals of a decided atom. True and False would be equal to the residuals 1 and 0.
YES, NO = "yes", "no"
ENUMERATED = 16  # the most values of a letter; a larger digit stands alone and is solved for


def letters(digits: Sequence[Digit], bases: Mapping[Digit, int]) -> list[Letter]:
    """`digits` in as few letters as hold them, and at least one."""
    found, first, size = [], 0, 1
    for k, digit in enumerate(digits):
        size *= bases[digit]
        if size > ENUMERATED and k:
            found.append(tuple(digits[first:k]))
            first, size = k, bases[digit]
    return [*found, tuple(digits[first:])]


class ReadingOrder:
    """Chains of letters."""

    def __init__(self, chains: Sequence[Sequence[Letter]], bases: Mapping[Digit, int]) -> None:
        self.chains, self.bases = chains, bases
        self.shapes = [[tuple(map(bases.__getitem__, letter)) for letter in c] for c in chains]
        self.where = {
            digit: (c, p, k)
            for c, chain in enumerate(chains)
            for p, letter in enumerate(chain)
            for k, digit in enumerate(letter)
        }


class Reach:
    """A sum of multiples of digits, seen from any cut."""

    def __init__(
        self, digits: Iterable[tuple[Digit, int]], reading: ReadingOrder, modulus: int
    ) -> None:
        self.shapes = shapes = reading.shapes
        # For each chain, the coefficients of each letter that the sum reads.
        self.shares: list[dict[int, list[int]]] = [{} for _ in shapes]
        columns = [([0] * len(chain), [0] * len(chain), [0] * len(chain)) for chain in shapes]
        for digit, c in digits:
            chain, p, k = reading.where[digit]
            lows, highs, gcds = columns[chain]
            shape, shares = shapes[chain][p], self.shares[chain]
            if p not in shares:
                shares[p] = [0] * len(shape)
            shares[p][k] = c
            (highs if c > 0 else lows)[p] += c * (shape[k] - 1)
            gcds[p] = gcd(gcds[p], c)
        self._frames = [
            list(
                zip(
                    accumulate(gcds, gcd, initial=modulus),
                    [*accumulate(reversed(lows), initial=0)][::-1],
                    [*accumulate(reversed(highs), initial=0)][::-1],
                    [*accumulate(reversed(gcds), gcd, initial=0)][::-1],
                )
            )
            for lows, highs, gcds in columns
        ]

    def frame(self, cut: Cut) -> tuple[int, int, int, int]:
        """The gcd of the modulus and the part read; the unread part's least, most and gcd."""
        if len(cut) == 1:
            return self._frames[0][cut[0]]
        units, lows, highs, gcds = zip(*map(list.__getitem__, self._frames, cut))
        return gcd(*units), sum(lows), sum(highs), gcd(*gcds)

    def terms(self, cut: Cut) -> list[DigitTerm]:
        """The unread digits."""
        return [
            term
            for shares, shapes, first in zip(self.shares, self.shapes, cut)
            for p, share in shares.items()
            if p >= first
            for term in zip(share, shapes[p])
            if term[0]
        ]


def sums(shares: Iterable[int], shape: Shape) -> Sequence[int]:
    """What each value of a letter adds, given its digits' coefficients."""
    found = [0]
    for c, base in zip(shares, shape):
        if c and len(shape) == 1:
            return range(0, c * base, c)
        found = [total + c * v for total in found for v in range(base)]
    return found


def blocks_of(terms: Iterable[DigitTerm]) -> list[Block]:
    """Group terms by size, coarsest first, wherever the finer ones cannot bridge a coarser step.

    One interval cannot see the gaps that digits read out of order leave; these blocks can.
    """
    rising = sorted([t for t in terms if t[0] and t[1] > 1], key=lambda term: abs(term[0]))
    coarser = [*accumulate([c for c, _ in reversed(rising)], gcd, initial=0)]
    blocks: list[Block] = []
    grain = low = high = floor = width = 0
    for (c, base), step in zip(rising, reversed(coarser)):
        if grain and width + grain < step:
            blocks.append((grain, low, high, floor))
            grain, low, high, floor = 0, 0, 0, floor + low
        end = c * (base - 1)
        grain, low, high = gcd(grain, c), low + min(end, 0), high + max(end, 0)
        width += abs(end)
    return [(grain, low, high, floor), *reversed(blocks)] if rising else []


def snap(target: int, blocks: list[Block], equality: bool) -> int | str:
    """Decide `rest == target` or `rest <= target`, or give the least target that acts alike."""
    if not equality and target >= sum([block[2] for block in blocks]):
        return YES
    if not blocks:
        return NO if target else YES
    spare = target
    for grain, low, high, floor in blocks:
        part = min((spare - floor) // grain * grain, high)
        if part < low:
            return NO
        spare -= part
    # `spare` is now the distance down to the nearest value that `rest` may take.
    return NO if equality and spare else target - spare
