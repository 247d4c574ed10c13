"""States as torch pytrees, so that torch's transforms and wrappers can see their cores."""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.utils._pytree as pytree

from ...axes.layout import Layout
from ...axes.record import layout_from, layout_record
from ...backend.transforms import has_values
from ...tt.train import Train
from ...tt.uncertainty import Uncertainty
from ..state import State, make_state
from ..wrapper import train_of, with_cores


@dataclass(frozen=True)
class _Skeleton:
    """States on one layout have one structure, whatever their errors."""

    layout: Layout
    empty: State = field(compare=False, repr=False)  # all of the state but its cores


def _flatten(state: State) -> tuple[list[Any], _Skeleton]:
    empty, error = with_cores(state, []), train_of(state).uncertainty.stated
    if isinstance(error, torch.Tensor) and not has_values(error):  # a trace keeps only the leaves
        empty = _empty(state.layout, math.nan)
    return state.cores, _Skeleton(state.layout, empty)


def _dump(context: _Skeleton) -> str:
    return json.dumps([layout_record(context.layout), context.empty.error])


def _load(text: str) -> _Skeleton:
    record, error = json.loads(text)
    return _Skeleton(layout := layout_from(record), _empty(layout, error))


def _empty(layout: Layout, error: float) -> State:
    known = Uncertainty(stated=error) if math.isnan(error) else Uncertainty.of(error)
    return make_state(Train([], uncertainty=known), layout)


def _flatten_with_keys(state: State) -> tuple[list[tuple[Any, Any]], _Skeleton]:
    cores, context = _flatten(state)
    return [(pytree.SequenceKey(k), core) for k, core in enumerate(cores)], context


def _unflatten(cores: Iterable[Any], context: _Skeleton) -> State:
    return with_cores(context.empty, list(cores))


@dataclass(repr=False)
class _Fields:
    cores: list[Any]


def show_cores_to_ddp() -> None:
    """Make `State` pass for a dataclass, once there is a process group.

    `DistributedDataParallel` looks for an output's tensors in dataclasses, but not in pytrees.
    Other programs are spared this, since `dataclasses.asdict` then takes a state apart.
    """
    if torch.distributed.is_available() and torch.distributed.is_initialized():
        for name in ("__dataclass_fields__", "__dataclass_params__"):
            if name not in vars(State):
                setattr(State, name, getattr(_Fields, name))


def register_state() -> None:
    """Make `State` a node whose leaves are its cores."""
    pytree.register_pytree_node(
        State,
        _flatten,
        _unflatten,
        serialized_type_name="qttcompile.State",
        to_dumpable_context=_dump,
        from_dumpable_context=_load,
        flatten_with_keys_fn=_flatten_with_keys,
    )
