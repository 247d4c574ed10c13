"""`save` and `load`."""

import json
import os
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..axes.layout import site_dims
from ..axes.record import layout_from, layout_record
from ..backend.inputs import check_cores
from ..common.errors import InputError, InputTypeError, LimitError, QTTError
from ..common.settings import check_limit
from ..ir.steps.base import Record, require
from ..runtime.program import Program, program_snapshot, restore_program
from ..trains.mpo import MPO, make_mpo
from ..trains.state import State, make_state
from ..trains.wrapper import train_of, values_of
from ..tt.alarm import check_read
from ..tt.error import Error
from ..tt.train import Train
from .atomic import write_atomically
from .container import FileError, damaged, describe_tensor, pack, unpack
from .plans import check_form, check_plan

# What reading JSON of the wrong form, or tensors of the wrong shape, can raise.
_MALFORMED = (ArithmeticError, AttributeError, LookupError, RuntimeError, TypeError, ValueError)


def save(obj: State | MPO | Program, path: str | os.PathLike[str]) -> None:
    """Write a state, a batch, an MPO or a program to a safetensors file, bit for bit.

    The file is replaced in one step, so a failure leaves the old one whole.

    Args:
        obj: What to write.
        path: The file's name.

    Raises:
        QTTError: If `obj` is of another type, or holds NaN or inf.
        OSError: If the file cannot be written.

    Example:
        >>> qtt.save(qtt.State.full(qtt.Axis("x", 2**40), 1), "ones.safetensors")
    """
    record, tensors = _parts(obj)
    name = _name(path, "save")
    if any(tensor.is_meta for tensor in tensors.values()):
        raise InputError("save: its tensors are on the meta device, so they have no values")
    size = sum(tensor.numel() * tensor.element_size() for tensor in tensors.values())
    check_limit("memory_limit", 2 * size, "save needs {} bytes")
    record["tensors"] = {key: describe_tensor(tensor) for key, tensor in tensors.items()}
    plain = {key: _plain(tensor) for key, tensor in tensors.items()}
    try:
        _check(json.loads(json.dumps(record)), plain)
    except _MALFORMED as error:
        raise InputError(
            f"save: nothing was written, since it could not be loaded: {_cause(error)}"
        ) from error
    write_atomically(name, pack(record, plain))


def load(path: str | os.PathLike[str], device: torch.device | str | int | None = None) -> Any:
    """Read what `save` wrote. No code from the file is run.

    Args:
        path: The file's name.
        device: Where to put the tensors; by default on the CPU.

    Returns:
        The `State`, `MPO` or `Program`.

    Raises:
        QTTError: If the file is cut off, damaged, foreign or too new.
        OSError: If it is missing or cannot be read.

    Example:
        >>> qtt.save(qtt.State.full(qtt.Axis("x", 2**40), 1), "ones.safetensors")
        >>> qtt.load("ones.safetensors").shape
        (1099511627776,)
    """
    name = _name(path, "load")
    # What is loaded under inference mode must still be fit for autograd later.
    with torch.inference_mode(False):
        try:
            record, tensors = unpack(name)
            _check(record, tensors)
        except (FileError, LimitError):
            raise
        except _MALFORMED as error:
            raise damaged(name, _cause(error).rstrip(".")) from error
        table = record["tensors"]
        return _build(record, {k: _place(t, table[k], device) for k, t in tensors.items()}, device)


def _name(path: Any, what: str) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise InputTypeError(f"{what}: path must be a str or a Path, got {type(path).__name__}")
    name = os.fsdecode(path)
    if not os.path.basename(name) or "\0" in name:
        raise InputError(f"{what}: path must name a file, got {name!r}")
    return name


def _cause(error: Exception) -> str:
    return str(error) if isinstance(error, QTTError) else f"its parts do not fit ({error!r:.200})"


