"""Trains in autograd's graph.

An operation runs on plain values, on any engine, and `record` then adds one node for it. A recorded
train has a token, a number that stands for it in the graph and whose gradient is a `Cotangent`.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..backend import native
from ..backend.arrays import to_device
from ..backend.autograd import keeps_graph, unmapped
from ..backend.precision import full_precision
from ..backend.transforms import is_readable, is_transforming, outside_transforms
from ..tt.budget import Truncation, default_tol
from ..tt.cores import Cores, fit_sites
from ..tt.environments import core_gradients
from ..tt.error import EXACT, Error, sweep_roundoff
from ..tt.tangent_space import derivative
from ..tt.train import Train
from ..tt.uncertainty import Uncertainty
from .cotangents import Cotangent, Join, Term, add_terms, is_fitted, tols_for
from .first_order import first_order, warn_first_order
from .frame import Frame
from .nodes import Edge, Node, Tangent, backward_goal

_FINEST = 100  # times roundoff: the least tol that every rule can meet
V = TypeVar("V", Train, Tensor)
_lifted: weakref.WeakValueDictionary[Any, Link] = weakref.WeakValueDictionary()


@dataclass(eq=False)
class Link:
    """A node's place in the graph. The node must not hold it, or neither would ever be freed."""

    node: Node
    token: Tensor
    cores: Cores | None = None  # once something has read them


@dataclass(slots=True, eq=False)
class Recorded(Train):
    """A train whose `form` holds values alone, and whose gradient goes through its link.

    An operation that has no rule is still right: it gets cores that pass gradients on.
    """

    link: Link = field(kw_only=True)

    @property
    def tracked(self) -> bool:
        return torch.is_grad_enabled()

    is_recorded = tracked

    @property
    def token(self) -> Tensor:
        return self.link.token

    def detached(self) -> Train:
        return Train.with_form(self, self.form)

    @property
    def cores(self) -> Cores:
        return self.plain()

    def plain(self) -> Cores:
        if not self.tracked:
            return Train.plain(self)
        link = self.link
        link.cores = link.cores or _cores_with_gradient(link)
        return [to_device(c, self.dtype, self.device) for c in fit_sites(link.cores, self.dims)]

    def compiled_members(self, dtype: torch.dtype) -> list[native.sweeps.Train] | None:
        return None if self.tracked else Train.compiled_members(self, dtype)

    def with_error(self, error: Error = EXACT, inherited: Error = EXACT) -> Train:
        return self._same(Train.with_error(self, error, inherited))

    def with_uncertainty(self, known: Uncertainty, terms: Any = ()) -> Train:
        return self._same(Train.with_uncertainty(self, known, terms))

    def held_as(self, change: Callable[[Cores], Cores]) -> Train:
        return self._same(self.detached().held_as(change))

    def to(self, dtype: torch.dtype) -> Train:
        return self if dtype == self.dtype else self._same(self.detached().to(dtype))

    def shifted(self, exponent: Tensor | int) -> Train:
        return (self.with_form(self.plain()) if self.tracked else self.detached()).shifted(exponent)

    def _same(self, value: Train) -> Train:
        return _linked(value, self.link) if self.tracked else value


def _linked(value: Train, link: Link) -> Recorded:
    known = value.log_norm, value.uncertainty, value.terms
    return Recorded(value.form, value.error, value.inherited, *known, link=link)


def is_recording(*trains: Train, force: bool = False) -> bool:
    """Whether an operation on `trains` is to be recorded: if one of them is, or with `force`.

    Otherwise torch follows the cores itself. That suits exact operations on a user's own cores,
    and it is all that its transforms and traces can do.
    """
    wanted = force or any(train.is_recorded for train in trains)
    return wanted and not is_transforming() and trains[0].has_values


