"""quimb, whose tensors know their axes by name and keep them in any order."""

import math
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..backend.arrays import eye_like
from ..backend.inputs import as_tensor
from ..common.arguments import real
from ..common.errors import InputError, InputTypeError
from ..common.extras import optional
from ..common.settings import check_memory
from ..trains.mpo import MPO
from ..trains.state import State
from ..tt.algebra import hadamard_core
from ..tt.scaling import balance
from .exchange import Where, export_arrays, import_cores


def to_quimb(obj: State | MPO) -> Any:
    """A copy of a state or an operator for quimb.

    Args:
        obj: A single `State`, or an `MPO`.

    Returns:
        A `MatrixProductState` or `MatrixProductOperator` on NumPy arrays, with open ends.

    Raises:
        ImportError: If quimb is missing.
        QTTError: If `obj` is a batch.

    Example:
        >>> qtt.interop.to_quimb(qtt.State.full(qtt.Axis("x", 8), 1)).L
        3
    """
    qtn = optional("quimb.tensor", "quimb")
    arrays = export_arrays(obj, "to_quimb")
    # quimb would take end bonds, even of size 1, for a cyclic train.
    arrays[0] = arrays[0][0]
    arrays[-1] = arrays[-1][..., 0]
    if isinstance(obj, MPO):
        return qtn.MatrixProductOperator(arrays, shape="ludr")
    return qtn.MatrixProductState(arrays, shape="lpr")


def from_quimb(obj: Any, layout: Where = None) -> Any:
    """A copy of a quimb state or operator.

    Args:
        obj: A `MatrixProductState` or `MatrixProductOperator`.
        layout: Says which axis each site belongs to; an axis's sites are read most significant
            first. With none, there is one axis x whose bases are the sites' sizes. An operator
            takes one layout for both sides, or a pair `(out_layout, in_layout)`.

    Returns:
        A `State` or an `MPO` on `layout`.

    Raises:
        QTTError: If `obj` is not a chain, or its sites do not fit `layout`.

    Example:
        >>> import quimb.tensor
        >>> qtt.interop.from_quimb(quimb.tensor.MPS_computational_state("101")).argmax()
        (5,)
    """
    qtn = optional("quimb.tensor", "quimb")
    if not isinstance(obj, qtn.MatrixProductState | qtn.MatrixProductOperator):
        raise InputTypeError(
            "from_quimb: expected a MatrixProductState or a MatrixProductOperator, "
            f"got {type(obj).__name__}"
        )
    operator = isinstance(obj, qtn.MatrixProductOperator)
    legs = [
        [obj.upper_ind(k), obj.lower_ind(k)] if operator else [obj.site_ind(k)]
        for k in range(obj.L)
    ]
    tensors = _chain(obj, legs)
    cores = _scaled(_opened(_cores(tensors, legs)), real(obj.exponent, "from_quimb: the exponent"))
    shapes = [[tensor.ind_size(leg) for leg in own] for tensor, own in zip(tensors, legs)]
    shaped = [core.unflatten(1, shape) for core, shape in zip(cores, shapes)]
    return import_cores(shaped, operator, layout, "from_quimb")


def _chain(network: Any, legs: Sequence[list[str]]) -> list[Any]:
    """The one tensor on each site."""
    found = [network.ind_map.get(own[0], ()) for own in legs]
    ids = [number for numbers in found for number in numbers]
    if any(len(numbers) != 1 for numbers in found) or sorted(ids) != sorted(network.tensor_map):
        raise InputError(
            f"from_quimb: expected one tensor on each of the sites 0 to {len(legs) - 1}. Contract "
            "any lazy gates, and fill an operator's gaps with fill_empty_sites()."
        )
    return [network.tensor_map[number] for number in ids]


def _cores(tensors: Sequence[Any], legs: Sequence[list[str]]) -> list[Tensor]:
    """Cores `(left, d, right)`, whose end bonds close the ring if there is one."""
    bonds = [[i for i in a.inds if i in b.inds] for a, b in zip(tensors, tensors[1:])]
    first, last = tensors[0].inds, tensors[-1].inds
    # Two sites have both bonds of a ring between them, and one site has the same bond twice.
    ring = [i for i in first if i in last] if len(tensors) > 2 else []
    if len(tensors) == 1:
        ring = [i for i in set(first) if first.count(i) == 2]
    cores = []
    for k, (tensor, *groups) in enumerate(zip(tensors, [ring, *bonds], legs, [*bonds, ring])):
        wanted = [index for group in groups for index in group]
        if sorted(wanted) != sorted(tensor.inds) or (len(tensors) > 1 and _repeats(wanted)):
            raise InputError(
                f"from_quimb: site {k} has indices other than its own and its bonds to its "
                "neighbours. Compress the network to a chain first."
            )
        names: list[str | None] = list(tensor.inds)
        order = []
        for index in wanted:
            order.append(names.index(index))
            names[order[-1]] = None
        data = as_tensor(tensor.data, f"from_quimb: site {k}").permute(order)
        cores.append(data.reshape([math.prod(map(tensor.ind_size, group)) for group in groups]))
    return cores


def _repeats(indices: Sequence[str]) -> bool:
    return len(set(indices)) < len(indices)


def _opened(cores: list[Tensor]) -> list[Tensor]:
    """A ring as an open train, which carries the closing bond through every site."""
    bond = len(cores[0])
    if bond == 1:
        return cores
    size = bond**2 * sum(core.numel() * core.element_size() for core in cores)
    check_memory(size, "from_quimb: opening the cyclic train")
    wide = [hadamard_core(core, eye_like(bond, core)[:, None]) for core in cores]
    wide[0] = wide[0][:: bond + 1].sum(0, keepdim=True)
    wide[-1] = wide[-1][..., :: bond + 1].sum(-1, keepdim=True)
    return wide


def _scaled(cores: list[Tensor], exponent: float) -> list[Tensor]:
    """The train times `10**exponent`, which need not fit in any one core."""
    if not exponent:
        return cores
    whole, part = divmod(exponent * math.log2(10), 1)
    first, *rest = balance(cores, int(whole))
    return [first * 2**part, *rest]
