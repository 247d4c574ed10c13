"""A quick proof that a predicate's rank is high: that of a random submatrix of its unfolding.

The automaton finds this out too, but only after it has listed every state on every bond.
"""

import functools
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.lapack import dpstrf

from ..axes.axis import Digit
from .formula import Bound, Comparison, DigitSum, Formula, atoms_of
from .independence import operands_of

Integers = NDArray[np.int64]
Points = dict[Digit, Integers]
_DRAWS = 4  # points drawn for each row wanted, so that few distinct rows are missed
_PAIRED_DRAWS, _MOST_DIGITS = 64, 2**24  # where few find a partner, and as memory allows
_LARGEST = 2**20  # the largest base, modulus or factor for which sums of products fit int64
_PIVOT_TOL = 1e-9  # relative to the Gram matrix's largest entry, and far above rounding error


def _sums(total: DigitSum, modulus: int) -> Iterator[tuple[DigitSum, int]]:
    """`total` and the sums in its remainders, each with the modulus that it is read by."""
    yield total, modulus
    for _, inner, own in total.remainders:
        yield from _sums(inner, own)


def _halves(total: DigitSum, modulus: int, sides: Sequence[Points], count: int) -> list[Integers]:
    """What each row and each column adds to `total`, as small numbers with the same effect."""
    terms = [(digit, c % modulus if modulus else c) for digit, c in total.digits]
    small = abs(total.constant) + sum(abs(c) for _, c in terms) < 2**40  # digits are below 2**20
    zero = np.zeros(count, np.int64 if small else object)
    left, right = (
        sum((c * side[d].astype(zero.dtype) for d, c in terms if d in side), zero) for side in sides
    )
    left = left + total.constant
    if modulus:
        return [(part % modulus).astype(np.int64) for part in (left, right)]
    if total.remainders:
        return [left, right]
    # Only the order of the two matters, and often a row decides it for every column.
    left = np.clip(left, -right.max() - 1, -right.min() + 1)
    right = np.clip(right, -left.max() - 1, -left.min() + 1)
    places = np.unique(np.concatenate([left, -right]), return_inverse=True)[1]
    return [places[:count], -places[count:]]


def _hashed(parts: Sequence[Integers]) -> Integers:
    """One number for each point. A collision only costs the submatrix a useful line."""
    return functools.reduce(lambda found, part: found * 0x5851F42D4C957F2D + part, parts)


def _solving(
    sides: Sequence[Points], equations: Sequence[tuple[DigitSum, int]], count: int, most: int
) -> tuple[list[Points], int]:
    """Up to `most` rows, each with a column that solves the congruences, in many different ways."""
    halves = [(_halves(total, modulus, sides, count), modulus) for total, modulus in equations]
    given, wanted = [left for (left, _), _ in halves], [-right % m for (_, right), m in halves]
    orders, labels = [], []
    for keys in (_hashed(given), _hashed(wanted)):
        orders.append(np.argsort(keys, kind="stable"))
        keys = keys[orders[-1]]
        repeats = np.arange(count) - np.searchsorted(keys, keys)
        labels.append((repeats << 40) + keys % (2**40 - 87))
    _, a, b = np.intersect1d(labels[0], labels[1], return_indices=True)  # repeats come last
    kept = orders[0][a[:most]], orders[1][b[:most]]
    return [{d: v[k] for d, v in side.items()} for side, k in zip(sides, kept)], len(kept[0])


def rank_at_least(bound: Bound, left: Sequence[Digit], right: Sequence[Digit], size: int) -> int:
    """A lower bound on the rank between two sets of digits, from `size` rows and columns."""
    listed = list(bound.atoms)
    atoms = {a: atom for a in atoms_of(bound.formula) if isinstance(atom := listed[a], Comparison)}
    sums = [each for atom in atoms.values() for each in _sums(atom.total, atom.modulus)]
    factors = [abs(c) for total, _ in sums for c, _, _ in total.remainders]
    large = max([*factors, *[m for _, m in sums], *bound.bases.values()]) > _LARGEST
    if large or not atoms or len(atoms) < len(atoms_of(bound.formula)):
        return 0
    required = [atoms[f] for f in operands_of(bound.formula, "&") if not isinstance(f, tuple)]
    keys = [
        (t, modulus)
        for t, equality, modulus in required
        if equality and modulus and not t.remainders
    ]
    spare = min(_PAIRED_DRAWS * size, _MOST_DIGITS // len(bound.bases)) if keys else 0
    generator, count = np.random.default_rng(0), max(_DRAWS * size, spare)
    sides = [{d: generator.integers(bound.bases[d], size=count) for d in s} for s in (left, right)]
    if keys:  # congruences leave a random submatrix nearly empty
        sides, count = _solving(sides, keys, count, _DRAWS * size)
        if not count:
            return 0
    halves = {each: _halves(*each, sides, count) for each in sums}
    if any(part.dtype == object for parts in halves.values() for part in parts):
        return 0

    def value(total: DigitSum, modulus: int, at: Sequence[Integers]) -> Integers:
        first, second = halves[total, modulus]
        found = first[at[0]] + second[at[1]]
        for c, inner, own in total.remainders:
            found += c * value(inner, own, at)
        return np.remainder(found, modulus, out=found) if modulus else found

    def holds(formula: Formula, at: Sequence[Integers]) -> NDArray[np.bool_]:
        if not isinstance(formula, tuple):
            total, equality, modulus = atoms[formula]
            found = value(total, modulus, at)
            return np.asarray(found == 0 if equality else found <= 0)
        if formula[0] == "~":
            return ~holds(formula[1], at)
        connective = np.logical_and if formula[0] == "&" else np.logical_or
        return functools.reduce(connective, (holds(part, at) for part in formula[1:]))

    # Lines that are known to hold a one come first, and alike ones only once.
    order = np.argsort(~holds(bound.formula, [np.arange(count)] * 2), kind="stable")
    rows, columns = (
        order[np.sort(np.unique(_hashed(parts)[order], return_index=True)[1])[:size]]
        for parts in zip(*halves.values())
    )
    ones = holds(bound.formula, [rows[:, None], columns])
    matrix = ones[ones.any(1)].astype(np.float32)  # which counts exactly up to 2**24
    gram = (matrix @ matrix.T).astype(np.float64)
    return int(dpstrf(gram.T, _PIVOT_TOL * gram.max(), overwrite_a=True)[2]) if gram.any() else 0
