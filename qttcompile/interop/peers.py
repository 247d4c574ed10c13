"""SeeMPS and torchTT, whose cores are shaped as ours are."""

import math
from typing import Any

from ..common.errors import InputTypeError
from ..common.extras import optional
from ..trains.mpo import MPO
from ..trains.state import State, make_state
from ..trains.wrapper import train_of
from ..tt.error import Error
from ..tt.measure import log_norm
from ..tt.train import Train
from .exchange import Where, export_arrays, export_cores, import_cores


def _seemps() -> tuple[Any, Any]:
    return optional("seemps.state", "seemps"), optional("seemps.operators", "seemps")


def to_seemps(obj: State | MPO) -> Any:
    """A copy of a state or an operator for SeeMPS.

    Args:
        obj: A single `State`, or an `MPO`.

    Returns:
        A SeeMPS `MPS` or `MPO` on NumPy arrays. It is not normalised.

    Raises:
        ImportError: If SeeMPS is missing.
        QTTError: If `obj` is a batch.

    Example:
        >>> qtt.interop.to_seemps(qtt.State.full(qtt.Axis("x", 4), 2)).to_vector().tolist()
        [2.0, 2.0, 2.0, 2.0]
    """
    states, operators = _seemps()
    arrays = export_arrays(obj, "to_seemps")
    return operators.MPO(arrays) if isinstance(obj, MPO) else states.MPS(arrays)


def from_seemps(obj: Any, layout: Where = None) -> Any:
    """A copy of a SeeMPS state or operator.

    Args:
        obj: A SeeMPS `MPS`, `CanonicalMPS` or `MPO`.
        layout: As for `from_quimb`.

    Returns:
        A `State` or an `MPO` on `layout`. A state keeps `obj.error()` as its `error`, divided by
        its norm if that is below 1.

    Raises:
        QTTError: If `obj` is of another type, or its sites do not fit `layout`.

    Example:
        >>> x = qtt.Axis("x", 11)
        >>> qtt.interop.from_seemps(qtt.interop.to_seemps(qtt.State.full(x, 1)), x).shape
        (11,)
    """
    states, operators = _seemps()
    if not isinstance(obj, states.MPS | operators.MPO):
        lazy = isinstance(obj, states.MPSSum | operators.MPOSum | operators.MPOList)
        raise InputTypeError(
            f"from_seemps: expected a SeeMPS MPS or MPO, got {type(obj).__name__}."
            + " Make one train of it with .join()." * lazy
        )
    found = import_cores(obj, isinstance(obj, operators.MPO), layout, "from_seemps")
    if isinstance(found, State) and (bound := float(obj.error())) > 0:
        # SeeMPS adds up absolute errors and, in `simplify`, relative ones. So take the worse.
        train = train_of(found)
        share = 2.0 ** min(math.log2(bound) - min(float(log_norm(train)), 0.0), 0.0)
        return make_state(Train(train.form, Error(share)), found.layout)
    return found


def to_torchtt(obj: State | MPO) -> Any:
    """A copy of a state or an operator for torchTT.

    Args:
        obj: A single `State`, or an `MPO`.

    Returns:
        A `torchtt.TT` on the same device. Gradients flow through it.

    Raises:
        ImportError: If torchTT is missing.
        QTTError: If `obj` is a batch.

    Example:
        >>> qtt.interop.to_torchtt(qtt.State.full(qtt.Axis("x", 8), 1)).N
        [2, 2, 2]
    """
    return optional("torchtt", "torchtt").TT(export_cores(obj, "to_torchtt"))


def from_torchtt(obj: Any, layout: Where = None) -> Any:
    """A copy of a torchTT tensor or matrix.

    Args:
        obj: A `torchtt.TT`.
        layout: As for `from_quimb`.

    Returns:
        A `State` or an `MPO` on `layout`.

    Raises:
        QTTError: If `obj` is of another type, or its sites do not fit `layout`.

    Example:
        >>> import torchtt
        >>> qtt.interop.from_torchtt(torchtt.ones([2, 2, 2])).shape
        (8,)
    """
    if not isinstance(obj, optional("torchtt", "torchtt").TT):
        raise InputTypeError(f"from_torchtt: expected a torchtt.TT, got {type(obj).__name__}")
    return import_cores(obj.cores, obj.is_ttm, layout, "from_torchtt")
