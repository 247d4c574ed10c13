"""Integer combinations of indices, their digits and remainders."""

from __future__ import annotations

from dataclasses import dataclass, field

from ..axes.axis import Digit


@dataclass(frozen=True)
class Remainder:
    """The term `inner % modulus`, for a positive modulus."""

    inner: Form
    modulus: int
    depth: int = field(compare=False)


Term = str | Digit | Remainder  # a whole index, one digit of it, or a remainder


@dataclass(frozen=True)
class Form:
    """A constant plus integer multiples of terms."""

    terms: tuple[tuple[Term, int], ...] = ()
    constant: int = 0

    def plus(self, other: Form, factor: int = 1) -> Form:
        """This form plus `factor` times another."""
        terms = dict(self.terms)
        for term, c in other.terms:
            terms[term] = terms.get(term, 0) + factor * c
        kept = tuple([(term, c) for term, c in terms.items() if c])
        return Form(kept, self.constant + factor * other.constant)

    def leaves(self) -> list[str | Digit]:
        """The indices and digits that it reads."""
        nested = (t.inner.leaves() if isinstance(t, Remainder) else [t] for t, _ in self.terms)
        return [leaf for leaves in nested for leaf in leaves]

    def __str__(self) -> str:
        parts = [(_term_text(term), c) for term, c in self.terms]
        signed = [(c, text if abs(c) == 1 else f"{abs(c)} * {text}") for text, c in parts]
        if self.constant or not signed:
            signed.append((self.constant, str(abs(self.constant))))
        text = " ".join(f"{'-' if c < 0 else '+'} {text}" for c, text in signed)
        return text[2:] if text[0] == "+" else "-" + text[2:]


def _term_text(term: Term) -> str:
    if isinstance(term, Remainder):
        return f"(({term.inner}) % {term.modulus})"
    if isinstance(term, Digit):
        return f"{_term_text(term.axis)}.digit({term.position})"
    return f"indices([{term!r}])"