def record(value: V, goal: Truncation | None, *edges: Edge, **fields: Any) -> V:
    """`value`, as the result of an operation that has `goal`, or an exact one, and these inputs.

    `fields` are further ones of its `Node`.
    """
    lifted = [
        e._replace(input=lift(e.input)) if type(e.input) is Train and e.input.tracked else e
        for e in edges
    ]
    used = [edge for edge in lifted if _handle(edge.input) is not None]
    if not used:
        return value
    parents = [e.input.link.node if isinstance(e.input, Recorded) else None for e in used]
    train = value if isinstance(value, Train) else None
    if goal and not goal.exact and train:
        own = backward_goal(goal, train)
    else:
        own = _finest([p.goal for p in parents if p] or [Truncation(default_tol(value.dtype))])
    node = Node(train and train.with_error(train.error), own, used, parents, **fields)
    found: Any = _Operation.apply(node, [value], *[_handle(edge.input) for edge in used])  # type: ignore[no-untyped-call]
    result: V = _linked(value, Link(node, found)) if isinstance(value, Train) else found
    return result


def _handle(value: Train | Tensor) -> Tensor | None:
    if isinstance(value, Tensor):
        return value if value.requires_grad else None
    return value.token


def _finest(goals: Sequence[Truncation]) -> Truncation:
    """The least tol and the largest cap. Goals with no cap, as from `lift`, are passed over."""
    caps = [goal.max_rank for goal in goals if goal.max_rank]
    return Truncation(min([goal.tol for goal in goals]), max(caps, default=None))


def lift(train: Train) -> Train:
    """The train as a rule may keep it: recorded if it needs a gradient, and safe from changes.

    All uses of a user's own cores share one node.
    """
    is_exposed = train.is_plain and not isinstance(train, Recorded)
    if not is_recording(train, force=torch.is_grad_enabled() and (is_exposed or train.tracked)):
        return train
    if not train.tracked:
        return train.held_as(lambda cores: [core.clone() for core in cores])
    if isinstance(train, Recorded):
        return train
    cores = train.plain()
    key = tuple([(id(core), core.requires_grad) for core in cores])
    if (link := _lifted.get(key)) is None or not _is_current(link, cores):
        link = _lifted[key] = _lift_cores(cores)
    assert link.node.value is not None
    return _linked(train.with_form(link.node.value.form), link)


def _is_current(link: Link, cores: Cores) -> bool:
    """Writing to a parameter's `.data` leaves no trace but in its values."""
    assert link.node.value is not None
    pairs = zip(cores, link.node.value.plain())
    return is_readable(cores[0]) and all(a.dtype == b.dtype and a.equal(b) for a, b in pairs)


def _lift_cores(cores: Cores) -> Link:
    """Only here does a cotangent meet the cores that torch differentiates."""
    moving = [k for k, core in enumerate(cores) if core.requires_grad]
    flat, copies = flatten([cores[k] for k in moving]), [core.detach().clone() for core in cores]

    def pull(given: Train, goal: Truncation) -> Tensor:
        operator = [core.unsqueeze(-2) for core in (cores if torch.is_grad_enabled() else copies)]
        nothing = Train([copies[0].new_ones(1, 1, 1)] * len(cores))
        return flatten(core_gradients(given, operator, nothing, moving))

    def push(change: Tensor, goal: Truncation) -> Train:
        return Train(moved_cores(copies, moving, change))

    found = record(Train(copies), None, Edge(flat, pull, push), reusable=True)
    assert isinstance(found, Recorded)
    return found.link


def flatten(tensors: Sequence[Tensor]) -> Tensor:
    """One vector of all their entries, to be the input of one edge."""
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def moved_cores(cores: Cores, sites: Sequence[int], change: Tensor) -> list[Tensor]:
    """The change of a train, for a flat `change` of its cores on `sites`."""
    moves = dict(zip(sites, _split(change, [cores[k] for k in sites])))
    return derivative(cores, [moves.get(k, 0 * core) for k, core in enumerate(cores)], cores)


def _split(flat: Tensor, like: Sequence[Tensor]) -> list[Tensor]:
    return [part.reshape(t.shape) for part, t in zip(flat.split([t.numel() for t in like]), like)]


@full_precision
def _cores_with_gradient(link: Link) -> Cores:
    assert link.node.value is not None
    with outside_transforms():
        frame = Frame(link.node)
        train = _linked(link.node.value, Link(link.node, link.token))
        edge = Edge(train, lambda given, _: frame.cotangent(_split(given, frame.blocks)))
        tangent = Tangent(flatten(frame.moves), frame.sources)
        flat = record(flatten(frame.blocks), None, edge, tangent=tangent)
        flat = first_order(flat, "through a truncated state's cores")
        return frame.cores(_split(flat, frame.blocks))


