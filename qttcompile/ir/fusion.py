"""Constant operators multiplied, added and compressed ahead of time."""

import math
from bisect import bisect_left
from collections.abc import Sequence

import numpy as np

from ..backend.arrays import EPS, Array, from_numpy, to_numpy
from ..common.repeats import map_distinct
from ..common.settings import check_limit
from ..tt import operators
from ..tt.budget import Truncation
from ..tt.compress.entrywise import compress_entrywise
from ..tt.compress.exact import remove_dependence
from ..tt.cores import Cores, spread_scale
from ..tt.permutation import regrouping
from ..tt.permute import permute
from ..tt.train import Train
from .narrow import suits_a_sweep, sweep_product
from .steps.apply import Apply, active_sites
from .steps.base import Step

_MAX_LOSS = 1e-12  # a hundredth of the default tol; past it, exact compression is used instead
_MAX_EXACT_RANK = 128  # up to this rank, exact compression is quick
_MAX_NORM_GAP = 20  # log2(norm / largest entry), past which errors in small entries add up
_GAIN_SLACK = 2  # bits by which an estimate of gain may be off
_GRADED = 10  # if a sum's terms differ by more bits, lossy compression could drop the small one
_MAX_GATE_NAMES = 8  # in one row of the report


def compress_operator(
    cores: Cores, exponent: int = 0, lossless_only: bool = False, stretch: slice = slice(None)
) -> Apply:
    """The same operator at the least ranks that lose nothing of use.

    Outside `stretch` the cores must be of order 1 and minimal already, as the factorizer's are.
    """
    sites = active_sites([Apply(cores)])
    if len(sites) < len(cores) and max(map(len, cores)) > 1:
        first, stop = (bisect_left(sites, end) for end in stretch.indices(len(cores))[:2])
        # Widen the stretch to end on active sites, which absorb the factors from its middle.
        first -= stretch.start not in sites
        stop += (stretch.stop or 0) - 1 not in sites
        part = stretch if stretch == slice(None) else slice(max(first, 0), stop)
        step = compress_operator([cores[k] for k in sites], exponent, lossless_only, part)
        return step.spread([core.shape[1] for core in cores], sites)
    arrays = map_distinct(to_numpy, cores)
    if (rank := max(map(len, arrays))) == 1:
        return Apply.of(arrays, exponent, lossless_only)
    # Index operators and integer stencils stay exact, zeros included.
    cheap = rank <= _MAX_EXACT_RANK and stretch == slice(None)
    if lossless_only or (cheap and not rounding(arrays)):
        return _compress_exactly(arrays, exponent, lossless_only)
    small, shift, lost, entry = compress_entrywise(arrays[stretch])
    whole = list(cores)
    whole[stretch] = map_distinct(from_numpy, small)
    step = Apply(whole, exponent + shift)
    # The norm is about 1 here. If all entries are far smaller, their errors add up.
    gap = -math.log2(entry or 2.0**-1000)
    if gap <= _MAX_NORM_GAP / 2:
        step = step.changed(rough_norm=0.0)
    else:
        gap = step.norms[0] - step.norms[1] if step.norms[0] > -math.inf else 0.0
    if gap > _MAX_NORM_GAP or lost > _MAX_LOSS:
        return _compress_exactly(arrays, exponent, True)
    return step.changed(operator_error=max(lost, rounding(small)) * 2 ** (gap / 2))


def _compress_exactly(arrays: list[Array], exponent: int, lossless_only: bool) -> Apply:
    flat = remove_dependence([array.reshape(len(array), -1, array.shape[3]) for array in arrays])
    shaped = [new.reshape(len(new), *old.shape[1:3], -1) for new, old in zip(flat, arrays)]
    return Apply.of(shaped, exponent, lossless_only)


def rounding(arrays: Sequence[Array]) -> float:
    """The error of having computed these numbers: none if they are short binary fractions."""
    short = all(np.array_equal(scaled := a * 2**20, scaled.round()) for a in arrays[::-1])
    return 0.0 if short else EPS


def _credit(steps: Sequence[Step]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for step in steps for name in step.gates))[:_MAX_GATE_NAMES]


def shared_sites(steps: Sequence[Apply]) -> list[int] | None:
    """The sites on which to combine `steps`, or None if theirs do not line up one to one."""
    inputs, outputs = steps[0].sites
    if inputs != outputs or 1 in inputs or any(step.sites != (inputs, inputs) for step in steps):
        return None
    return active_sites(steps)


