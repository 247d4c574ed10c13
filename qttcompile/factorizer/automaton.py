"""An automaton that reads an index letter by letter; a state is what remains of a predicate."""

import functools
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any, cast

from ..common.settings import check_limit
from .formula import Bound, Formula, atoms_of, substitute
from .linear import Linear
from .reach import ENUMERATED, NO, YES, Cut, Letter, Reader, ReadingOrder, Shape
from .residuals import tracker

_REFINE_ABOVE = 12  # with more states than this, the slower test of `_refine` prunes them
_REFINE_FACTOR = 4  # a layer may exceed its limit by this factor before it is pruned
_BATCH = 4096  # values of a large digit read at once, so that a refusal comes early
SITE_ADVICE = "Use smaller bases, or fewer digits on a site"
_VERDICTS: dict[Any, bool] = {YES: True, NO: False}
_MOVE_ENTRIES = 64  # a move costs about as much as this many entries of an array


class OpenFormula:
    """A formula over the atoms that are still open, with what it becomes as they are decided."""

    def __init__(self, formula: Formula) -> None:
        self.formula = formula
        self.atoms = sorted(atoms_of(formula))
        self.outcomes: dict[tuple[bool | None, ...], Outcome] = {}


DfaState = tuple[OpenFormula, tuple[Any, ...]]  # a state: the formula, and its atoms' residuals
Outcome = tuple[OpenFormula, list[int] | None] | None  # what remains, and the atoms that it keeps
Moves = list[list[tuple[int, int]]]  # for each state, its (letter's value, next state) pairs


class Layer:
    """The states at a cut, with where each kind of letter seen so far has led from them."""

    def __init__(self, nodes: tuple[DfaState, ...]) -> None:
        self.nodes = nodes
        self.atoms = sorted({a for rest in {node[0] for node in nodes} for a in rest.atoms})
        self.onward: dict[tuple[Any, ...], tuple[Layer, Moves]] = {}


def check_moves(count: int) -> None:
    """Refuse a site on which the states have `count` moves in all."""
    what = "reading a site needs a workspace of {} entries"
    check_limit("dense_limit", _MOVE_ENTRIES * count, what, SITE_ADVICE)


