"""Search directions for LOBPCG, whose images are found without differencing the grid."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

from ..cross.compose import TrainSampler
from ..cross.interpolate import interpolate
from .lobpcg import Direction, Pair
from .operator import Compiled, LinearOperator
from .splitting import largest_value
from .stencil import AxisStencil
from .vectors import FINEST, Vector, inner, norm_bound

_RATIO = 8  # between shifts on several axes; the sum stays within a factor of 3 of 1 / x
_WIDE = 16  # times the shift: a potential up to this costs less to iterate on than to damp
_DAMPED = 2  # times the shift: where damping sets in
_SPREAD = 4  # a potential up to this many times its local mean is wide enough to damp in full
_MAX_SHIFT = 8  # times the eigenvalue: with damping, a larger shift only lets the far parts back in
_START_SHIFT = 16  # a start's shift over its kinetic energy, which changes it little
_PROBE_SHIFT = 64  # a probe's shift over the eigenvalue; rounding error grows in proportion
_MOST_SHIFTS = 16  # modes beyond those change no eigenvalue in double precision


class Preconditioner:
    """An approximate `inv(S + σ)` for the sum S of `parts`, which are not negative.

    The operator is S plus the bounded terms of `system`.
    """

    def __init__(self, system: LinearOperator, parts: Sequence[AxisStencil]) -> None:
        self.system, self.space, self.parts = system, system.space, parts
        self.least = float(min(part.spacing for part in parts))
        self.largest = largest_value(self.space, system.potential) if system.potential else 0.0
        self.dampings: dict[float, Vector] = {}
        self.stiffness = self.shift = self.least

    def direction(self, residual: Vector, value: float, error: float) -> Direction:
        """The direction for a Ritz pair's residual, with an absolute `error` in the vector."""
        space = self.space
        shift = 2.0 ** round(math.log2(self.shift))  # a power of two, so that resolvents return
        if damping := self._damping(shift + abs(value)):
            residual = space.multiply(damping, residual, error * shift / (residual.norm or 1))
        pair, overlap, rest = self.smooth(residual.with_error(0.0), shift, error)
        if size := pair.vector.norm:
            # The direction lies where the error does, so the other terms' size there counts.
            rest = Vector.of(space.exact_sum([rest, pair.vector * -value]))
            self.stiffness = math.sqrt(self.stiffness * max(rest.norm / size, self.least))
            rest = space.multiply(damping, rest, 0.01) if damping else rest
            self.shift = math.sqrt(self.shift * max(rest.norm / size, self.least))
            if damping:
                self.shift = min(self.shift, _MAX_SHIFT * max(abs(value), self.least))
        # The factor allows for the kinetic energy beside the shift, and for the damping.
        return Direction(pair, math.sqrt(4 * shift * overlap), shift)

    def _damping(self, energy: float) -> Vector | None:
        """About `1 / (1 + |V| / energy)`, so that a wide box's far parts cost no steps."""
        if self.largest < _WIDE * energy:
            return None
        # A damping costs several iterations to build, so one that is nearly right is used again.
        near = (level for level in self.dampings if 0.5 <= level / (_DAMPED * energy) <= 4)
        level = next(near, 2.0 ** math.ceil(math.log2(_DAMPED * energy) + 0.5))
        if level not in self.dampings and (potential := self.system.potential):
            # A spike that is narrow beside the wavelength forbids nothing, however high it is.
            mean = potential
            for part in self.parts:
                mean = self.space.apply(part.resolvent(level), mean, FINEST) * level
            sampler = TrainSampler(
                lambda v, m: (1 + (abs(v).minimum(_SPREAD * abs(m)) / level) ** 2) ** -0.5,
                [potential.cores, mean.cores],
                [0.0, 0.0],
                self.space.layout,
                "eigsh",
            )
            self.dampings[level] = Vector.of(
                interpolate(sampler, 1e-9, 64, None, 2**16, True)[0].cores
            )
        return self.dampings[level]

    def begin(self, options: Sequence[Iterable[tuple[Vector, float]]]) -> Iterator[Pair]:
        """The pairs of whichever starts have the least energy. Each comes with its kinetic one."""

        def smooth(vector: Vector, kinetic: float) -> tuple[Pair, float]:
            shift = 2.0 ** round(math.log2(_START_SHIFT * kinetic))
            pair, _, rest = self.smooth(vector.with_error(0.0) * shift, shift, 0.0)
            return pair, rest.norm / (pair.vector.norm or 1)

        def energy(pair: Pair) -> float:
            return inner(*pair).real / (pair.vector.norm**2 or 1)

        firsts = [(smooth(*next(starts)), starts) for starts in map(iter, options)]
        first, others = min(firsts, key=lambda option: energy(option[0][0]))
        for pair, size in itertools.chain([first], (smooth(*start) for start in others)):
            self.stiffness = self.shift = max(self.shift, size)
            yield pair

    def probe(self, vector: Vector, value: float) -> Pair:
        """A pair whose vector is `vector`, smoothed a little."""
        shift = 2.0 ** round(math.log2(_PROBE_SHIFT * max(abs(value), self.least)))
        smooth, terms = self._product(vector.with_error(0.0) * shift, shift, 0.0)
        terms += self.system.bounded_terms(smooth, FINEST)
        return Pair(smooth, self._sum(terms, 0.0))

    def smooth(self, r: Vector, shift: float, error: float) -> tuple[Pair, float, Vector]:
        """The direction; about `<r, inv(S + σ) r>`; and the image under the bounded terms."""
        space, count = self.space, len(self.parts)
        vectors, images, overlap, p = list[Vector](), list[Vector](), 0.0, shift
        for _ in range(_MOST_SHIFTS):
            vector, image = self._product(r, p, error)
            vectors.append(vector)
            images += image
            overlap += abs(inner(r, vector))
            p *= _RATIO
            if count == 1 or r.norm**2 / p <= overlap:  # modes past p can add no more than that
                break
        vector = vectors[0] if len(vectors) == 1 else self._sum(vectors, error)
        bounded = self.system.bounded_terms(vector, error / (vector.norm or 1) / 4)
        rest = Vector.of(space.exact_sum(bounded)) if bounded else vector * 0
        return Pair(vector, self._sum(images + bounded, error * shift)), overlap, rest

    def _sum(self, terms: Sequence[Vector], error: float) -> Vector:
        found = self.space.add(terms, error, norm_bound(terms))
        return found.with_error(math.hypot(found.error, *[term.error for term in terms]))

    def _product(self, r: Vector, p: float, error: float) -> tuple[Vector, list[Vector]]:
        """`prod(p / (p + S_k)) r / p`, and the terms of its image under S."""

        def damp(part: AxisStencil, x: Vector) -> Vector:
            found = self.space.apply(part.resolvent(p), x, error * p / (x.norm or 1)) * p
            return found.with_error(math.hypot(found.error, x.error))

        whole, others = r, list[Vector]()  # the latter lack one factor each
        for part in self.parts:
            others = [*[damp(part, x) for x in others], whole]
            whole = damp(part, whole)
        return whole * (1 / p), [*others, whole * -len(self.parts)]


class Unpreconditioned:
    """For an operator that can only be applied."""

    least = 0.0

    def __init__(self, operator: Compiled) -> None:
        self.operator, self.stiffness = operator, operator.norm or 1.0

    def direction(self, residual: Vector, value: float, error: float) -> Direction:
        """The residual itself."""
        vector = residual * (1 / self.stiffness)
        image = self.operator(vector, error / (vector.norm or 1))
        return Direction(Pair(vector, image), residual.norm, math.inf)

    def probe(self, vector: Vector, value: float) -> Pair:
        """`vector`, with its image."""
        return Pair(vector.with_error(0.0), self.operator(vector, FINEST))