def is_kronecker(first: Apply, second: Apply) -> bool:
    """Whether the two act on different sites, so that their product's ranks are least already."""
    return bool(shared_sites([first, second])) and all(map(max, first.passive, second.passive))


def compose_operators(first: Apply, second: Apply, compress: bool = True) -> Apply:
    """`second @ first`."""
    if not (first.is_stage and second.is_stage):
        error = first.operator_error + second.operator_error
        return (first if first.is_stage else second).changed(operator_error=error)
    if (sites := shared_sites([first, second])) and len(sites) < len(first.cores):
        inner = first.within(sites)
        both = compose_operators(
            inner, inner if second is first else second.within(sites), compress
        )
        return both.spread(first.sites[0], sites)
    if suits_a_sweep(first, second):
        both = sweep_product(first, second)
    else:
        cores = operators.compose(second.cores, first.cores)
        lossless_only = first.lossless_only or second.lossless_only
        build = compress_operator if compress and not is_kronecker(first, second) else Apply.of
        both = build(cores, first.exponent + second.exponent, lossless_only)
    lost = first.rough_gain + second.rough_gain - both.rough_gain - _GAIN_SLACK
    lost = min(max(lost, 0), 50) if math.isfinite(both.rough_gain) else 0
    own = both.operator_error or rounding([to_numpy(core) for core in both.cores])
    # A square makes the same error twice; other errors are independent.
    errors = first.operator_error, second.operator_error
    inherited = sum(errors) if first is second else math.hypot(*errors)
    error = 0.0 if first.is_zero or second.is_zero else math.hypot(own, inherited * 2**lost)
    normwise = first.normwise or second.normwise or both.normwise
    return both.changed(gates=_credit([first, second]), operator_error=error, normwise=normwise)


def add_operators(terms: Sequence[Apply]) -> Apply:
    """The sum of operators with one pattern, compressed."""
    if (sites := shared_sites(terms)) and len(sites) < len(terms[0].cores):
        return add_operators([term.within(sites) for term in terms]).spread(
            terms[0].sites[0], sites
        )
    result = terms[0]
    for term in terms[1:]:
        small, large = sorted((result, term), key=lambda step: step.rough_gain)
        if not math.isfinite(small.rough_gain):
            result = large
            continue
        # A tiny term is negligible beside the identity, but not where a larger mask is zero.
        graded = large.rough_gain - small.rough_gain > _GRADED and not all(large.idle[1:])
        scaled = spread_scale(small.cores, small.exponent - large.exponent)
        lossless_only = graded or small.lossless_only or large.lossless_only
        result = compress_operator(
            operators.add([large.cores, scaled]), large.exponent, lossless_only
        )
        error = result.operator_error + max(small.operator_error, large.operator_error)
        result = result.changed(operator_error=error)
    return result.changed(gates=_credit(terms), normwise=any(term.normwise for term in terms))


def one_operator(steps: Sequence[Step], dims: Sequence[int]) -> Apply:
    """`steps` as one operator on the host, for an input with sites of sizes `dims`."""
    result = None
    for step in steps:
        factor: Apply = step.to_operator()
        if result is not None:
            size = 64 * sum(map(math.prod, operators.compose_shapes(factor.cores, result.cores)))
            check_limit("memory_limit", size, "to_mpo needs {} bytes", "Run the program itself")
        result = factor if result is None else compose_operators(result, factor)
        check_operator_rank(result.rank)
    return result or Apply(operators.identity(dims))


def check_operator_rank(rank: int) -> None:
    """Refuse to write a program out as one operator of this rank."""
    what = "to_mpo: as one operator the program has rank {}"
    check_limit("rank_limit", rank, what, "Run the program itself")


def regroup(step: Apply, like: Apply) -> Apply:
    """The same operator, with its legs paired on sites as those of `like` are."""
    if step.sites == like.sites:
        return step
    move = regrouping(step.cores, like.cores)
    cores = permute(Train(operators.as_state(step.cores)), move, Truncation(0.0)).cores
    found = operators.as_operator(cores, like.cores)
    return Apply.of(found, step.exponent, step.lossless_only, step.operator_error)


def product_error(factors: Sequence[Array], product: Array, terms: Array) -> float:
    """The relative error of `product`, whose entries would be `terms` if nothing cancelled."""
    if terms.max() < 2**12 and not rounding(factors):  # then every sum fits in 53 bits
        return 0.0
    return EPS / 2 * float(terms.max() / max(np.abs(product).max(), EPS * terms.max(), 1e-300))
