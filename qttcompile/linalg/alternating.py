"""AMEn and DMRG: sweeps that solve for one core at a time, in the bases of all the others.

Before each sweep the bases are widened by the residual, which lets ranks grow and keeps a sweep
from stalling (Dolgov and Savostyanov, arXiv:1301.6068). Several eigenvectors share all cores but
the one being solved for.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
import scipy.linalg
import scipy.sparse.linalg as sparse

from ..axes.layout import Layout
from ..backend.arrays import EPS, Array, from_numpy, to_numpy
from ..common.progress import progress
from ..ir.masks import has_padding, support
from ..tt import operators
from ..tt.apply.product import round_train
from ..tt.budget import Truncation
from ..tt.compress.svd import tail_weights
from ..tt.cores import mirror, side_by_side
from .vectors import FINEST, Space, TTMatrix, Vector, inner, plus_identity

_DIRECT = 1500  # unknowns of a local system, up to which factorizing it beats iterating
_DIRECT_EIGEN = 400  # the same for eigenvalues, whose factorization costs ten times more
_MOST_SWEEPS = 40  # a backstop, after which the solver warns
_PATIENCE = 4  # sweeps without progress; the first few only gather ranks
_FINEST = 1e-15  # an SVD of one core can cut finer than a product can
_LANCZOS = 12  # blocks for one core; more gain little before the next core has moved
# They gain little on values this far below the operator's norm, as a difference operator's are. A
# factorization then takes over, up to a size at which it takes about a second.
_STIFF, _DIRECT_STIFF = 0.02, 4000
Estimate = Callable[[Array, Array], float]  # the relative error, from values and residuals


class Local:
    """The operator on one core `(left, d, right)`, given its environments `(bra, bond, ket)`."""

    def __init__(self, left: Array, core: Array, right: Array) -> None:
        self.left, self.core, self.right = left, core, right
        self.shape = (len(left), core.shape[1], len(right))
        self.size, self.dtype = math.prod(self.shape), np.result_type(left, core, right)

    def __call__(self, block: Array) -> Array:
        """The image of one flattened core, or of each column."""
        half = np.tensordot(self.left, block.reshape(*self.shape, -1), 1)
        half = np.tensordot(half, self.core, ([1, 2], [0, 2]))  # (left, right, column, out, bond)
        image = np.tensordot(half, self.right, ([4, 1], [1, 2]))
        return image.transpose(0, 2, 3, 1).reshape(block.shape)

    def matrix(self) -> Array:
        """The dense matrix."""
        whole = np.tensordot(np.tensordot(self.left, self.core, (1, 0)), self.right, (4, 1))
        return whole.transpose(0, 2, 4, 1, 3, 5).reshape(self.size, self.size)


def _extend(environment: Array, bra: Array, core: Array, ket: Array) -> Array:
    half = np.tensordot(np.tensordot(environment, ket, 1), core, ([1, 2], [0, 2]))
    return np.tensordot(bra.conj(), half, ([0, 1], [0, 2])).swapaxes(1, 2)


Update = Callable[[Local, Array, Array], Array]  # from the local operator, source and start


def _sweep(
    mpo: Sequence[Array], source: Vector, starts: Sequence[Vector], guide: Vector, update: Update,
    tol: float, space: Space,
) -> list[Vector]:  # fmt: skip
    """One pass from left to right, over the bases of `starts` and `guide`."""
    parts = [[to_numpy(core) for core in v.unit().cores] for v in (*starts, guide)]
    cores = parts[0]
    for part in parts[1:]:
        cores = side_by_side(cores, part)
    rhs = [to_numpy(core)[:, :, None] for core in source.cores]
    one = np.ones((1, 1, 1))
    rights = [(one, one)]
    for k in range(len(cores) - 1, 0, -1):
        left, d, right = cores[k].shape
        basis, values, mix = scipy.linalg.svd(
            cores[k].reshape(left, -1).T, full_matrices=False, lapack_driver="gesvd"
        )
        rank = max(int((values > EPS * values[0]).sum()), 1)  # the vectors' bases often coincide
        bra = basis[:, :rank].T.reshape(rank, d, right)
        cores[k], cores[k - 1] = bra, cores[k - 1] @ (values[:rank, None] * mix[:rank]).T
        operator, given = rights[-1]
        rights.append((
            _extend(operator, bra.T, mpo[k].transpose(3, 1, 2, 0), bra.T),
            _extend(given, bra.T, rhs[k].transpose(3, 1, 2, 0), one),
        ))  # fmt: skip
    block = np.moveaxis(cores[0][:-1], 0, -1)[None] * [v.norm for v in starts]
    operator, given = one, one
    for k, (beyond, later) in enumerate(reversed(rights)):
        local = Local(operator, mpo[k], beyond)
        own = np.tensordot(np.tensordot(given[..., 0], rhs[k][:, :, 0], 1), later[..., 0], (2, 1))
        block = update(local, own.ravel(), block.reshape(local.size, -1)).reshape(*local.shape, -1)
        if k + 1 < len(cores):
            basis = _truncate(block.reshape(math.prod(local.shape[:2]), -1), tol, space)
            weights = (basis.conj().T @ block.reshape(len(basis), -1)).reshape(-1, *block.shape[2:])
            cores[k] = bra = basis.reshape(*local.shape[:2], -1)
            block = np.moveaxis(np.tensordot(weights, cores[k + 1], (1, 0)), 1, -1)
            operator, given = _extend(operator, bra, mpo[k], bra), _extend(given, bra, rhs[k], one)
    head = [from_numpy(core.astype(block.dtype)) for core in cores[:-1]]
    return [Vector.of([*head, from_numpy(last)]) for last in np.moveaxis(block, -1, 0)]


def _truncate(matrix: Array, tol: float, space: Space) -> Array:
    basis, values, _ = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    lost = tail_weights((values / (values[0] or 1)) ** 2)
    rank = max(int((lost > tol**2).sum()), 1)
    space.capped |= rank > space.cap
    kept: Array = basis[:, : min(rank, space.cap)]
    return kept


def _guide(residuals: Sequence[Vector], rank: int, space: Space) -> Vector:
    """The residuals' leading part, at about half the rank that the iterate has."""
    whole = space.exact_sum([r.unit() for r in residuals])
    return Vector.of(round_train(whole, Truncation(1e-3, 4 + rank // 2)))


def pad_diagonal(mpo: list[Array], layout: Layout, value: float) -> list[Array]:
    """The operator with `value` on the diagonal of the padding, where it has been zero."""
    if not has_padding(layout):
        return mpo
    inside = [to_numpy(core.mT.diag_embed(0, 1, 2)) for core in support(layout)]
    first, *rest = side_by_side(mpo, plus_identity(inside, -value, value))
    return [first.sum(0, keepdims=True), *rest]


def normal_operator(mpo: list[Array]) -> list[Array]:
    """The adjoint times the operator."""
    cores = [from_numpy(core) for core in mpo]
    return [to_numpy(c) for c in operators.compose(operators.adjoint(cores), cores)]


def amen(space: Space, mpo: list[Array], norm: float, b: Vector, x: Vector, tol: float) -> Vector:
    """The solution from the start `x`. Its error is the residual over the least singular value."""
    operator, gains, generator = TTMatrix(mpo), [1 / norm], np.random.default_rng(0)

    def update(local: Local, rhs: Array, start: Array) -> Array:
        if local.size > _DIRECT:
            system = sparse.LinearOperator((local.size,) * 2, local, dtype=local.dtype)
            left = rhs - local(start[:, 0])
            change: Array = sparse.gmres(system, left, atol=0, restart=40, maxiter=2)[0]
            return change + start[:, 0]
        matrix = local.matrix().astype(np.result_type(local.dtype, rhs))
        getrf, getrs = scipy.linalg.get_lapack_funcs(("getrf", "getrs"), (matrix,))
        factors, pivots, singular = getrf(matrix)
        if singular:
            return np.asarray(scipy.linalg.lstsq(matrix, rhs)[0])
        probe = generator.normal(size=local.size).astype(matrix.dtype)
        for way in (0, 2):  # inverse iteration, for the least singular value
            probe = getrs(factors, pivots, probe / scipy.linalg.norm(probe), trans=way)[0]
        gains.append(float(scipy.linalg.norm(probe, check_finite=False)))
        return np.asarray(getrs(factors, pivots, rhs.astype(matrix.dtype))[0])

    residual = space.residual(operator, x, b)
    best, stalled, fine = x.with_error(math.inf), 0, 1e-4
    for _ in progress(range(_MOST_SWEEPS), "solve"):
        del gains[1:]
        before, guide = x, _guide([residual], x.rank, space)
        (x,) = _sweep(mpo, b, [x], guide, update, fine, space)
        residual = space.residual(operator, x, b)
        # A projection of an indefinite matrix may be singular by chance, but seldom two of them.
        gain = max(sorted(gains)[-2:][0], x.norm / b.norm)
        noise = EPS * norm * x.norm
        x = x.with_error(gain * math.hypot(residual.norm, noise))
        improved = x.relative_error < 0.7 * best.relative_error or x.rank > before.rank + 1
        stalled = 0 if improved else stalled + 1
        best = x if x.relative_error <= best.relative_error else best
        if (
            best.relative_error <= tol
            or residual.norm <= 10 * noise
            or stalled > _PATIENCE
            or space.capped
        ):
            break
        # Truncation returns in the residual at up to the operator's norm.
        wanted = max(tol * x.norm / gain, min(1e-3 * residual.norm, 1e-3 * b.norm))
        fine = max(min(0.3 * wanted / (norm * x.norm or 1) / math.sqrt(len(mpo)), 1e-4), _FINEST)
    return best


def dmrg(
    space: Space,
    mpo: list[Array],
    norm: float,
    starts: list[Vector],
    hints: list[Vector],
    errors_of: Estimate,
    tol: float,
) -> tuple[Array, list[Vector], Array]:
    """The least eigenvalues, their vectors and the norms of their residuals.

    The first sweep's bases also hold the `hints`.
    """
    operator, count, fine = TTMatrix(mpo), len(starts), 1e-3

    def update(local: Local, _: Array, start: Array) -> Array:
        if local.size <= max(_DIRECT_EIGEN, 6 * count):
            matrix = local.matrix()
            wanted = (0, min(count, local.size) - 1)
            return np.asarray(scipy.linalg.eigh(matrix, subset_by_index=wanted)[1])
        found = _block_lanczos(local, start)
        least, residual = _rayleigh(local, found)
        if abs(least) < _STIFF * norm and local.size <= _DIRECT_STIFF and residual > FINEST * norm:
            return _block_lanczos(local, found, _resolvent(local, least, residual))
        return found

    vectors, best, stalled = starts, math.inf, 0
    guide = Vector.of(space.exact_sum(hints))
    for _ in progress(range(_MOST_SWEEPS), "eigsh"):
        vectors = _sweep(mpo, guide, vectors, guide, update, fine, space)
        vectors = [space.add([v], 0.1 * fine) for v in vectors]
        images = [space.apply(operator, v, FINEST) for v in vectors]
        values = np.array([inner(v, image).real / v.norm**2 for v, image in zip(vectors, images)])
        residuals = [
            space.add([image, v * -e], 1e-14 * norm) for v, image, e in zip(vectors, images, values)
        ]
        sizes = np.array([r.norm for r in residuals])
        error = errors_of(values, sizes)
        stalled = 0 if error < 0.7 * best else stalled + 1
        best = min(best, error)
        if error <= tol or stalled > _PATIENCE or space.capped:
            break
        guide = _guide(residuals, max(v.rank for v in vectors), space)
        wanted = sizes.min() * max(math.sqrt(tol / error), 0.01)
        fine = max(min(fine, 0.3 * wanted / norm / math.sqrt(len(mpo))), _FINEST)
    return values, vectors, sizes


def mirrored_dmrg(
    space: Space, mpo: list[Array], norm: float, starts: list[Vector], hints: list[Vector],
    errors_of: Estimate, tol: float,
) -> tuple[Array, list[Vector], Array]:  # fmt: skip
    """`dmrg`, with sweeps from right to left."""

    def flip(vectors: list[Vector]) -> list[Vector]:
        return [Vector.of(mirror(v.cores)) for v in vectors]

    turned = [core.swapaxes(0, 3) for core in reversed(mpo)]
    values, vectors, sizes = dmrg(space, turned, norm, flip(starts), flip(hints), errors_of, tol)
    return values, flip(vectors), sizes


def _rayleigh(local: Local, block: Array) -> tuple[float, float]:
    """The least Ritz value of an orthonormal `block`, and the norm of all the residuals."""
    small = block.conj().T @ (image := local(block))
    return float(np.linalg.eigvalsh(small)[0]), float(np.linalg.norm(image - block @ small))


def _resolvent(local: Local, least: float, below: float) -> Callable[[Array], Array]:
    """The inverse of the operator less a shift that lies just under its spectrum."""
    matrix = local.matrix()
    while True:
        try:
            factor = scipy.linalg.cho_factor(matrix - (least - below) * np.eye(local.size))
        except scipy.linalg.LinAlgError:
            below *= 10
        else:
            return functools.partial(scipy.linalg.cho_solve, factor, check_finite=False)


def _block_lanczos(
    local: Local, start: Array, inverse: Callable[[Array], Array] | None = None
) -> Array:
    """The least Ritz vectors in a short block Krylov space, of the operator or of `inverse`.

    With SciPy's `lobpcg`, `eigsh` takes 1 to 1.15 times as long, and warns at every early stop.
    """
    basis = np.linalg.qr(start.astype(np.result_type(start, local.dtype)))[0]
    images, count = local(basis), start.shape[1]
    for _ in range(min(_LANCZOS, local.size // count - 1)):
        new = inverse(basis[:, -count:]) if inverse else images[:, -count:]
        for _ in range(3):  # a converged vector leaves only rounding error to orthogonalize
            new = np.linalg.qr(new - basis @ (basis.conj().T @ new))[0]
        basis, images = np.hstack([basis, new]), np.hstack([images, local(new)])
    found: Array = (
        basis @ scipy.linalg.eigh(basis.conj().T @ images, subset_by_index=(0, count - 1))[1]
    )
    return found
