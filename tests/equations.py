"""Model problems for the solvers' tests, and dense matrices built without the package."""

import numpy as np
import scipy.sparse as sparse

import qttcompile as qtt

ONE = qtt.Circuit()


def laplace(name, size, length=1.0, boundary="zero"):
    """On the interior points of an interval for zero ends, and otherwise on its cells."""
    return qtt.Derivative(name, 2, length / (size + (boundary == "zero")), boundary=boundary)


def second_difference(size, boundary="zero"):
    mode = {"zero": "constant", "periodic": "wrap", "reflect": "symmetric"}[boundary]
    padded = np.pad(np.eye(size), ((1, 1), (0, 0)), mode)
    return padded[:-2] - 2 * padded[1:-1] + padded[2:]


def kron_sum(*matrices):
    total = sparse.csr_matrix((1, 1))
    for matrix in matrices:
        total = sparse.kronsum(sparse.csr_matrix(matrix), total)
    return total.toarray()


def trap(bits, length=16):
    """An axis, its domain, and -D² + x² on it."""
    x, h = qtt.Axis("x", 2**bits), length / (2**bits + 1)
    domain = {"x": (h - length / 2, length / 2)}
    potential = qtt.State.polynomial(x, [0, 0, 1], domain)
    return x, domain, qtt.Multiply(potential) - laplace("x", 2**bits, length)


def smooth(layout, seed=0):
    """A state of low rank with no symmetry."""
    rng = np.random.default_rng(seed)
    rates = [rng.uniform(1, 5) / size for size in layout.shape]
    return qtt.State.sin(layout, rates, 0.4) + qtt.State.exp(layout, [-r / 3 for r in rates])


def flat(state):
    return state.to_dense().detach().numpy().ravel()


def distance(found, truth):
    if isinstance(truth, qtt.State):
        return float((found - truth).norm() / truth.norm())
    return np.linalg.norm(flat(found) - np.ravel(truth)) / np.linalg.norm(truth)


def check(found, truth, tol=1e-10):
    """Within `tol`, and no worse than it claims."""
    error = distance(found, truth)
    assert error <= tol
    assert error <= 3 * found.error + 1e-13
