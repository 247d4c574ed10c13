"""SeeMPS and torchTT, whose cores are shaped as ours are."""

from typing import Any

from ..common.errors import InputTypeError
from ..common.extras import optional
from ..trains.mpo import MPO
from ..trains.state import State
from .exchange import Where, export_arrays, export_cores, import_cores


def _seemps() -> tuple[Any, Any]:
    return optional("seemps.state", "seemps"), optional("seemps.operators", "seemps")


def to_seemps(obj: State | MPO) -> Any:
    """A SeeMPS `MPS` or `MPO` on NumPy arrays. It is not normalised."""
    states, operators = _seemps()
    arrays = export_arrays(obj, "to_seemps")
    return operators.MPO(arrays) if isinstance(obj, MPO) else states.MPS(arrays)


def from_seemps(obj: Any, layout: Where = None) -> Any:
    """The `State` or `MPO` for a SeeMPS `MPS` or `MPO`; `layout` is as for `from_quimb`."""
    states, operators = _seemps()
    if not isinstance(obj, states.MPS | operators.MPO):
        lazy = isinstance(obj, states.MPSSum | operators.MPOSum | operators.MPOList)
        raise InputTypeError(
            f"from_seemps: expected a SeeMPS MPS or MPO, got {type(obj).__name__}."
            + " Make one train of it with .join()." * lazy
        )
    return import_cores(obj, isinstance(obj, operators.MPO), layout, "from_seemps")


def to_torchtt(obj: State | MPO) -> Any:
    """A `torchtt.TT` on the same device. Gradients flow through it."""
    return optional("torchtt", "torchtt").TT(export_cores(obj, "to_torchtt"))


def from_torchtt(obj: Any, layout: Where = None) -> Any:
    """The `State` or `MPO` for a `torchtt.TT`; `layout` is as for `from_quimb`."""
    if not isinstance(obj, optional("torchtt", "torchtt").TT):
        raise InputTypeError(f"from_torchtt: expected a torchtt.TT, got {type(obj).__name__}")
    return import_cores(obj.cores, obj.is_ttm, layout, "from_torchtt")