def _parts(obj: Any) -> tuple[Record, dict[str, Tensor]]:
    if isinstance(obj, Program):
        plan, tensors = program_snapshot(obj)
        return {"kind": "program", "plan": plan}, tensors
    if isinstance(obj, State):
        record: Record = {"kind": "state", "layout": layout_record(obj.layout)}
    elif isinstance(obj, MPO):
        out, into = layout_record(obj.out_layout), layout_record(obj.in_layout)
        record = {"kind": "mpo", "out_layout": out, "in_layout": into}
    else:
        raise InputTypeError(
            f"save(obj, path): obj must be a State, an MPO or a Program, got {type(obj).__name__}. "
            "Compile a circuit first, and convert an array with State.from_dense."
        )
    if isinstance(obj, State):  # a file keeps the error, but not that it deserves a warning
        check_read(train_of(obj), "save", whole=True)
    # A core that is used twice is stored once, so tied weights stay tied.
    first: dict[int, str] = {}
    cores = values_of(obj)
    names = [first.setdefault(id(core), f"core_{k}") for k, core in enumerate(cores)]
    return {**record, "cores": names, "error": float(obj.error)}, dict(zip(names, cores))


def _plain(tensor: Tensor) -> Tensor:
    """The values in fresh host memory, whatever view they were."""
    return torch.empty(tensor.shape, dtype=tensor.dtype, device="cpu").copy_(tensor.detach())


def _place(tensor: Tensor, entry: Record, device: Any) -> Tensor:
    try:
        tensor = tensor.to(torch.device("cpu" if device is None else device))
    except (AssertionError, ImportError, RuntimeError, TypeError) as error:
        raise InputError(
            f"load: cannot put {entry['dtype']} tensors on the device {device!r}: {error!s:.200}. "
            "Load without a device, then call .to(device, dtype)."
        ) from error
    if entry["parameter"]:
        return torch.nn.Parameter(tensor, entry["requires_grad"])
    return tensor.requires_grad_(entry["requires_grad"])


def _check(record: Record, tensors: Mapping[str, Tensor]) -> None:
    """Refuse whatever `_build` would not make a sound object of."""
    for name, tensor in tensors.items():
        entry = record["tensors"][name]
        check_form(entry, {"parameter": bool, "requires_grad": bool}, name)
        inexact = tensor.is_floating_point() or tensor.is_complex()
        require(inexact or not entry["requires_grad"], f"{name} cannot have a gradient")
    if record["kind"] == "program":
        check_plan(record["plan"], tensors)
        return
    require(record["kind"] in ("state", "mpo"), "it holds an unknown kind of object")
    check_form(record, {"cores": [str], "error": float}, "the record")
    require(not float(record["error"]) < 0, "its error is negative")
    cores = [tensors[name] for name in record["cores"]]
    if record["kind"] == "mpo":
        dtype = MPO(
            cores, layout_from(record["out_layout"]), layout_from(record["in_layout"])
        ).dtype
    else:
        # Not the constructor, which would also pay to inspect the padding.
        dtype = check_cores(cores, (3, 4), "(left, d, right)", "State")[0].dtype
        dims = tuple(core.shape[-2] for core in cores)
        require(dims == site_dims(layout_from(record["layout"])), "the cores do not fit the layout")
    require(all(core.dtype == dtype for core in cores), f"the cores are not all {dtype}")


def _build(record: Record, tensors: Mapping[str, Tensor], device: Any) -> State | MPO | Program:
    if record["kind"] == "program":
        probe = torch.empty(0, dtype=torch.uint8, device="cpu")
        return restore_program(
            record["plan"], tensors, _place(probe, describe_tensor(probe), device).device
        )
    train = Train([tensors[name] for name in record["cores"]], Error(float(record["error"])))
    if record["kind"] == "state":
        return make_state(train, layout_from(record["layout"]))
    return make_mpo(train, layout_from(record["out_layout"]), layout_from(record["in_layout"]))