def projected(train: Train, read: Callable[[Cores], Tensor], given: Tensor) -> Train:
    """The cotangent of `train` for that of `read(cores)`, in just the directions that it can move.

    Its ranks are a few times the train's, however rough `given` is.
    """
    assert isinstance(train, Recorded)
    frame = Frame(train.link.node)
    with torch.enable_grad():
        blocks = [block.detach().requires_grad_() for block in frame.blocks]
        cores = fit_sites(frame.cores(blocks), train.dims)
        values = read([to_device(core, train.dtype, train.device) for core in cores])
    return frame.cotangent(torch.autograd.grad(values, blocks, given))


class _Operation(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, node: Node, values: list[Any], *handles: Tensor) -> Tensor:
        ctx.node = node
        ctx.set_materialize_grads(False)
        if isinstance(value := values[0], Tensor):
            return value.clone()  # it may be a view of the train's cores
        return torch.zeros((), dtype=torch.float64, device="cpu")

    @staticmethod
    def backward(ctx: Any, given: Tensor | None) -> tuple[Tensor | None, ...]:
        node: Node = ctx.node
        if given is None or node.paused:
            return (None,) * len(ctx.needs_input_grad)
        if not node.edges:
            raise RuntimeError(
                "Trying to backward through the graph a second time, but its states have been "
                "freed. Pass retain_graph=True to the first pass, or compute the state again."
            )
        rows: Any
        if isinstance(given, Cotangent):
            rows, join = given.rows, given.join
        else:
            rows, join = unmapped(given) or ([given], None)
        with outside_transforms():
            results = [_pull_back(node, row) for row in rows]
        found = [_joined(parts, join) for parts in zip(*results)]
        if not (node.reusable or keeps_graph()):
            node.edges, node.parents, node.tangent = (), (), None
        return None, None, *found


def _joined(rows: Sequence[Any], join: Join | None) -> Tensor:
    if not isinstance(rows[0], Tensor):
        return Cotangent(list(rows), join)
    return join(torch.stack(list(rows))) if join else rows[0]


@full_precision
def _pull_back(node: Node, given: Any) -> list[Any]:
    """From the node's gradient, that of each edge. A train's is a list of terms."""
    least, goal = node.least_tol, node.goal
    if node.value is not None:
        least = min([term.least_tol for term in given])
        given, goal = _total(node, given, max(goal.tol, least))
    found: list[Any] = []
    for source, pull, _, member in node.edges:
        result = pull(given, goal)
        if isinstance(source, Train):
            found.append([Term(node.check(result), goal, least, member)])
        else:
            result = (result if source.is_complex() else result.real).sum_to_size(source.shape)
            found.append(to_device(result, source.dtype, source.device))
    return found


def _total(node: Node, terms: list[Term], tol: float) -> tuple[Train, Truncation]:
    """The terms as one cotangent of the node's train, and the goal for its rules."""
    like = node.value
    assert like is not None
    tols = tols_for(terms, like, tol)
    finest = min(_FINEST * sweep_roundoff(like.dtype, len(like)), tol)
    # Where no tol is fine enough, a term is replaced by its projection, which has no spike.
    if spikes := [term for term, own in zip(terms, tols) if own < finest]:
        if torch.is_grad_enabled():
            warn_first_order("through single points of so large an array")
        whole = add_terms(spikes, like, Truncation(0.0))
        terms = [term for term, own in zip(terms, tols) if own >= finest]
        with torch.no_grad():
            terms.append(Term(Frame(node).projection(whole), node.goal, 0.0))
    goal = node.goal._replace(tol=min([tol, *[own for own in tols if own >= finest]]))
    first, *others = terms
    if not others and first.member is None and is_fitted(first.train, like):
        return first.train, goal
    total = node.check(add_terms(terms, like, _finest([goal, *[term.goal for term in terms]])))
    if torch.is_grad_enabled():  # for second derivatives
        total = record(total, None, *[_term_edge(term, like) for term in terms])
    return total, goal


def _term_edge(term: Term, like: Train) -> Edge:
    def pull(given: Train, goal: Truncation) -> Train:
        return given if term.member is None else Train([c[term.member] for c in given.plain()])

    return Edge(term.train, pull, lambda t, goal: add_terms([term._replace(train=t)], like, goal))
