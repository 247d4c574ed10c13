"""What remains of a linear equation, inequality or congruence as digits are fixed.

The atom says that the unread digits' sum equals, or is at most, a target: the paper's effective
right-hand side. Targets at a cut differ by multiples of a unit, the gcd of the coefficients read,
so the residual is `target // unit`. Counted so, a long stretch of digits repeats the same steps.
"""

from collections.abc import Iterable
from math import gcd

from .formula import Comparison
from .reach import NO, YES, Cut, Reach, Reader, ReadingOrder, Refiner, Shape, blocks_of, snap, sums

# A residual r becomes `ratio * r + carry - shares . digits`, modulo `period` unless that is 0. It
# stays open from `first` to `last`. `grid` is (unit, offset, gcd of the unread) unless that is 1.
Transition = tuple[int, int, tuple[int, ...], int, int, int, tuple[int, int, int] | None]

_WRAPS = 64  # a congruence with more ways than this to hold is taken to be possible


class Linear:
    """Follows a comparison that has no remainders in it."""

    def __init__(self, atom: Comparison, reading: ReadingOrder) -> None:
        self.target, self.equality, self.modulus = -atom.total.constant, atom.equality, atom.modulus
        self.reach = Reach(atom.total.digits, reading, atom.modulus)
        self.start = 0
        if self.modulus:
            low = self.reach.frame((0,) * len(reading.chains))[1]
            self.start = -((self.target % self.modulus - low) // self.modulus)

    def step(self, chain: int, before: Cut, after: Cut) -> Transition | None:
        """The effect of reading `chain`'s next letter, as a hashable value; None if it has none."""
        reach = self.reach
        shares = reach.shares[chain].get(before[chain])
        if shares is None:
            return None
        coarse, least, most, _ = reach.frame(before)
        unit, low, high, grain = reach.frame(after)
        carry, offset = divmod(self.target % coarse if coarse else self.target, unit)
        first = -((offset - low) // unit)
        last = (high - offset - (not self.equality)) // unit
        period, modulus = 0, self.modulus
        # Once the unread part spans less than the modulus, a congruence is an equation.
        if modulus and most - least >= modulus:
            period = modulus // unit
            if high - low >= modulus:
                first, last, grain = 0, period - 1, gcd(grain, modulus)
        grid = None if grain == 1 else (unit, offset, grain)
        return coarse // unit, carry, tuple([c // unit for c in shares]), period, first, last, grid

    def reader(self, step: Transition, shape: Shape) -> Reader:
        """The function that applies `step` to a residual, for some values of the letter."""
        ratio, carry, shares, period, first, last, grid = step
        added, equality = sums(shares, shape), self.equality
        unit, offset, grain = grid or (1, 0, 1)

        def read(residual: int, values: Iterable[int]) -> list[int | str]:
            top = ratio * residual + carry
            if period:
                raw = [(top - added[v] - first) % period + first for v in values]
            else:
                raw = [top - added[v] for v in values]
            if not equality:
                return [
                    NO
                    if r < first
                    else YES
                    if r > last
                    else r - (offset + unit * r) % grain // unit
                    for r in raw
                ]
            if not grain:
                return [YES if first <= r <= last else NO for r in raw]
            return [
                r if first <= r <= last and not (offset + unit * r) % grain else NO for r in raw
            ]

        return read

    def candidates(self, step: Transition, residual: int, base: int) -> Iterable[int]:
        """Values of a lone digit, such that the atom has one answer between any two of them."""
        ratio, carry, (share,), period, first, last, grid = step
        top = ratio * residual + carry
        if not self.equality:
            ends = sorted(((top - first + 1) // share, (top - last - 1) // share))
            return range(max(ends[0], 0), min(ends[1] + 2, base))
        unit, offset, grain = grid if grid and grid[2] else (1, 0, 1)
        tops: Iterable[int] = (top,)
        if period:
            low, high = sorted((0, share * (base - 1)))
            if last - first + 1 >= period or high - low > period * base:  # the wraps cover all
                common = gcd(grain, period * unit)
                return _solutions(unit * share, offset + unit * top, common, range(base))
            tops = range(first + low + (top - first - low) % period, last + high + 1, period)
        found: list[int] = []
        for top in tops:
            ends = sorted(((top - first) // share, (top - last) // share))
            within = range(max(ends[0], 0), min(ends[1] + 1, base))
            found += _solutions(unit * share, offset + unit * top, grain, within)
        return found

    def refiner(self, cut: Cut) -> Refiner | None:
        """A slower test that decides or merges more residuals, used when there are many."""
        unit, low, high, grain = self.reach.frame(cut)
        modulus = self.modulus if high - low >= self.modulus else 0
        if not unit or (modulus and high - low > _WRAPS * modulus * grain):
            return None
        blocks, offset = blocks_of(self.reach.terms(cut)), self.target % unit

        def plain(residual: int) -> int | str:
            target = snap(offset + unit * residual, blocks, self.equality)
            return target if isinstance(target, str) else -((offset - target) // unit)

        def wrapped(residual: int) -> int | str:
            within = range(low // grain, high // grain + 1)
            ways = _solutions(grain, offset + unit * residual, modulus, within)
            possible = ways[_WRAPS:] or any(snap(grain * w, blocks, True) != NO for w in ways)
            return residual if possible else NO

        return wrapped if modulus else plain if len(blocks) > 1 else None


def _solutions(factor: int, value: int, modulus: int, within: range) -> range:
    """Each x `within` for which `factor * x` is congruent to `value`."""
    common = gcd(factor, modulus)
    if value % common:
        return range(0)
    stride = modulus // common
    one = value // common * pow(factor // common, -1, stride)
    return within[(one - within.start) % stride :: stride]
