"""The weights within a gate, and the gate without them."""

import itertools
from typing import Any

from torch import Tensor

from ..autodiff.weights import Weight, present
from ..backend.arrays import to_numpy
from ..common.settings import check_limit
from ..ir.steps.factor import weight_value
from ..trains.wrapper import TrainWrapper
from ..tt.train import Train
from .computed import Computed
from .gate import Circuit, Combination, Gate, Power, Scale, Weighted
from .values import constant_array, constant_train, is_trainable, sources_of

WeightedGate = tuple[tuple[Weighted, ...], Gate]  # some trainable factors, times a gate
_EXPANDED = 16  # the highest power that is multiplied out


def weights_of(value: Any) -> list[Weight]:
    """All that is being trained within a gate, a state, or a list of them."""
    if isinstance(value, Gate):
        return [*value._weights_(), *weights_of(list(vars(value).values()))]
    if isinstance(value, list | tuple):
        return [weight for item in value for weight in weights_of(item)]
    if not is_trainable(value):
        return []
    return list(sources_of(value)) if isinstance(value, TrainWrapper) else [value]


def with_present_weights(value: Any) -> Any:
    """A gate, or a part of one, with the present values of its weights as constants."""
    if not weights_of(value):
        return value
    if isinstance(value, Weighted):
        return Scale(to_numpy(weight_value(value.weight, value.divides)).item())
    if isinstance(value, Gate):
        gate = object.__new__(type(value))
        vars(gate).update({name: with_present_weights(part) for name, part in vars(value).items()})
        return gate
    if isinstance(value, tuple):
        return tuple(map(with_present_weights, value))
    if isinstance(value, Computed):
        found = present(value)
        value = value.wrapped(found) if isinstance(found, Train) else found
    return constant_array(value) if isinstance(value, Tensor) else constant_train(value)


def expand(gate: Gate) -> list[WeightedGate]:
    """The gate as a sum, with its trainable factors taken out of the terms."""
    if isinstance(gate, Weighted):
        return [((gate,), Circuit())]
    if not weights_of(gate):
        return [((), gate)]
    if isinstance(gate, Combination):
        terms = zip(gate.factors, map(expand, gate._branches_()))
        return [(factors, c * part) for c, own in terms for factors, part in own]
    if isinstance(gate, Power) and gate.count <= _EXPANDED:
        gate = Circuit(*gate.body * gate.count)
    if not isinstance(gate, Circuit):
        return [((), gate)]
    found: list[WeightedGate] = [((), Circuit())]
    for own in map(expand, gate):
        check_limit("gate_limit", len(found) * len(own), "a product of trained sums has {} terms")
        found = [(a + b, Circuit(f, g)) for (a, f), (b, g) in itertools.product(found, own)]
    return found
