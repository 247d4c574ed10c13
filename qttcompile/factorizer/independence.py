"""Parts of a predicate that share no axis, whose digits can be ordered apart."""

from collections.abc import Sequence

from ..axes.axis import Digit
from .formula import Bound, DigitSum, Formula, Table, atoms_of, join, negate

Group = tuple[Digit, ...]  # digits that stay together on a site
Chains = Sequence[Sequence[Group]]


def _digits(total: DigitSum) -> list[Digit]:
    nested = [digit for _, inner, _ in total.remainders for digit in _digits(inner)]
    return [digit for digit, _ in total.digits] + nested


def operands_of(formula: Formula, connective: str) -> list[Formula]:
    """What `formula` joins by `connective`, through any brackets and negations."""
    if isinstance(formula, tuple):
        if formula[0] == connective:
            return [leaf for operand in formula[1:] for leaf in operands_of(operand, connective)]
        if formula[0] == "~":
            return list(map(negate, operands_of(formula[1], "|" if connective == "&" else "&")))
    return [formula]


def independent(bound: Bound, chains: Chains) -> tuple[str, list[tuple[Bound, Chains]]]:
    """A connective, and the parts that it joins, each with the chains that it alone reads."""
    chain_of = {d: c for c, chain in enumerate(chains) for group in chain for d in group}
    reads = [a.digits if isinstance(a, Table) else _digits(a.total) for a in bound.atoms]
    for connective in ("&", "|"):
        parts: list[tuple[set[int], list[Formula]]] = [({c}, []) for c in range(len(chains))]
        for operand in operands_of(bound.formula, connective):
            if own := {chain_of[digit] for a in atoms_of(operand) for digit in reads[a]}:
                met = [part for part in parts if part[0] & own]
                merged = own.union(*[part[0] for part in met])
                parts = [part for part in parts if not part[0] & own]
                parts.append((merged, [*[f for part in met for f in part[1]], operand]))
        if len(parts) > 1:
            break
    return connective, [
        (bound.part(join(connective, operands)), [chains[c] for c in sorted(own)])
        for own, operands in sorted(parts, key=lambda part: min(part[0]))
    ]
