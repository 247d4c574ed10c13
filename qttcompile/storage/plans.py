"""Checks that a program's plan, as read from a file, fits its tensors and can run."""

import math
import re
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..axes.layout import site_dims
from ..axes.record import layout_from
from ..common.errors import InputError
from ..ir.records import KINDS, decode_steps
from ..ir.steps.base import Nullable, Record, Step, check_chain, pick_steps, require

# Forms are those of `Step.form`. Layouts are checked by their constructors.


_PLAN = {
    "order": [int],
    "steps": [{"kind": str, "gates": [str]}],
    "report": (int, int, int, int, (float, float), [(str, str)], [(int, str, str, int, int, int)]),
    "graph": {"nodes": [(str, str)], "edges": [(int, int, [(str, int)])]},
    "precision": float,
}
_DEPTH = 256  # sums within sums; running them recurses


def check_form(value: Any, form: Any, what: str) -> None:
    """Refuse JSON data that does not have this form."""
    if isinstance(form, Nullable):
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
    check_form(held := plan.get("held", [0, 0]), (float, float), "plan.held")
    require(all(0 <= error < math.inf for error in held), "a factor's error is out of range")
    nodes = range(len(plan["graph"]["nodes"]))
    require(all(a in nodes and b in nodes for a, b, _ in plan["graph"]["edges"]), "a wire is loose")
    for name, tensor in tensors.items():
        require(re.fullmatch("(constant|weight)_[0-9]+", name), f"{name!r} is no part of a program")
        require(tensor.isfinite().all(), f"{name} holds NaN or inf")
    for k, record in enumerate(plan["steps"]):
        require(record["kind"] in KINDS, f"step {k} is of an unknown kind")
        check_form(record, KINDS[record["kind"]].schema, f"step {k}")
    steps, depths = decode_steps(plan["steps"], tensors), dict[Step, int]()
    for k, step in enumerate(steps):
        step.check(f"step {k}")
        depths[step] = max(
            (1 + depths[inner] for part in step.branches for inner in part), default=0
        )
        require(depths[step] <= _DEPTH, f"sums are nested more than {_DEPTH} deep")
    before, after = (site_dims(layout_from(plan[key])) for key in ("in_layout", "out_layout"))
    check_chain(pick_steps(steps, plan["order"]), before, after)
