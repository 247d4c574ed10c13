"""One batch, shared out among the processes of a `torch.distributed` group."""

import math
import os
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, field
from typing import Any, overload

import torch
import torch.distributed as dist
from torch import Tensor

from ..autodiff.weights import any_tracked
from ..backend.inputs import as_tensor
from ..common.errors import AccuracyWarning, InputError, InputTypeError, QTTError, warn_accuracy
from ..trains.base import batch_shape
from ..trains.state import State, make_state
from ..trains.wrapper import cores_of, train_of
from ..tt.budget import Truncation
from ..tt.cores import Cores
from ..tt.error import Error
from ..tt.train import Train
from .program import Program, executable_of

__all__ = ["run"]


@dataclass
class _Summary:
    """What a process tells the others before any tensor is sent."""

    failure: str = ""
    task: dict[str, Any] = field(default_factory=dict)  # must be the same everywhere
    probe: float = 0.0  # the first member's norm, which tells most different batches apart
    shapes: list[tuple[int, ...]] = field(default_factory=list)
    error: float = 0.0
    inaccuracies: list[str] = field(default_factory=list)


@overload
def run(
    program: Program,
    batch: State,
    tol: float | None = None,
    max_rank: int | None = None,
    group: Any = None,
) -> State: ...


@overload
def run(
    program: Program,
    batch: Any,
    tol: float | None = None,
    max_rank: int | None = None,
    group: Any = None,
) -> Tensor: ...


def run(
    program: Program,
    batch: Any,
    tol: float | None = None,
    max_rank: int | None = None,
    group: Any = None,
) -> Any:
    """`program(batch, tol, max_rank)`, with the members shared out over a process group.

    Every process of the group calls this with the same program and the same batch, and gets every
    `AccuracyWarning`. If one raises, all do. With no process group the batch runs here.

    Args:
        program: What `compile` returned.
        batch: A batched `State`, or a dense array that is split along its first dimension.
        tol: The relative 2-norm error of each member's result.
        max_rank: A cap on the result's ranks.
        group: A `torch.distributed` group; by default all processes.

    Returns:
        The whole result, in order, in every process.

    Raises:
        QTTError: If autograd would record the call, since gradients do not cross processes. Use
            `torch.no_grad()`, or train with `DistributedDataParallel(program)`.

    Example:
        >>> program = qtt.compile(qtt.Flip("x"), qtt.Axis("x", 2))
        >>> qtt.distributed.run(program, [[1, 2], [3, 4]]).tolist()
        [[2.0, 1.0], [4.0, 3.0]]
    """
    if not (dist.is_available() and dist.is_initialized()):
        if "RANK" in os.environ and "WORLD_SIZE" in os.environ:
            raise InputError(
                "distributed.run: RANK and WORLD_SIZE are set, as by torchrun, but there is no "
                "process group. Call torch.distributed.init_process_group() first."
            )
        batch = _check_batch(program, batch)
        return program(batch, tol, max_rank)
    if (rank := dist.get_rank(group)) < 0:
        raise InputError("distributed.run: this process is not in `group`, so it must not call")
    try:
        batch = _check_batch(program, batch)
        parts, summary = _own_share(program, batch, tol, max_rank, rank, dist.get_world_size(group))
    except Exception as error:
        _exchange(_Summary(f"{type(error).__name__}: {error}"), batch, group)  # others wait
        raise
    summaries = _exchange(summary, batch, group)
    _check_agreement(summaries, parts[0].dtype)
    each = zip(*[summary.shapes for summary in summaries])
    whole = [_gather(part, shapes, group) for part, shapes in zip(parts, each)]
    # Last of all, since a filter may turn a warning into an error.
    for message in dict.fromkeys(text for summary in summaries for text in summary.inaccuracies):
        warn_accuracy(message)
    if not isinstance(batch, State):
        return whole[0]
    largest = Error(max(summary.error for summary in summaries))
    return make_state(Train(whole, largest), program.out_layout)


def _tensors(value: State | Tensor) -> Cores:
    return cores_of(value) if isinstance(value, State) else [value]


