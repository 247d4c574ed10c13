"""Exact removal of empty, equal and linearly dependent hyperplanes."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import qr
from scipy.sparse import csr_array

Rational = int | Fraction
SparseRow = tuple[tuple[int, Rational], ...]  # (column, entry), by rising column
Spanned = tuple[list[SparseRow], dict[SparseRow, SparseRow]]  # a basis, and rows in terms of it

_DENOMINATOR = 64  # clearing larger ones would make the entries too large to add accurately
_EXCHANGES = 16  # the most basis rows replaced to shrink denominators; each costs an elimination
_MAX_GRAM_ROWS = 4096  # a larger Gram matrix would take over 128 MB


class _Fractional(Exception):
    """The elimination has left the integers."""


def basis_of(
    rows: Sequence[SparseRow], minimal: bool, limit: int
) -> tuple[list[SparseRow], tuple[SparseRow, ...]]:
    """Independent rows that span `rows`, and each of `rows` as a combination of them.

    Without `minimal` only empty and equal rows go, so every combination is one row or none. The
    same holds if the rank turns out to exceed `limit`.
    """
    # Sparse rows first, so that the others tend to be plain sums of them.
    distinct = sorted(filter(None, dict.fromkeys(rows)), key=len)
    if not minimal or len({row[0][0] for row in distinct}) == len(distinct):
        basis, known = _as_basis(distinct)
    else:
        try:
            basis, known = _eliminate(distinct, limit, fractions=False)
        except _Fractional:
            basis, known = _guess_basis(distinct, limit) or _integral(distinct, limit)
    return basis, tuple([known[row] if row else () for row in rows])


def _as_basis(rows: list[SparseRow]) -> Spanned:
    return rows, {row: ((k, 1),) for k, row in enumerate(rows)}


def _eliminate(rows: list[SparseRow], limit: int, fractions: bool) -> Spanned:
    """The first independent ones of `rows` as the basis."""
    basis: list[SparseRow] = []
    known: dict[SparseRow, SparseRow] = {}
    # Each leading column's reduced row, and that row as a combination of the basis.
    echelon: dict[int, tuple[SparseRow, SparseRow]] = {}
    for row in rows:
        rest, used = _reduce(row, echelon, fractions) if row[0][0] in echelon else (row, ())
        if not rest:
            known[row] = used
            continue
        if len(basis) == limit:
            return _as_basis(rows)
        known[row] = ((len(basis), 1),)
        echelon[rest[0][0]] = (rest, (*[(k, -c) for k, c in used], (len(basis), 1)))
        basis.append(row)
    return basis, known


def _reduce(
    row: SparseRow, echelon: dict[int, tuple[SparseRow, SparseRow]], fractions: bool
) -> tuple[SparseRow, SparseRow]:
    """Split `row` into a remainder with a new leading column, and a combination of the basis."""
    rest = dict(row)
    used: dict[int, Rational] = {}
    while rest and (lead := min(rest)) in echelon:
        pivot, combination = echelon[lead]
        factor: Rational = rest[lead] // pivot[0][1]
        if factor * pivot[0][1] != rest[lead]:
            if not fractions:
                raise _Fractional
            factor = Fraction(rest[lead]) / pivot[0][1]
        _add_to(rest, pivot, -factor)
        _add_to(used, combination, factor)
    return tuple(sorted(rest.items())), tuple(sorted(used.items()))


def _guess_basis(rows: list[SparseRow], limit: int) -> Spanned | None:
    """A basis found in floats and proved exactly, since fractions are slow on unstructured rows."""
    columns: dict[int, list[tuple[int, Rational]]] = defaultdict(list)
    for k, row in enumerate(rows):
        for column, entry in row:
            columns[column].append((k, entry))
    # Work on the rows or the columns, whichever are fewer: they have fewer, simpler dependencies.
    names, wide = sorted(columns), len(rows) <= len(columns)
    lines = rows if wide else [tuple(columns[name]) for name in names]
    if len(lines) > _MAX_GRAM_ROWS:
        return None
    down, across, values = zip(*[(k, c, float(x)) for k, line in enumerate(lines) for c, x in line])
    matrix = csr_array((values, (down, across)))
    gram = (matrix @ matrix.T).toarray()
    # Eigenvalues far above the rounding error bound the rank from below.
    eigenvalues = np.linalg.eigvalsh(gram)
    rank = int((eigenvalues > 1e-11 * eigenvalues[-1]).sum())
    if rank > limit:
        return _as_basis(rows)
    kept = sorted(qr(gram, mode="r", pivoting=True)[1][:rank].tolist())
    weights = np.rint(np.linalg.lstsq(gram[np.ix_(kept, kept)], gram[kept], rcond=None)[0])
    combinations = [_sparse(column) for column in weights.T]
    if any(_combined([lines[k] for k in kept], c) != line for c, line in zip(combinations, lines)):
        return None
    if wide:
        return [rows[k] for k in kept], dict(zip(rows, combinations))
    basis = [tuple([(names[c], x) for c, x in _sparse(row)]) for row in weights]
    place = {names[c]: k for k, c in enumerate(kept)}
    return basis, {row: tuple([(place[c], x) for c, x in row if c in place]) for row in rows}


def _sparse(whole: NDArray[np.float64]) -> SparseRow:
    return tuple([(k, int(whole[k])) for k in np.flatnonzero(whole).tolist()])


def _combined(basis: list[SparseRow], combination: Iterable[tuple[int, Rational]]) -> SparseRow:
    total: dict[int, Rational] = {}
    for k, factor in combination:
        _add_to(total, basis[k], factor)
    return tuple(sorted(total.items()))


def _integral(rows: list[SparseRow], limit: int) -> Spanned:
    """A basis with integer combinations, which floats hold exactly, if a few exchanges find one."""
    basis, known = _eliminate(rows, limit, fractions=True)
    for _ in range(_EXCHANGES):
        largest, row = max((c.denominator, row) for row in rows for _, c in known[row])
        if not 1 < largest <= _DENOMINATOR:
            break
        # As in Euclid's algorithm, the row's remainder replaces one of the rows that divide it.
        parts = [(k, c - round(c)) for k, c in known[row] if c.denominator > 1]
        basis[parts[0][0]] = _combined(basis, parts)
        basis, known = _eliminate(list(dict.fromkeys(basis + rows)), limit, fractions=True)
    return basis, known


def _add_to(total: dict[int, Rational], row: SparseRow, factor: Rational) -> None:
    """Add `factor` times `row` to `total`, which keeps no zeros."""
    for column, entry in row:
        value = total.get(column, 0) + factor * entry
        if value:
            total[column] = value
        else:
            del total[column]
