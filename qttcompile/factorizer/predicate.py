"""The language of index predicates."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NoReturn

from ..axes.axis import Digit
from ..common.arguments import integer
from ..common.errors import InputError, InputTypeError
from ..common.settings import check_limit
from .forms import Form, Remainder


def _form(value: Any) -> Form:
    if isinstance(value, Expression):
        return value._form
    return Form((), integer(value, "a coefficient or constant in a predicate"))


class Expression:
    """An integer expression of indices; compare it to get a `Predicate`.

    Example:
        >>> i = qtt.indices("i")
        >>> qtt.factorize((2 * i + 1) % 3 == 0, qtt.Axis("i", 5)).to_dense().tolist()
        [0.0, 1.0, 0.0, 0.0, 1.0]
    """

    __array_ufunc__ = None  # makes NumPy integers defer to the methods below
    __hash__ = None  # type: ignore[assignment]

    def __init__(self, form: Form) -> None:
        self._form = form

    def digit(self, position: int) -> Expression:
        """One digit of a plain index, in the bases of its axis.

        Args:
            position: 0 is the most significant digit, and -1 the least.

        Returns:
            The digit's value, as an expression.

        Raises:
            QTTError: If this expression is more than a plain index.

        Example:
            >>> qtt.factorize(qtt.indices("i").digit(0) == 1, qtt.Axis("i", 4)).to_dense().tolist()
            [0.0, 0.0, 1.0, 1.0]
        """
        match self._form:
            case Form(((str(name), 1),), 0):
                return Expression(Form(((Digit(name, integer(position, "digit position")), 1),)))
        raise InputError(f"digit() needs a plain index, got {self}")

    def __add__(self, other: Expression | int) -> Expression:
        return Expression(self._form.plus(_form(other)))

    def __sub__(self, other: Expression | int) -> Expression:
        return Expression(self._form.plus(_form(other), -1))

    def __rsub__(self, other: int) -> Expression:
        return -self + other

    def __neg__(self) -> Expression:
        return self * -1

    def __pos__(self) -> Expression:
        return self

    def __mul__(self, other: Expression | int) -> Expression:
        scaled, factor = sorted((self._form, _form(other)), key=lambda form: not form.terms)
        if factor.terms:
            self._not_linear(other)
        return Expression(Form().plus(scaled, factor.constant))

    __radd__ = __add__
    __rmul__ = __mul__

    def __mod__(self, other: int) -> Expression:
        modulus = _form(other)
        if modulus.terms:
            self._not_linear(other)
        if modulus.constant == 0:
            raise InputError("the modulus in a predicate must not be zero")
        if modulus.constant < 0:
            return -(-self % -modulus.constant)
        form = self._form
        if not form.terms:
            return Expression(Form((), form.constant % modulus.constant))
        depth = 1 + max(term.depth if isinstance(term, Remainder) else 0 for term, _ in form.terms)
        check_limit("nesting_limit", depth, "remainders are nested {} deep")
        return Expression(Form(((Remainder(form, modulus.constant, depth), 1),)))

    def _not_linear(self, other: object) -> NoReturn:
        raise InputTypeError(
            "a predicate must be linear: a product, power or quotient of indices is not supported. "
            "Multiply through by the divisor, or use Predicate.from_function on a small domain."
        )

    __pow__ = __rpow__ = __truediv__ = __rtruediv__ = _not_linear
    __floordiv__ = __rfloordiv__ = __rmod__ = _not_linear

    def _against_zero(self, kind: str) -> Predicate:
        if self._form.terms:
            return Predicate(kind, (self._form,))
        constant = self._form.constant
        return ALWAYS if constant == 0 or (kind == "<=" and constant < 0) else NEVER

    def __eq__(self, other: Expression | int) -> Predicate:  # type: ignore[override]
        return (self - other)._against_zero("==")

    def __ne__(self, other: Expression | int) -> Predicate:  # type: ignore[override]
        return ~(self == other)

    def __le__(self, other: Expression | int) -> Predicate:
        return (self - other)._against_zero("<=")

    def __lt__(self, other: Expression | int) -> Predicate:
        return self + 1 <= other

    def __ge__(self, other: Expression | int) -> Predicate:
        return (-self + other)._against_zero("<=")

    def __gt__(self, other: Expression | int) -> Predicate:
        return self - 1 >= other

    def _needs_brackets(self, *other: object) -> NoReturn:
        raise InputTypeError(
            "an index expression is not true or false. Compare it first, and bracket each "
            "comparison, since & and | bind tighter: (i >= 0) & (i < 5)."
        )

    __bool__ = __and__ = __rand__ = __or__ = __ror__ = __invert__ = _needs_brackets

    def __repr__(self) -> str:
        return str(self._form)


@dataclass(frozen=True, repr=False)
class Predicate:
    """A condition on indices, made by comparing expressions and joining them with `& | ~`.

    Example:
        >>> i = qtt.indices("i")
        >>> qtt.factorize((i > 0) & ~(i == 2), qtt.Axis("i", 4)).to_dense().tolist()
        [0.0, 1.0, 0.0, 1.0]
    """

    _kind: str  # "==" or "<=" (a form against zero), "&", "|", "~" or "function"
    _parts: tuple[Any, ...]
    _depth: int = field(default=1, compare=False)
    __array_ufunc__ = None

    @staticmethod
    def from_function(f: Callable[..., Any], names: str | Iterable[str]) -> Predicate:
        """Any vectorised Boolean function, on a domain small enough to enumerate.

        Args:
            f: Gets one 1-D int64 NumPy array for each name, and returns an array of Booleans.
            names: The names of the axes, such as "i j".

        Returns:
            A predicate, which can be joined with others.

        Raises:
            LimitError: When it is used, if its axes have over `settings.dense_limit / 16` points.

        Example:
            >>> square = qtt.Predicate.from_function(lambda i: np.sqrt(i) % 1 == 0, "i")
            >>> qtt.factorize(square, qtt.Axis("i", 5)).to_dense().tolist()
            [1.0, 1.0, 0.0, 0.0, 1.0]
        """
        if not callable(f):
            raise InputTypeError(f"Predicate.from_function: f must be callable, got {f!r}")
        listed = _names(names)
        if len(set(listed)) < len(listed):
            raise InputError(f"Predicate.from_function: the names must differ, got {listed}")
        return Predicate("function", (f, listed))

    def _nested(self, kind: str, parts: tuple[Predicate, ...], depth: int) -> Predicate:
        check_limit("nesting_limit", depth, "a predicate is nested {} deep")
        return Predicate(kind, parts, depth)

    def _join(self, kind: str, other: Any) -> Predicate:
        sides = (self, as_predicate(other, f"the other side of {kind}"))
        for side, rest in (sides, sides[::-1]):
            if not side._parts:  # a constant, which is neutral or else decides
                return rest if side._kind == kind else side
        parts = tuple(p for side in sides for p in (side._parts if side._kind == kind else (side,)))
        return self._nested(kind, parts, max(s._depth + (s._kind != kind) for s in sides))

    def __and__(self, other: Predicate | bool) -> Predicate:
        return self._join("&", other)

    def __or__(self, other: Predicate | bool) -> Predicate:
        return self._join("|", other)

    __rand__ = __and__
    __ror__ = __or__

    def __invert__(self) -> Predicate:
        if not self._parts:
            return NEVER if self._kind == "&" else ALWAYS
        if self._kind == "~":
            inner: Predicate = self._parts[0]
            return inner
        return self._nested("~", (self,), self._depth + 1)

    def __bool__(self) -> NoReturn:
        raise InputTypeError(
            "a predicate has no single truth value. Use & | ~ in place of and, or, not, "
            "and write 0 <= i < 5 as (i >= 0) & (i < 5)."
        )

    def __repr__(self) -> str:
        if self._kind == "function":
            f, names = self._parts
            return f"Predicate.from_function({getattr(f, '__name__', f)}, {list(names)})"
        if self._kind == "~":
            return f"~({self._parts[0]!r})"
        if self._kind in ("&", "|"):
            joined = f" {self._kind} ".join(f"({part!r})" for part in self._parts)
            return joined or repr(self._kind == "&")
        form = self._parts[0]
        return f"{Form(form.terms)} {self._kind} {-form.constant}"


ALWAYS, NEVER = Predicate("&", ()), Predicate("|", ())


def node_of(predicate: Predicate) -> tuple[str, tuple[Any, ...]]:
    """The kind of its outermost operation, and the operands."""
    return predicate._kind, predicate._parts


def _atoms(predicate: Predicate) -> list[Predicate]:
    if predicate._kind in ("&", "|", "~"):
        return [atom for part in predicate._parts for atom in _atoms(part)]
    return [predicate]


def leaves_of(predicate: Predicate) -> list[str | Digit]:
    """The axes and the single digits that it reads."""
    return [
        leaf
        for atom in _atoms(predicate)
        for leaf in (atom._parts[1] if atom._kind == "function" else atom._parts[0].leaves())
    ]


def axes_read(predicate: Predicate) -> tuple[str, ...]:
    """The axes that it reads, in order of appearance."""
    return tuple({leaf if isinstance(leaf, str) else leaf.axis: 0 for leaf in leaves_of(predicate)})


def is_pure(predicate: Predicate) -> bool:
    """False if it calls a function, whose answers may change and so are never cached."""
    return all(atom._kind != "function" for atom in _atoms(predicate))


def as_predicate(value: Any, what: str) -> Predicate:
    """A predicate from one, or from a plain True or False."""
    if isinstance(value, Predicate):
        return value
    if type(value).__name__ in ("bool", "bool_"):
        return ALWAYS if value else NEVER
    raise InputTypeError(
        f"{what} must be a predicate such as (i >= 0) & (i < 5), built from qtt.indices "
        f"with each comparison in brackets; got {value!r}"
    )


def _names(names: str | Iterable[str]) -> tuple[str, ...]:
    listed: Iterable[Any] = names.replace(",", " ").split() if isinstance(names, str) else names
    checked = tuple(listed) if isinstance(listed, Iterable) else ()
    if not checked or not all(isinstance(name, str) and name for name in checked):
        raise InputError(f"expected index names such as 'i j' or ['i', 'j'], got {names!r}")
    return checked


def index(name: str) -> Expression:
    """The index of the axis called `name`."""
    return Expression(Form(((name, 1),)))


class _Lone(Expression):
    """A single index, which also unpacks as `(i,) = indices("i")`."""

    def __iter__(self) -> Any:
        return iter((self,))


def indices(names: str | Iterable[str]) -> Any:
    """Symbols for the indices of the named axes, from which predicates are written.

    Args:
        names: Names separated by spaces or commas, or a list for names that hold those.

    Returns:
        One `Expression` for one name, and otherwise a tuple of them.

    Raises:
        QTTError: If there is no name.

    Example:
        >>> i, j = qtt.indices("i j")
        >>> isinstance(i == 2 * j + 1, qtt.Predicate)
        True
    """
    symbols = tuple(index(name) for name in _names(names))
    return symbols if len(symbols) > 1 else _Lone(symbols[0]._form)


def all_of(parts: Iterable[Predicate]) -> Predicate:
    """The conjunction of any number of predicates."""
    return functools.reduce(operator.and_, parts, ALWAYS)


def any_of(parts: Iterable[Predicate]) -> Predicate:
    """The disjunction of any number of predicates."""
    return functools.reduce(operator.or_, parts, NEVER)


def linear(coefficients: Mapping[str, int], constant: int = 0) -> Expression:
    """The sum of multiples of named indices and a constant."""
    return Expression(Form(tuple(filter(operator.itemgetter(1), coefficients.items())), constant))
