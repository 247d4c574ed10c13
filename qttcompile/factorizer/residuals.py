"""What remains of one atom as digits are fixed: the paper's hyperplanes.

A residual is a hashable value, or YES or NO once no later digit can change the answer. A tracker
describes each letter's effect as a hashable step, so that equal steps are worked out only once.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from .formula import Comparison, Table
from .linear import Linear
from .reach import (
    NO,
    YES,
    Block,
    Cut,
    DigitTerm,
    Reach,
    Reader,
    ReadingOrder,
    Refiner,
    Shape,
    blocks_of,
    snap,
    sums,
)

# What is still to be added inside a remainder is a multiple of `grain`, a divisor of the modulus.
# If it spans less than the modulus, `span` is its (least value, width, gcd).
UnreadRange = tuple[int, tuple[int, int, int] | None]  # (grain, span)


class Modular:
    """Follows a comparison with remainders. The residual has one register for each sum in it.

    Whatever part of a remainder is already certain moves to the register of the sum round it.
    """

    def __init__(self, atom: Comparison, reading: ReadingOrder) -> None:
        self.equality = atom.equality
        self.links = [(0, 0, 0)]  # (parent, coefficient, modulus); parents come first
        totals = [atom.total]
        for parent, total in enumerate(totals):
            for c, inner, modulus in total.remainders:
                totals.append(inner.reduced(modulus))
                self.links.append((parent, c, modulus))
        self.reaches = [Reach(total.digits, reading, 0) for total in totals]
        self.start = tuple(total.constant for total in totals)

    def step(self, chain: int, before: Cut, after: Cut) -> Any:
        """The effect of reading `chain`'s next letter, as a hashable value; None if it has none."""
        shares = [tuple(reach.shares[chain].get(before[chain], ())) for reach in self.reaches]
        if not any(shares):
            return None
        return tuple(shares), self._unread_ranges(after), self.reaches[0].frame(after)[1:]

    def _unread_ranges(self, cut: Cut) -> tuple[UnreadRange, ...]:
        """For each remainder, innermost first."""
        nested = [0] * len(self.links)  # the gcd of what unfinished remainders will add
        ranges = []
        for k in range(len(self.links) - 1, 0, -1):
            parent, c, modulus = self.links[k]
            _, low, high, unread = self.reaches[k].frame(cut)
            grain = math.gcd(modulus, unread, nested[k])
            if grain < modulus:
                nested[parent] = math.gcd(nested[parent], c * grain)
            narrow = unread and not nested[k] and high - low < modulus
            ranges.append((grain, (low, high - low, unread) if narrow else None))
        return tuple(ranges)

    def _folded(
        self, registers: list[int], ranges: tuple[UnreadRange, ...]
    ) -> tuple[DigitTerm, ...]:
        """Move each remainder's known part to its parent; return the unknown parts as digits."""
        pending = []
        for k, (grain, span) in zip(range(len(registers) - 1, 0, -1), ranges):
            parent, c, modulus = self.links[k]
            if span and (certain := (registers[k] + span[0]) % modulus) + span[1] < modulus:
                term = (c * span[2], span[1] // span[2] + 1)
            else:
                certain, term = registers[k] % grain, (c * grain, modulus // grain)
            registers[k] = (registers[k] - certain) % modulus
            registers[parent] += c * certain
            if not parent:
                pending.append(term)
        return tuple(pending)

    def _judge(
        self, ranges: tuple[UnreadRange, ...], unread: list[DigitTerm], low: int = 0
    ) -> Refiner:
        """From registers to their residual, where the outer sum's unread part is `low + unread`."""
        known: dict[tuple[DigitTerm, ...], list[Block]] = {}

        def judge(residual: Iterable[int]) -> Any:
            registers = list(residual)
            pending = self._folded(registers, ranges)
            if pending not in known:
                known[pending] = blocks_of([*unread, *pending])
            target = snap(-registers[0] - low, known[pending], self.equality)
            return target if isinstance(target, str) else (-target - low, *registers[1:])

        return judge

    def reader(self, step: Any, shape: Shape) -> Reader:
        """The function that applies `step` to a residual, for some values of the letter."""
        shares, ranges, (low, high, grain) = step
        added = list(zip(*[sums(share or [0] * len(shape), shape) for share in shares]))
        judge = self._judge(ranges, [(grain, (high - low) // grain + 1)] if grain else [], low)
        return lambda residual, values: [
            judge(map(int.__add__, residual, added[v])) for v in values
        ]

    def refiner(self, cut: Cut) -> Refiner | None:
        """A slower test that decides or merges more residuals, used when there are many."""
        unread = self.reaches[0].terms(cut)
        return self._judge(self._unread_ranges(cut), unread) if unread else None


class Tabulated:
    """Follows a truth table. The residual is the part of it that the digits so far select."""

    def __init__(self, atom: Table, reading: ReadingOrder) -> None:
        self.start = atom.truth
        self.digits = [(*reading.where[digit], reading.bases[digit]) for digit in atom.digits]

    def step(self, chain: int, before: Cut, after: Cut) -> Any:
        """For each unread digit of the table, its base and any place it has in the next letter."""
        unread = [
            (base, k if (c, p) == (chain, before[chain]) else None)
            for c, p, k, base in self.digits
            if p >= before[c] and base > 1
        ]
        return tuple(unread) if any(k is not None for _, k in unread) else None

    def reader(self, step: Any, shape: Shape) -> Reader:
        """The function that applies `step` to a residual, for some values of the letter."""
        bases, places = zip(*step)
        keys = [
            tuple([slice(None) if k is None else digits[k] for k in places])
            for digits in np.ndindex(shape)
        ]

        def read(truth: bytes, values: Iterable[int]) -> list[Any]:
            table = np.frombuffer(truth, np.uint8).reshape(bases)
            parts = [table[keys[v]].tobytes() for v in values]
            return [NO if 1 not in part else part if 0 in part else YES for part in parts]

        return read

    def refiner(self, cut: Cut) -> None:
        """The table is already exact, so there is nothing to refine."""


Tracker = Linear | Modular | Tabulated


def tracker(atom: Comparison | Table, reading: ReadingOrder) -> Tracker:
    """What follows `atom`'s residual along `reading`."""
    if isinstance(atom, Table):
        return Tabulated(atom, reading)
    return (Modular if atom.total.remainders else Linear)(atom, reading)
