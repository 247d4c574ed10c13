"""States as torch pytrees, so that torch's transforms and wrappers can see their cores."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
import torch.utils._pytree as pytree

from ...axes.layout import Layout
from ..state import State
from ..wrapper import with_cores


@dataclass(frozen=True)
class _Context:
    """States on one layout have one structure, whatever their errors."""

    layout: Layout
    empty: State = field(compare=False, repr=False)  # all of the state but its cores


def _flatten(state: State) -> tuple[list[Any], _Context]:
    return state.cores, _Context(state.layout, with_cores(state, []))


def _flatten_with_keys(state: State) -> tuple[list[tuple[Any, Any]], _Context]:
    cores, context = _flatten(state)
    return [(pytree.SequenceKey(k), core) for k, core in enumerate(cores)], context


def _unflatten(cores: Iterable[Any], context: _Context) -> State:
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
        flatten_with_keys_fn=_flatten_with_keys,
    )
