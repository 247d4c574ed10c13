"""A predicate bound to axes: a Boolean formula over atoms that read digits."""

import math
from copy import copy
from typing import Any, NamedTuple

import numpy as np

from ..axes.axis import Axes, Digit, digit_weights, find_axis, find_digit, padded_size
from ..common.errors import InputError
from ..common.settings import check_limit
from .forms import Form, Remainder
from .predicate import Predicate, node_of

# True, False, an atom's number, or (connective, operands...).
Formula = bool | int | tuple[Any, ...]

_REGISTER = 4096  # the largest modulus whose residues may all be tracked
_CASES = 256  # the most quotients that a remainder is split into


class DigitSum(NamedTuple):
    """A constant, multiples of digits, and multiples of remainders of other sums."""

    constant: int
    digits: tuple[tuple[Digit, int], ...]
    remainders: tuple[tuple[int, "DigitSum", int], ...] = ()  # (coefficient, inner, modulus)

    def plus(self, other: "DigitSum", factor: int) -> "DigitSum":
        """This sum plus `factor` times one that has no remainders."""
        digits = dict(self.digits)
        for digit, c in other.digits:
            digits[digit] = digits.get(digit, 0) + factor * c
        kept = tuple([item for item in digits.items() if item[1]])
        return DigitSum(self.constant + factor * other.constant, kept, self.remainders)

    def moved(self, amount: int) -> "DigitSum":
        """This sum plus a constant."""
        return DigitSum(self.constant + amount, self.digits, self.remainders)

    def reduced(self, modulus: int) -> "DigitSum":
        """A congruent sum whose digits have the least coefficients."""
        digits = [(digit, _least(c, modulus)) for digit, c in self.digits if c % modulus]
        return self._replace(digits=tuple(digits))


_ZERO = DigitSum(0, ())


class Comparison(NamedTuple):
    """`total == 0`, or `total <= 0`; with a modulus, `total % modulus == 0`."""

    total: DigitSum
    equality: bool
    modulus: int = 0


class Table(NamedTuple):
    """A truth table, one byte for each value of `digits` in row-major order."""

    digits: tuple[Digit, ...]
    truth: bytes


def join(connective: str, operands: list[Formula]) -> Formula:
    """`operands` joined by "&" or "|", with constants folded."""
    absorbing = connective == "|"
    kept = []
    for operand in operands:
        if operand is absorbing:
            return absorbing
        if not isinstance(operand, bool):
            kept.append(operand)
    if len(kept) > 1:
        return (connective, *kept)
    return kept[0] if kept else not absorbing


def negate(operand: Formula) -> Formula:
    """The opposite of `operand`."""
    return not operand if isinstance(operand, bool) else ("~", operand)


def substitute(formula: Formula, known: dict[int, bool]) -> Formula:
    """What is left of `formula` once some atoms are decided."""
    if not isinstance(formula, tuple):
        return known.get(formula, formula)
    operands = [substitute(operand, known) for operand in formula[1:]]
    return negate(operands[0]) if formula[0] == "~" else join(formula[0], operands)


def atoms_of(formula: Formula) -> set[int]:
    """The numbers of the atoms that `formula` still depends on."""
    if isinstance(formula, tuple):
        return set().union(*map(atoms_of, formula[1:]))
    return set() if isinstance(formula, bool) else {formula}


