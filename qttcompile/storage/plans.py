"""Checks that a program's plan, as read from a file, fits its tensors and can run."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..axes.layout import site_dims
from ..axes.record import layout_from
from ..common.errors import InputError
from ..common.settings import check_limit
from ..ir.steps import Apply, Branches, Constant, Move, Step, TrainableMPO
from ..runtime.plan import Record, decoded
from ..trains.train import check_cores
from ..tt.permute import Permutation

# A form is a type; [form] for any number of it; a tuple for a list of just those forms; a dict of
# forms; or an `_Optional`. Layouts are checked by their constructors.


class _Optional(NamedTuple):
    form: Any


_MOVE = ([[int]], [[int]], [int])
_PLAN = {
    "order": [int],
    "steps": [{"kind": str, "gates": [str]}],
    "report": (int, int, int, int, (float, float), [(str, str)], [(int, str, str, int, int, int)]),
    "graph": {"nodes": [(str, str)], "edges": [(int, int, [(str, int)])]},
    "precision": float,
}
_STEPS = {
    "operator": {
        "cores": [str],
        "exponent": int,
        "delicate": bool,
        "slack": float,
        "sizes": (_Optional(float), _Optional(float)),
        "idle": [bool],
    },
    "trainable": {
        "sites": [(str, _Optional(str), _Optional(str), (int, int))],
        "sources": [str],
        "picks": _Optional((str, str)),
        "move": _MOVE,
        "transposed": bool,
    },
    "reorder": {"move": _MOVE},
    "constant": {"cores": [str]},
    "sum": {"branches": [[int]], "before": [int], "after": [int]},
}
_DEPTH = 256  # sums within sums; running them recurses


class _Effect(NamedTuple):
    """The sizes of the sites that a step takes and gives, without those of size 1."""

    before: list[int]
    after: list[int]
    depth: int = 0


def require(condition: object, cause: str) -> None:
    """Refuse a record unless `condition` holds."""
    if not condition:
        raise InputError(cause)


def check_form(value: Any, form: Any, what: str) -> None:
    """Refuse JSON data that does not have this form."""
    if isinstance(form, _Optional):
        if value is not None:
            check_form(value, form.form, what)
    elif isinstance(form, dict):
        require(isinstance(value, dict) and form.keys() <= value.keys(), f"{what} lacks a field")
        for key, inner in form.items():
            check_form(value[key], inner, f"{what}.{key}")
    elif isinstance(form, list | tuple):
        require(isinstance(value, list), f"{what} is not a list")
        forms = form * len(value) if isinstance(form, list) else form
        require(len(value) == len(forms), f"{what} has the wrong length")
        for item, inner in zip(value, forms):
            check_form(item, inner, what)
    elif (type(value), form) == (int, float):
        require(value.bit_length() < 1024, f"{what} is too large for a float")
    elif type(value) is not form:
        raise InputError(f"{what} is not of type {form.__name__}")


def check_plan(plan: Record, tensors: Mapping[str, Tensor]) -> None:
    """Refuse a plan whose steps do not lead from its input's layout to its output's."""
    check_form(plan, _PLAN, "plan")
    require(0 <= plan["precision"] <= 1, "the plan's precision is out of range")
    nodes = range(len(plan["graph"]["nodes"]))
    require(all(a in nodes and b in nodes for a, b, _ in plan["graph"]["edges"]), "a wire is loose")
    for name, tensor in tensors.items():
        require(re.fullmatch("(constant|weight)_[0-9]+", name), f"{name!r} is no part of a program")
        require(tensor.isfinite().all(), f"{name} holds NaN or inf")
    for k, record in enumerate(plan["steps"]):
        require(record["kind"] in _STEPS, f"step {k} is of an unknown kind")
        check_form(record, _STEPS[record["kind"]], f"step {k}")
        for branch in record["branches"] if record["kind"] == "sum" else ():
            _check_numbers(branch, k)
    _check_numbers(plan["order"], len(plan["steps"]))
    steps = decoded(plan["steps"], tensors.__getitem__)
    effects: dict[Step, _Effect] = {}
    for k, step in enumerate(steps):
        effects[step] = _effect(step, effects, f"step {k}")
    before, after = (
        _solid(site_dims(layout_from(plan[key]))) for key in ("in_layout", "out_layout")
    )
    _check_chain([effects[steps[k]] for k in plan["order"]], before, after)


def _check_numbers(numbers: Iterable[int], count: int) -> None:
    require(all(0 <= k < count for k in numbers), "the plan refers to a step that it lacks")


def _solid(dims: Iterable[int]) -> list[int]:
    return [d for d in dims if d != 1]


def _check_chain(effects: Iterable[_Effect], dims: list[int], end: list[int]) -> None:
    for effect in effects:
        require(effect.before == dims, "a step does not fit the sites that it is given")
        dims = effect.after
    require(dims == end, "the steps do not end on the output's sites")


def _effect(step: Step, earlier: Mapping[Step, _Effect], what: str) -> _Effect:
    match step:
        case Apply():
            cores = _operator(step.cores, what)
            true = Apply(cores).idle
            require(
                len(step.idle) == len(true) and all(a <= b for a, b in zip(step.idle, true)),
                f"{what} skips a site that is not idle",
            )
            require(
                step.slack >= 0 and math.isfinite(step.exponent) and step.sizes[0] < math.inf,
                f"{what} has a scale or an error out of range",
            )
            return _operator_effect(cores)
        case TrainableMPO():
            _check_weights(step, what)
            return _operator_effect(_operator(step.operator(torch.device("cpu"), step.dtype), what))
        case Move():
            return _move_effect(step.move, what)
        case Constant():
            cores = check_cores(step.cores, (3,), "(left, d, right)", what)
            dims = _solid(core.shape[1] for core in cores)
            return _Effect(dims, dims)
    assert isinstance(step, Branches)  # a plan holds no loop
    before, after = _solid(step.before), _solid(step.after)
    require(step.branches and step.before and step.after, f"{what} is an empty sum")
    for branch in step.branches:
        _check_chain([earlier[inner] for inner in branch], before, after)
    depth = 1 + max((earlier[inner].depth for part in step.branches for inner in part), default=0)
    require(depth <= _DEPTH, f"sums are nested more than {_DEPTH} deep")
    return _Effect(before, after, depth)


def _operator(cores: Sequence[Tensor], what: str) -> list[Tensor]:
    return check_cores(cores, (4,), "(left, out, in, right)", what)


def _operator_effect(cores: Sequence[Tensor]) -> _Effect:
    return _Effect(_solid(c.shape[2] for c in cores), _solid(c.shape[1] for c in cores))


def _move_effect(move: Permutation, what: str) -> _Effect:
    sides = (move.source, move.target)
    known = all(0 <= leg < len(move.dims) for side in sides for site in side for leg in site)
    require(known and all(d >= 1 for d in move.dims), f"{what} moves a leg that has no size")
    old, new = (sorted(leg for site in move.solid(side) for leg in site) for side in sides)
    require(all(sides) and old == new == sorted(set(old)), f"{what} loses or repeats a leg")
    return _Effect(_solid(move.sizes(move.source)), _solid(move.sizes(move.target)))


def _check_weights(step: TrainableMPO, what: str) -> None:
    """What must hold before the operator is built; building it shows the rest."""
    parts = step.picks[:1] if step.picks else step.sources
    sizes = [p.numel() if step.picks else p.shape[1:-1].numel() for p in parts]
    require(_move_effect(step.move, what).before == _solid(sizes), f"{what} misfits its weights")
    require(len(step.sites) == len(step.move.target), f"{what} has weights for other sites")
    for site in step.sites:
        entries = len(site.values) * math.prod(site.shape) * site.values.shape[-1]
        check_limit("memory_limit", 8 * entries, what + " needs {} bytes")
