"""What gates are lowered to. Steps know site sizes, but no axes, digits or gates."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np
from torch import Tensor

from ...autodiff.linear import linear
from ...autodiff.weights import Weight
from ...axes.layout import Layout
from ...common.errors import InputError
from ...tt.budget import Budget, Truncation
from ...tt.error import Error, worst
from ...tt.permutation import Permutation
from ...tt.train import Train

Record = dict[str, Any]


class CostModel(Protocol):
    """Seconds, for a state of rank `rank`."""

    def steps(self, steps: Sequence[Step], rank: int) -> float: ...

    def product(
        self, shapes: Sequence[Sequence[int]], passive: Sequence[bool], rank: int
    ) -> float: ...

    def reorder(self, move: Permutation, rank: int) -> float: ...

    def addition(self, dims: tuple[int, ...], terms: int, rank: int) -> float: ...


class Writer(Protocol):
    """Gives the names and numbers by which a record refers to tensors and to other steps."""

    alone: bool  # a lone step inherits no error, so its norm need not be measured

    def constant(self, tensor: Tensor | None) -> str | None: ...

    def weight(self, weight: Weight) -> str: ...

    def numbers(self, steps: Sequence[Step]) -> list[int]: ...


class Nullable(NamedTuple):
    """In a `schema`: `null`, or a value of this form."""

    form: Any


@dataclass(frozen=True, eq=False, kw_only=True)
class Step:
    """A map from states to states that can run, price, transpose and save itself."""

    gates: tuple[str, ...] = ()  # where it came from, for the report
    kind: ClassVar[str]  # its name in files and reports
    # Each field's form: a type, [form] for any number, or a tuple for a fixed list.
    schema: ClassVar[dict[str, Any]]

    def run(self, train: Train, goal: Truncation, budget: Budget) -> Train:
        """The state after this step, truncated to `goal`, with its input's errors inherited."""
        raise NotImplementedError

    def run_exactly(self, train: Train) -> Train:
        """The state after this step, with every entry kept."""
        raise NotImplementedError

    def run_dense(self, vector: Tensor) -> Tensor:
        """`(*batch, entries)`, in the order of the sites, after this step."""
        raise NotImplementedError

    def cost(self, model: CostModel, rank: int) -> float:
        """The time that it takes on a state of this rank."""
        return 0.0

    def adjoint(self) -> Step:
        """The conjugate transpose."""
        raise NotImplementedError

    def to_operator(self) -> Any:
        """The same map as one `Apply` on the host, whatever that costs."""
        raise NotImplementedError

    def record(self, writer: Writer) -> Record:
        """The fields of `schema`."""
        raise NotImplementedError

    @classmethod
    def from_record(
        cls, record: Record, tensors: Mapping[str, Tensor], earlier: list[Step]
    ) -> Step:
        """The inverse of `record`."""
        raise NotImplementedError

    def check(self, what: str) -> None:
        """Refuse a step from a file whose parts do not fit together."""

    def perturbed(self, generator: np.random.Generator) -> Step:
        """The step with its numbers changed as much as compiling may have changed them."""
        return self

    def credited(self, gates: tuple[str, ...]) -> Self:
        """The same step, as having come from `gates`."""
        return self.changed(gates=gates)

    def changed(self, **fields: Any) -> Self:
        """A copy with other notes, which keeps what has been measured of this step."""
        step = object.__new__(type(self))
        vars(step).update(vars(self), **fields)
        return step

    @property
    def sites(self) -> tuple[Sequence[int], Sequence[int]]:
        """The sizes of the sites that it takes, and of those that it gives."""
        raise NotImplementedError

    @property
    def weights(self) -> Sequence[Weight]:
        """What it reads anew at every call."""
        return ()

    @property
    def untouched(self) -> Sequence[bool]:
        """For each site larger than 1, whether the step leaves it alone; or nothing, if unknown."""
        return ()

    @property
    def branches(self) -> Sequence[Sequence[Step]]:
        """The lists of steps within it."""
        return ()

    @property
    def rank(self) -> int:
        """The largest rank of its own cores, or 0 if it has none."""
        return 0

    @property
    def entries(self) -> int:
        """The number of entries in its own cores."""
        return 0

    @property
    def is_stage(self) -> bool:
        """Whether it applies an operator."""
        return False

    @property
    def truncates(self) -> bool:
        """Whether running it may change ranks."""
        return True

    @property
    def gain(self) -> float:
        """log2 of the most that it magnifies a state, as estimated."""
        return 0.0

    @property
    def error(self) -> float:
        """The error that compiling has made in it, relative to its norm."""
        return 0.0


Lowered = tuple[list[Step], Layout]  # steps, and the layout that they leave


def require(condition: object, cause: str) -> None:
    """Refuse a record unless `condition` holds."""
    if not condition:
        raise InputError(cause)


def adjoint(steps: Sequence[Step]) -> list[Step]:
    """The conjugate transpose of `steps`."""
    known = {step: step.adjoint() for step in set(steps)}
    return [known[step] for step in reversed(steps)]


def leaves(steps: Iterable[Step]) -> list[Step]:
    """The steps inside all branches and loops."""
    found: list[Step] = []
    for step in steps:
        found += (
            [leaf for part in step.branches for leaf in leaves(part)] if step.branches else [step]
        )
    return found


def step_weights(steps: Iterable[Step]) -> list[Weight]:
    """The distinct weights of all the steps."""
    return list({id(w): w for step in dict.fromkeys(leaves(steps)) for w in step.weights}.values())


def rank_of(steps: Sequence[Step]) -> int:
    """The largest rank of any operator in `steps`."""
    return max([step.rank for step in set(leaves(steps)) if step.is_stage], default=1)


def run_exactly(steps: Sequence[Step], train: Train, dims: Sequence[int]) -> Train:
    """The state after `steps`, on sites of sizes `dims`, with every entry kept."""
    before = train.dims
    return linear(
        lambda given: _run_exactly(steps, given, dims),
        lambda given: _run_exactly(adjoint(steps), given, before),
        train,
    )


def _run_exactly(steps: Sequence[Step], train: Train, dims: Sequence[int]) -> Train:
    error = 0.0
    for step in steps:
        train = step.run_exactly(train)
        error += worst(train.error.total())
    return train.on_sites(dims).with_error(Error(roundoff=error))


def run_dense(steps: Sequence[Step], vector: Tensor) -> Tensor:
    """`(*batch, entries)`, in the order of the sites, after `steps`."""
    for step in steps:
        vector = step.run_dense(vector)
    return vector


def perturb(steps: Sequence[Step], generator: np.random.Generator) -> list[Step]:
    """`steps` with their numbers changed. A step that repeats is changed in the same way."""
    known = {step: step.perturbed(generator) for step in dict.fromkeys(steps)}
    return [known[step] for step in steps]


def pick_steps(steps: Sequence[Step], numbers: Sequence[int]) -> list[Step]:
    """The steps that a record refers to."""
    require(all(0 <= k < len(steps) for k in numbers), "the plan refers to a step that it lacks")
    return [steps[k] for k in numbers]


def check_chain(steps: Sequence[Step], before: Sequence[int], after: Sequence[int]) -> None:
    """Refuse steps that do not lead from the sites `before` to `after`, but for those of size 1."""
    for step in steps:
        require(
            _solid(step.sites[0]) == _solid(before),
            "a step does not fit the sites that it is given",
        )
        before = step.sites[1]
    require(_solid(before) == _solid(after), "the steps do not end on the output's sites")


def _solid(dims: Sequence[int]) -> list[int]:
    return [d for d in dims if d != 1]
