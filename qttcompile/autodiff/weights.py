"""What a gate reads anew at every run: tensors that are being trained, and functions for them."""

from collections.abc import Hashable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

from torch import Tensor

from ..backend.arrays import is_tracked, to_numpy
from ..backend.autograd import version, viewed_leaf
from ..backend.transforms import in_torch_func, is_readable
from ..common.errors import warn_accuracy
from ..tt.train import Train

_HASHED = 2**14  # entries up to which a tensor's values are compared, and not only its version
_SOURCES, _MARKS = "qttcompile.leaves", "qttcompile.marks"  # in the metadata of autograd's nodes
_read: ContextVar[dict[Any, Any] | None] = ContextVar("weights", default=None)


class LazyWeight:
    """Gives a tensor or a train when it is called."""

    function: Any  # the user's own, which may be a module

    def __call__(self) -> Tensor | Train:
        raise NotImplementedError


class KeptTrain(LazyWeight):
    """A recorded train, which has no cores that a gate could hold."""

    function = None

    def __init__(self, train: Train) -> None:
        self.train, self.dtype = train, train.dtype

    def __call__(self) -> Train:
        check_fresh(self.train.token)
        return self.train

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptTrain, (Train(self.train.detached().plain()),)


Weight = Tensor | LazyWeight


def present(weight: Weight) -> Any:
    """The tensor or train that a weight has now."""
    if isinstance(weight, Tensor):
        return weight
    known = _read.get() or {}
    return known[weight] if weight in known else weight()


def any_tracked(weights: Iterable[Weight | Train]) -> bool:
    """Whether autograd is following the present value of any."""
    values = (weight if isinstance(weight, Train) else present(weight) for weight in weights)
    return any(v.tracked if isinstance(v, Train) else is_tracked([v]) for v in values)


def reading(weights: Iterable[Weight]) -> AbstractContextManager[None]:
    """For one run, in which each function is called once however often its weight is used."""
    known, values = dict(_read.get() or {}), dict[int, Any]()
    for weight in weights:
        if isinstance(weight, Tensor):
            check_fresh(weight)
        elif weight not in known:
            key = id(weight if weight.function is None else weight.function)  # gates may share one
            known[weight] = values[key] = values[key] if key in values else weight()
    return _knowing(known)


@contextmanager
def _knowing(known: dict[Any, Any]) -> Iterator[None]:
    token = _read.set(known)
    try:
        yield
    finally:
        _read.reset(token)


def fingerprint(value: Tensor | Train) -> Hashable:
    """What changes when the values do. Writing to `.data` leaves a tensor's version as it is."""
    if isinstance(value, Train):
        return tuple(map(fingerprint, value.detached().plain()))
    if value.numel() <= _HASHED and is_readable(value):
        return hash(to_numpy(value).tobytes())
    return (id(value), version(value)) if value.is_leaf and value.requires_grad else object()


def watch(tensor: Tensor) -> None:
    """Note the present state of the parameters that `tensor` was computed from, if any."""
    if tensor.grad_fn is not None and viewed_leaf(tensor) is None and not in_torch_func():
        notes: Any = tensor.grad_fn.metadata
        if _MARKS not in notes:
            notes[_MARKS] = [(leaf, fingerprint(leaf)) for leaf in _leaves(tensor.grad_fn)]


def check_fresh(tensor: Tensor | None) -> None:
    """Warn if a parameter has changed since a watched tensor was computed from it."""
    if tensor is None or tensor.grad_fn is None or in_torch_func():
        return
    if (leaf := viewed_leaf(tensor)) is not None:  # it is current while it shares the memory
        stale = leaf.untyped_storage() is not tensor.untyped_storage()
    else:
        notes: Any = tensor.grad_fn.metadata
        stale = any(fingerprint(leaf) != mark for leaf, mark in notes.get(_MARKS, ()))
    if stale:
        warn_accuracy(
            "a gate holds a value that was computed from a parameter which has changed since, so "
            "it is out of date. Give the gate a function that computes it, as in "
            "Convolve('x', lambda: raw + raw.flip(0)) or (lambda: dt * nu) * gate, or make the "
            "gate again after each step."
        )


def _leaves(root: Any) -> Iterable[Tensor]:
    """The leaves behind a node. Each node keeps its own, so a loop visits it only once."""

    def known(node: Any) -> dict[int, Tensor] | None:
        leaf = getattr(node, "variable", None)
        return node.metadata.get(_SOURCES) if leaf is None else {id(leaf): leaf}

    waiting = [root]
    while waiting:
        parents = [node for node, _ in waiting[-1].next_functions if node is not None]
        if due := [node for node in parents if known(node) is None]:
            waiting += due
            continue
        found: dict[int, Tensor] = {}
        for leaves in filter(None, map(known, parents)):
            found = leaves if found.keys() <= leaves.keys() else found | leaves
        waiting.pop().metadata[_SOURCES] = found
    return (known(root) or {}).values()