def _check_batch(program: Program, batch: Any) -> State | Tensor:
    if not isinstance(program, Program):
        raise InputTypeError(
            f"distributed.run: expected a Program, got {type(program).__name__}. "
            "Make one with qtt.compile(circuit, layout)."
        )
    checked: State | Tensor
    if isinstance(batch, State):
        checked, batched = batch, bool(batch_shape(batch))
    else:
        checked = as_tensor(batch, "distributed.run: batch", finite=False)
        batched = checked.ndim > len(program.in_layout.axes)
    if not batched or not checked.shape[0]:
        raise InputError(
            f"distributed.run: expected a batch of one or more arrays of shape "
            f"{program.in_layout.shape}, got shape {tuple(checked.shape)}. "
            "Make one with State.stack or torch.stack."
        )
    given = train_of(checked) if isinstance(checked, State) else checked
    if any_tracked([given, *executable_of(program).weights]):
        raise InputError(
            "distributed.run: the batch or the program requires a gradient, and gradients do not "
            "cross processes. Call it under torch.no_grad(), or train with "
            "DistributedDataParallel(program)."
        )
    return checked


def _members(batch: State | Tensor, start: int, stop: int) -> State | Tensor:
    parts = [tensor[start:stop] for tensor in _tensors(batch)]
    return make_state(Train(parts), batch.layout) if isinstance(batch, State) else parts[0]


def _own_share(
    program: Program, batch: State | Tensor, tol: Any, max_rank: Any, rank: int, processes: int
) -> tuple[list[Tensor], _Summary]:
    start, stop = (batch.shape[0] * k // processes for k in (rank, rank + 1))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", AccuracyWarning)
        # A process with no share runs one member and keeps none, to learn the dtype and shapes.
        result = program(_members(batch, start, max(stop, start + 1)), tol, max_rank)
    summary = _Summary(error=result.error if isinstance(result, State) else 0.0)
    for warning in caught:
        if issubclass(warning.category, AccuracyWarning):
            summary.inaccuracies.append(str(warning.message))
        else:
            warnings.warn(warning.message, stacklevel=3)
    parts = [tensor[: stop - start] for tensor in _tensors(result)]
    summary.shapes = [tuple(part.shape) for part in parts]
    summary.probe = float(_members(batch, 0, 1).norm())
    summary.task = {
        "kind of batch": type(result).__name__,
        "batch's shape": tuple(batch.shape),
        "result's dtype": str(result.dtype),
        "output layout": repr(program.out_layout),
        "tol or max_rank": Truncation.of(tol, max_rank, batch.dtype),
    }
    return parts, summary


def _exchange(summary: _Summary, batch: Any, group: Any) -> list[_Summary]:
    summaries = [summary] * dist.get_world_size(group)
    device = batch.device if isinstance(batch, State | Tensor) else None
    # NCCL sends objects from the current device, which is the first GPU unless the user set it.
    with torch.cuda.device(device) if device and device.type == "cuda" else nullcontext():
        dist.all_gather_object(summaries, summary, group)
    return summaries


def _check_agreement(summaries: list[_Summary], dtype: torch.dtype) -> None:
    """Every process sees the same summaries, so either all raise here or none does."""
    for rank, summary in enumerate(summaries):
        if summary.failure:
            raise QTTError(f"distributed.run: rank {rank} raised {summary.failure}")
    first, slack = summaries[0], math.sqrt(torch.finfo(dtype).eps)
    for rank, summary in enumerate(summaries[1:], 1):
        pairs = [(name, first.task[name], own) for name, own in summary.task.items()]
        if not math.isclose(first.probe, summary.probe, rel_tol=slack):
            pairs.append(("first member's norm", first.probe, summary.probe))
        for name, theirs, own in pairs:
            if theirs != own:
                raise InputError(
                    f"distributed.run: every rank must pass the same arguments, but the {name} is "
                    f"{theirs} on rank 0 and {own} on rank {rank}"
                )


def _gather(part: Tensor, shapes: tuple[tuple[int, ...], ...], group: Any) -> Tensor:
    """Every process's `part` along the first dimension, with zeros to make the bonds equal."""
    padded = part.new_zeros([max(sizes) for sizes in zip(*shapes)])
    padded[tuple(map(slice, part.shape))] = part
    received = [torch.empty_like(padded) for _ in shapes]
    dist.all_gather(received, padded, group)
    return torch.cat([tensor[: shape[0]] for tensor, shape in zip(received, shapes)])
