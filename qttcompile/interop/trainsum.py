"""Trains in trainsum's HDF5 files."""

from itertools import count, takewhile
from typing import Any

from ..axes.axis import Axis
from ..axes.layout import Layout, default_layout, digit_bases
from ..backend.inputs import as_tensor, check_dense
from ..common.errors import InputError, InputTypeError, QTTError
from ..common.extras import optional
from ..trains.state import State


def read_trainsum(h5_group: Any) -> State:
    """The train that trainsum's `write` put in an HDF5 file.

    Args:
        h5_group: The open `h5py` group or file that `write` was given.

    Returns:
        A state whose axes are called x, y, z, x3 and so on. Every digit stays where it was.

    Raises:
        QTTError: If the group does not hold such a train.

    Example:
        >>> import h5py
        >>> with h5py.File("trains.h5") as file:
        ...     state = qtt.interop.read_trainsum(file["single"])
        >>> state.shape
        (10, 12)
    """
    if not isinstance(h5_group, optional("h5py", "trainsum").Group) or not h5_group:
        raise InputTypeError(
            f"read_trainsum: expected an open h5py group, got {h5_group!r:.80}. "
            "Open the file with h5py.File(path)."
        )
    try:
        return _state(h5_group)
    except QTTError:
        raise
    except (AttributeError, LookupError, OSError, TypeError, ValueError) as error:
        raise InputError(
            f"read_trainsum: the group {h5_group.name!r} does not hold a whole train ({error}). "
            f"Pass the group that was given to trainsum's write; this one has {list(h5_group)[:8]}."
        ) from error


def _numbered(group: Any, stem: str) -> list[Any]:
    names = takewhile(group.__contains__, (f"{stem}{k}" for k in count()))
    return [group[name] for name in names]


def _state(group: Any) -> State:
    layout, datasets = _layout(group["shape"]), _numbered(group, "data")
    if len(datasets) != len(layout.sites):
        raise ValueError(f"it has {len(datasets)} cores for {len(layout.sites)} sites")
    check_dense(sum(dataset.size for dataset in datasets), "read_trainsum")
    cores = []
    for k, (dataset, site) in enumerate(zip(datasets, layout.sites)):
        if dataset.shape[1:-1] != tuple(digit_bases(layout)[digit] for digit in site):
            raise ValueError(f"data{k} has shape {dataset.shape}, which does not fit its digits")
        core = as_tensor(dataset[()], f"read_trainsum: data{k}")
        cores.append(core.reshape(len(core), -1, core.shape[-1]))
    return State(cores, layout)


def _layout(shape: Any) -> Layout:
    dims = [dim.attrs for dim in _numbered(shape, "dim")]
    names = [axis.name for axis in default_layout([1] * len(dims)).axes]
    axes = {dim["idf"]: Axis(name, bases=dim["bases"]) for name, dim in zip(names, dims)}
    if not dims or len(axes) != len(dims):
        raise ValueError("its dimensions are missing, or share an identifier")
    sites = [[digit.attrs for digit in _numbered(c, "digit")] for c in _numbered(shape, "core")]
    return Layout(axes.values(), [[axes[d["idf"]][d["idx"]] for d in site] for site in sites])
