"""Exact products, errors and SVD rounding, in NumPy code that shares nothing with the package.

A state's core is (left, d, right) and an operator's (left, out, in, right).
"""

import numpy as np

Cores = list[np.ndarray]


def rank(cores: Cores) -> int:
    """The largest bond."""
    return max(core.shape[-1] for core in cores)


def product(operator: Cores, state: Cores) -> Cores:
    """`operator @ state` with nothing dropped. Every core but the first has orthonormal rows."""
    found, carried = [], np.ones((1, 1, 1))  # (operator's bond, state's bond, result's bond)
    for op, core in zip(operator[::-1], state[::-1]):
        block = np.tensordot(op, np.tensordot(core, carried, (2, 1)), ((2, 3), (1, 2)))
        a, out, p, right = block.shape
        q, r = np.linalg.qr(block.transpose(1, 3, 0, 2).reshape(out * right, a * p))
        found.append(np.ascontiguousarray(q.T).reshape(-1, out, right))
        carried = r.T.reshape(a, p, -1)
    found[-1] = found[-1] * carried.item()
    return found[::-1]


def canonical(state: Cores) -> Cores:
    """The same state in the form that `product` gives."""
    return product([np.eye(core.shape[1])[None, :, :, None] for core in state], state)


def error(state: Cores, truth: Cores) -> float:
    """The relative 2-norm distance from `truth`, which is in the form that `product` gives.

    From the right, the state is split into its coordinates in the truth's basis and a remainder,
    whose triangular factor is carried along. No norm is squared and then subtracted, so distances
    near 1e-15 are resolved.
    """
    inside, outside = np.ones((1, 1)), np.zeros((1, 1))
    for k in reversed(range(len(state))):
        basis = truth[k].reshape(len(truth[k]), -1)
        block, rest = (
            np.tensordot(state[k], m, 1).reshape(len(state[k]), -1) for m in (inside, outside)
        )
        if k == 0:
            break
        inside = block @ basis.conj().T
        outside = np.linalg.qr(np.hstack([block - inside @ basis, rest]).T, mode="r").T
    return float(np.linalg.norm(np.hstack([block - basis, rest])) / np.linalg.norm(basis))


def rounded(truth: Cores, tol: float, max_rank: int | None = None) -> Cores:
    """The textbook SVD rounding of a train from `product`, with `tol` shared equally by bonds."""
    allowed = (tol * np.linalg.norm(truth[0])) ** 2 / max(len(truth) - 1, 1)
    found, core = [], truth[0]
    for following in truth[1:]:
        u, s, vt = np.linalg.svd(core.reshape(-1, core.shape[-1]), full_matrices=False)
        needed = max(np.count_nonzero(np.cumsum(s[::-1] ** 2) > allowed), 1)
        kept = min(needed, max_rank or needed)
        found.append(u[:, :kept].reshape(len(core), -1, kept))
        core = np.tensordot(s[:kept, None] * vt[:kept], following, 1)
    return [*found, core]


def added(trains: list[Cores]) -> Cores:
    """The sum of states or of operators, on two or more sites."""
    found = []
    for parts in zip(*trains):
        lefts, rights = (np.cumsum([0, *[part.shape[k] for part in parts]]) for k in (0, -1))
        core = np.zeros((lefts[-1], *parts[0].shape[1:-1], rights[-1]))
        for k, part in enumerate(parts):
            core[lefts[k] : lefts[k + 1], ..., rights[k] : rights[k + 1]] = part
        found.append(core)
    return [found[0].sum(0, keepdims=True), *found[1:-1], found[-1].sum(-1, keepdims=True)]


def dense(state: Cores) -> np.ndarray:
    """The whole vector, from its two halves so that nothing larger is formed."""
    left, right, middle = np.ones((1, 1)), np.ones((1, 1)), len(state) // 2
    for core in state[:middle]:
        left = np.tensordot(left, core, 1).reshape(-1, core.shape[-1])
    for core in reversed(state[middle:]):
        right = np.tensordot(core, right, 1).reshape(len(core), -1)
    return (left @ right).ravel()