class Automaton:
    """Reads the letters of `chains`, each chain in order, and the chains in any mix."""

    def __init__(self, bound: Bound, chains: Sequence[Sequence[Letter]]) -> None:
        reading, atoms = ReadingOrder(chains, bound.bases), list(bound.atoms)
        self.shapes = reading.shapes
        self._rests: dict[Formula | None, OpenFormula] = {}
        self._layers: dict[tuple[DfaState, ...], Layer] = {}
        self._refine_above = _REFINE_ABOVE
        self._trackers = {a: tracker(atoms[a], reading) for a in sorted(atoms_of(bound.formula))}
        first = tuple([t.start for t in self._trackers.values()])
        self.start = self._layer(
            [] if bound.formula is False else [(self._rest(bound.formula), first)]
        )

    def _rest(self, formula: Formula) -> OpenFormula:
        key = None if formula is True else formula  # True would collide with atom 1
        if key not in self._rests:
            self._rests[key] = OpenFormula(formula)
        return self._rests[key]

    def _layer(self, found: Iterable[DfaState]) -> Layer:
        nodes = tuple(found)
        return self._layers.get(nodes) or self._layers.setdefault(nodes, Layer(nodes))

    def _settle(self, rest: OpenFormula, residuals: tuple[Any, ...]) -> DfaState | None:
        """The state with decided atoms taken out; None if the predicate has become false."""
        verdicts = tuple(map(_VERDICTS.get, residuals))
        try:
            outcome = rest.outcomes[verdicts]
        except KeyError:
            outcome = rest.outcomes[verdicts] = self._outcome(rest, verdicts)
        if outcome is None:
            return None
        after, kept = outcome
        return after, residuals if kept is None else tuple(map(residuals.__getitem__, kept))

    def _outcome(self, rest: OpenFormula, verdicts: tuple[bool | None, ...]) -> Outcome:
        known = {a: v for a, v in zip(rest.atoms, verdicts) if v is not None}
        if not known:
            return rest, None
        formula = substitute(rest.formula, known)
        if formula is False:
            return None
        after = self._rest(formula)
        place = {atom: k for k, atom in enumerate(rest.atoms)}
        return after, [place[atom] for atom in after.atoms]

    def advance(
        self, layer: Layer, chain: int, before: Cut, after: Cut, most: int
    ) -> tuple[Layer, Moves] | int:
        """Read `chain`'s next letter: the states after it and the moves to them.

        If there are more states than `most`, only their number so far is returned.
        """
        shape, trackers = self.shapes[chain][before[chain]], self._trackers
        key = (shape, *[trackers[a].step(chain, before, after) for a in layer.atoms])
        found = layer.onward.get(key)
        if found is None:
            steps = {a: step for a, step in zip(layer.atoms, key[1:]) if step}
            explored = self._explore(layer, steps, shape, _REFINE_FACTOR * most)
            if isinstance(explored, int):
                return explored
            found = layer.onward[key] = explored
        if len(found[0].nodes) > self._refine_above:
            found = self._refine(*found, after)
        return found if len(found[0].nodes) <= most else len(found[0].nodes)

    def _explore(
        self, layer: Layer, steps: dict[int, Any], shape: Shape, most: int
    ) -> tuple[Layer, Moves] | int:
        readers = {a: self._trackers[a].reader(step, shape) for a, step in steps.items()}
        size, count = math.prod(shape), 0
        if len(layer.nodes) > _REFINE_ABOVE and size <= ENUMERATED:  # then states share residuals
            readers = {a: cast(Reader, functools.cache(read)) for a, read in readers.items()}
        found: dict[DfaState, int] = {}
        moves: Moves = []
        for node in layer.nodes:
            if size <= ENUMERATED:
                pairs = enumerate(self._read(node, readers, range(size)))
                row = [(v, found.setdefault(n, len(found))) for v, n in pairs if n]
            else:
                row = []
                for stretch, after in self._solve(node, readers, steps, size):
                    row += zip(stretch, repeat(found.setdefault(after, len(found))))
                    if len(found) > most:
                        break
                check_moves(count := count + len(row))
            if len(found) > most:
                return len(found)
            moves.append(row)
        return self._layer(found), moves

    def _read(
        self, node: DfaState, readers: dict[int, Reader], values: Sequence[int]
    ) -> list[DfaState | None]:
        rest, residuals = node
        if readers.keys().isdisjoint(rest.atoms):
            return [node] * len(values)
        columns = [
            readers[a](r, values) if a in readers else [r] * len(values)
            for a, r in zip(rest.atoms, residuals)
        ]
        rows = list(zip(*columns))
        settled = {after: self._settle(rest, after) for after in set(rows)}
        return list(map(settled.__getitem__, rows))

    def _solve(
        self, node: DfaState, readers: dict[int, Reader], steps: dict[int, Any], base: int
    ) -> Iterator[tuple[range, DfaState]]:
        """Read a large digit, trying one value for each stretch in which no atom can change."""
        special: set[int] = set()
        for a, r in zip(node[0].atoms, node[1]):
            if a in steps:
                t = self._trackers[a]
                special.update(
                    t.candidates(steps[a], r, base) if isinstance(t, Linear) else range(base)
                )
        starts = sorted({0, *special, *[v + 1 for v in special]} - {base})
        stretches = map(range, starts, [*starts[1:], base])
        for k in range(0, len(starts), _BATCH):
            for after, stretch in zip(self._read(node, readers, starts[k : k + _BATCH]), stretches):
                if after:
                    yield stretch, after

    def _refine(self, layer: Layer, moves: Moves, cut: Cut) -> tuple[Layer, Moves]:
        """Drop and merge states by each atom's slower, more precise test (its `refiner`)."""
        tests = {a: test for a in layer.atoms if (test := self._trackers[a].refiner(cut))}
        if tests:
            tests = {a: functools.cache(test) for a, test in tests.items()}
            found: dict[DfaState, int] = {}
            names = []
            for rest, residuals in layer.nodes:
                sharp = [tests[a](r) if a in tests else r for a, r in zip(rest.atoms, residuals)]
                node = self._settle(rest, tuple(sharp))
                names.append(found.setdefault(node, len(found)) if node else -1)
            layer = self._layer(found)
            moves = [[(v, names[n]) for v, n in row if names[n] >= 0] for row in moves]
        # The test costs time in the number of digits, so repeat it only after 50% more states.
        self._refine_above = max(_REFINE_ABOVE, len(layer.nodes) * 3 // 2)
        return layer, moves