class Bound:
    """A predicate on given axes, as `formula` over `atoms`."""

    def __init__(self, predicate: Predicate, axes: Axes) -> None:
        self.axes = axes
        self.bases = {d: b for axis in axes.values() for d, b in zip(tuple(axis), axis.bases)}
        self.atoms: dict[Comparison | Table, int] = {}
        self.formula = self._bind(predicate)

    def part(self, formula: Formula) -> "Bound":
        """Another formula over the same atoms."""
        other = copy(self)
        other.formula = formula
        return other

    def _bind(self, predicate: Predicate) -> Formula:
        kind, parts = node_of(predicate)
        if kind == "function":
            return self._table(*parts)
        if kind == "~":
            return negate(self._bind(parts[0]))
        if kind in ("&", "|"):
            return join(kind, [self._bind(part) for part in parts])
        return self._compare(self._sum(parts[0]), kind == "==")

    def _atom(self, atom: Comparison | Table) -> int:
        return self.atoms.setdefault(atom, len(self.atoms))

    def _sum(self, form: Form, modulus: int = 0) -> DigitSum:
        """`form` over digits; inside a remainder, coefficients shrink where that keeps the gcds."""
        digits: dict[Digit, int] = {}
        remainders = []
        for term, c in form.terms:
            c = _least(c, modulus)
            if isinstance(term, Remainder):
                remainders.append((c, self._sum(term.inner, term.modulus), term.modulus))
            elif isinstance(term, Digit):
                digit = find_digit(self.axes, term, "predicate")
                digits[digit] = digits.get(digit, 0) + c
            else:
                axis = find_axis(self.axes, term, "predicate")
                for digit, weight in zip(tuple(axis), digit_weights(axis)):
                    share = c * weight
                    if 0 < modulus <= abs(share) and 0 in (share % modulus, modulus % weight):
                        share = _least(share, modulus)
                    digits[digit] = digits.get(digit, 0) + share
        kept = tuple([item for item in digits.items() if item[1] and self.bases[item[0]] > 1])
        return DigitSum(form.constant, kept, tuple([r for r in remainders if r[0] and r[2] > 1]))

    def _span(self, total: DigitSum) -> tuple[int, int]:
        ends = [c * (self.bases[d] - 1) for d, c in total.digits]
        ends += [c * (modulus - 1) for c, _, modulus in total.remainders]
        low = sum([end for end in ends if end < 0])
        return total.constant + low, total.constant + sum(ends) - low

    def _quotients(self, inner: DigitSum, modulus: int) -> tuple[int, int]:
        """The least quotient of `inner` by `modulus`, and how many there may be."""
        low, high = self._span(inner)
        return low // modulus, high // modulus - low // modulus + 1

    def _compare(self, total: DigitSum, equality: bool, cases: int = 1) -> Formula:
        """An atom, or for a remainder that wraps only a few times, one case for each quotient."""
        low, high = self._span(total)
        if low > 0 or (equality and high < 0):
            return False
        if low == high or (not equality and high <= 0):
            return True
        if equality and len(total.remainders) == 1:
            c, inner, modulus = total.remainders[0]
            if abs(c) == 1 and not inner.remainders:
                value = _ZERO.plus(DigitSum(total.constant, total.digits), -c)
                return self._congruence(inner, modulus, value)
        split = self._split(total, cases)
        if split is None:
            return self._atom(Comparison(total, equality))
        modulus, options = split
        cases *= len(options)
        return join(
            "|",
            [
                join("&", [self._compare(rest, equality, cases), *self._residue(value, modulus)])
                for value, rest in options
            ],
        )

    def _residue(self, value: DigitSum, modulus: int) -> list[Formula]:
        """The conditions for `0 <= value < modulus`."""
        ends = _ZERO.plus(value, -1), value.moved(1 - modulus)
        return [self._compare(end, False) for end in ends]

    def _congruence(self, inner: DigitSum, modulus: int, value: DigitSum) -> Formula:
        """`inner % modulus == value`."""
        quotient, wraps = self._quotients(inner, modulus)
        gap = inner.plus(value, -1) if value.digits else inner.moved(-value.constant)
        if wraps == 1:
            return self._compare(gap.moved(-quotient * modulus), True)
        if wraps > _REGISTER:
            gap = gap.reduced(modulus)
        holds = (
            self._atom(Comparison(gap, True, modulus)) if gap.digits else not gap.constant % modulus
        )
        return join("&", [holds, *self._residue(value, modulus)])

    def _split(
        self, total: DigitSum, cases: int
    ) -> tuple[int, list[tuple[DigitSum, DigitSum]]] | None:
        """A remainder worth splitting: its modulus, and its value and `total` for each quotient."""
        for k, (c, inner, modulus) in enumerate(total.remainders):
            others = total._replace(remainders=total.remainders[:k] + total.remainders[k + 1 :])
            if not inner.remainders:
                if values := self._unwrapped(inner, modulus, cases):
                    return modulus, [(value, others.plus(value, c)) for value in values]
            elif nested := self._split(inner, cases):
                return nested[0], [
                    (value, others._replace(remainders=(*others.remainders, (c, rest, modulus))))
                    for value, rest in nested[1]
                ]
        return None

    def _unwrapped(self, inner: DigitSum, modulus: int, cases: int) -> list[DigitSum]:
        """The sums that `inner % modulus` may equal; none if a register would be cheaper."""
        if not any(c % modulus for _, c in inner.digits):
            return [DigitSum(inner.constant % modulus, ())]
        first, wraps = self._quotients(inner, modulus)
        if modulus <= _REGISTER:
            most = _CASES if 16 * wraps <= modulus or wraps <= 4 < modulus else 0
        elif wraps * cases <= _CASES:
            most = _CASES
        else:
            inner, most = inner.reduced(modulus), _CASES // 16
            first, wraps = self._quotients(inner, modulus)
        if wraps > 1 and wraps * cases > most:
            return []
        return [inner.moved(-q * modulus) for q in range(first, first + wraps)]

    def _table(self, f: Any, names: tuple[str, ...]) -> Formula:
        what = "Predicate.from_function"
        axes = [find_axis(self.axes, name, what) for name in names]
        points = math.prod(padded_size(axis) for axis in axes)
        cure = "Write the condition with qtt.indices"
        check_limit("dense_limit", 16 * points, what + " needs a workspace of {} entries", cure)
        shape = [axis.size for axis in axes]
        answer = np.asarray(f(*np.indices(shape, dtype=np.int64).reshape(len(axes), -1)))
        if answer.shape not in ((), (math.prod(shape),)) or not np.isin(answer, (0, 1)).all():
            raise InputError(
                f"{what}: f must return one Boolean for each of {math.prod(shape)} points, "
                f"got {answer.dtype} values of shape {answer.shape}"
            )
        truth = np.zeros([padded_size(axis) for axis in axes], dtype=np.uint8)
        truth[tuple(map(slice, shape))] = answer.reshape(shape) if answer.ndim else answer
        if truth.all() or not truth.any():
            return bool(truth.any())
        return self._atom(Table(tuple(d for axis in axes for d in axis), truth.tobytes()))


def _least(value: int, modulus: int) -> int:
    """The number nearest zero that is congruent to `value`; a modulus of 0 changes nothing."""
    if not modulus or 2 * abs(value) <= modulus:
        return value
    return (value + modulus // 2) % modulus - modulus // 2
