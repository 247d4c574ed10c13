"""Steps as plain data and a table of tensors, which is what modules and files can hold."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch import Tensor

from ..ir.steps import Apply, Branches, Constant, Move, Step, TrainableMPO
from ..ir.wiring import SparseCore
from ..tt.permute import Permutation

Record = dict[str, Any]


class Encoder:
    """Lists each distinct step and tensor once; a step comes after those that it holds."""

    def __init__(self, alone: bool) -> None:
        self.alone = alone  # a lone step inherits no error, so its gain need not be measured
        self.records: list[Record] = []
        self.tensors: dict[str, Tensor] = {}
        self._steps: dict[Step, int] = {}
        self._names: dict[int, str] = {}

    def numbers(self, steps: Sequence[Step]) -> list[int]:
        """The place of each of `steps` in `records`."""
        for step in steps:
            if step not in self._steps:
                self.records.append({**self._record(step), "gates": list(step.gates)})
                self._steps[step] = len(self.records) - 1
        return [self._steps[step] for step in steps]

    def _constant(self, tensor: Tensor | None) -> str | None:
        if tensor is None:
            return None
        name = f"constant_{len(self.tensors)}"
        self.tensors[name] = tensor.clone()  # caches and other programs may hold the original
        return name

    def _weight(self, tensor: Tensor) -> str:
        name = self._names.setdefault(id(tensor), f"weight_{len(self._names)}")
        self.tensors[name] = tensor
        return name

    def _record(self, step: Step) -> Record:
        match step:
            case Apply():
                sizes = (step.rough, step.rough) if self.alone else step.sizes
                return {
                    "kind": "operator",
                    "cores": [self._constant(core) for core in step.cores],
                    "exponent": step.exponent,
                    "delicate": step.delicate,
                    "slack": step.slack,
                    "sizes": [size if math.isfinite(size) else None for size in sizes],
                    "idle": list(step.idle),
                }
            case TrainableMPO():
                return {
                    "kind": "trainable",
                    "sites": [
                        [*map(self._constant, site[:3]), list(site.shape)] for site in step.sites
                    ],
                    "sources": [self._weight(source) for source in step.sources],
                    "picks": step.picks and [self._constant(part) for part in step.picks],
                    "move": _move_record(step.move),
                    "transposed": step.transposed,
                }
            case Move():
                return {"kind": "reorder", "move": _move_record(step.move)}
            case Constant():
                return {"kind": "constant", "cores": [self._constant(core) for core in step.cores]}
        assert isinstance(step, Branches)  # scheduling leaves no loop
        branches = [self.numbers(branch) for branch in step.branches]
        return {
            "kind": "sum",
            "branches": branches,
            "before": list(step.before),
            "after": list(step.after),
        }


def constants(tensors: Mapping[str, Any]) -> dict[str, Tensor]:
    """The tensors that are a program's own, and not the user's weights."""
    return {name: tensor for name, tensor in tensors.items() if name.startswith("constant_")}


def _move_record(move: Permutation) -> list[Any]:
    return [list(map(list, move.source)), list(map(list, move.target)), list(move.dims)]


def _move(record: list[Any]) -> Permutation:
    source, target, dims = record
    return Permutation(tuple(map(tuple, source)), tuple(map(tuple, target)), tuple(dims))


def decoded(records: Sequence[Record], tensor: Callable[[str], Tensor]) -> list[Step]:
    """The step for each record."""
    steps: list[Step] = []
    for record in records:
        steps.append(_step(record, tensor, steps))
    return steps


def _step(r: Record, tensor: Callable[[str], Tensor], earlier: list[Step]) -> Step:
    gates = tuple(r["gates"])
    match r["kind"]:
        case "operator":
            step = Apply(
                list(map(tensor, r["cores"])), r["exponent"], r["delicate"], r["slack"], gates=gates
            )
            sizes = tuple(-math.inf if size is None else size for size in r["sizes"])
            vars(step).update(sizes=sizes, idle=tuple(r["idle"]))  # so that no core is read
            return step
        case "trainable":
            sites = [
                SparseCore(tensor(v), p and tensor(p), t and tensor(t), tuple(s))
                for v, p, t, s in r["sites"]
            ]
            picks = r["picks"] and tuple(map(tensor, r["picks"]))
            return TrainableMPO(
                sites,
                list(map(tensor, r["sources"])),
                picks,
                _move(r["move"]),
                r["transposed"],
                gates=gates,
            )
        case "reorder":
            return Move(_move(r["move"]), gates=gates)
        case "constant":
            return Constant(list(map(tensor, r["cores"])), gates=gates)
    branches = [[earlier[k] for k in branch] for branch in r["branches"]]
    return Branches(branches, tuple(r["before"]), tuple(r["after"]), gates=gates)
