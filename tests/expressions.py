"""Random array expressions, computed on states and on dense tensors, for their gradients."""

import numpy as np
import torch

import qttcompile as qtt
from tests import reference, trials
from tests.reference import number, pick

SHAPES = ((64,), (37,), (8, 12), (6, 6))
LOSSES = ("dense", "inner", "norm", "sum", "mean", "points", "cores", "two")


def assigned(array, key, value):
    array = array.clone()
    array[key] = value if isinstance(value, qtt.State) else value.to(array.dtype)
    return array


def second_difference(size):
    return torch.tensor(np.eye(size, k=1) + np.eye(size, k=-1) - 2 * np.eye(size))


class Expression:
    """Each operation gives a state and a tensor, from earlier pairs and the weights `w`."""

    def __init__(self, rng, layout, w):
        self.rng, self.layout, self.w = rng, layout, w
        self.first = -len(layout.shape)  # the dimension of x
        self.rest = (slice(None),) * (len(layout.shape) - 1)

    def along_x(self, matrix, a):
        dtype = torch.promote_types(matrix.dtype, a.dtype)
        return (a.movedim(self.first, -1).to(dtype) @ matrix.mT.to(dtype)).movedim(-1, self.first)

    def add(self, s, a, t, b):
        return s + t, a + b

    def subtract(self, s, a, t, b):
        return 0.5 * s - t + 1, 0.5 * a - b + 1

    def negate(self, s, a, t, b):
        return -s.conj(), -a.conj()

    def weigh(self, s, a, t, b):
        return self.w[0] * s + t / (2 + self.w[1]), self.w[0] * a + b / (2 + self.w[1])

    def rotate(self, s, a, t, b):
        phase = torch.exp(1j * (self.w[2] + 1))
        return s * phase, a * phase

    def parts(self, s, a, t, b):
        return s.real + t.imag, a.real + (b + 0j).imag

    def product(self, s, a, t, b):
        return (s.round() * t.round()).round(), a * b

    def multiply(self, s, a, t, b):
        return qtt.multiply(s, t), a * b

    def power(self, s, a, t, b):
        return (s.round() ** 2).round(), a**2

    def normalize(self, s, a, t, b):
        size = torch.linalg.vector_norm(b + 3, dim=tuple(range(self.first, 0)), keepdim=True)
        return 9 * s / (t + 3).norm(), 9 * a / size

    def tanh(self, s, a, t, b):
        return torch.tanh(s.real), torch.tanh(a.real)

    def function(self, s, a, t, b):
        def f(a, b, c):
            return torch.exp(1j * c * a.real) / (1 + (b * b.conj()).real)

        return qtt.elementwise(f, s, t, self.w[3]), f(a, b, self.w[3])

    def divide(self, s, a, t, b):
        return s / (2 + torch.sin(t.real)), a / (2 + torch.sin(b.real))

    def convolve(self, s, a, t, b):
        found = sum(tap * a.roll(m - 1, self.first) for m, tap in enumerate(self.w[:3]))
        return qtt.Convolve("x", lambda: self.w[:3], "circular")(s) + t, found + b

    def potential(self, s, a, t, b):
        if b.ndim > -self.first:
            t, b = t[0], b[0]
        gate = qtt.Circuit(qtt.Multiply(t), qtt.Shift("x", 1))
        return gate(s), (a * b).roll(1, self.first)

    def weighted(self, s, a, t, b):
        gate = qtt.Flip("x") + self.w[1] * qtt.Shift("x", 2)
        return gate(s), a.flip(self.first) + self.w[1] * a.roll(2, self.first)

    def implicit(self, s, a, t, b):
        size, nu = self.layout.shape[0], self.w[2] / 8
        d2, one = qtt.Derivative("x", 2, boundary="zero"), qtt.Circuit()
        matrix, eye = second_difference(size), torch.eye(size)
        gate = (one - nu * d2).inverse() @ (one + self.w[0] * d2)
        return gate(s), self.along_x((eye - nu * matrix).inverse() @ (eye + self.w[0] * matrix), a)

    def solve(self, s, a, t, b):
        size, nu = self.layout.shape[0], 1 + self.w[1] / 2
        gate = (2 + self.w[3]) * qtt.Circuit() - nu * qtt.Derivative("x", 2, boundary="zero")
        matrix = (2 + self.w[3]) * torch.eye(size).double() - nu * second_difference(size)
        return qtt.linalg.solve(gate, s), self.along_x(matrix.inverse(), a)

    def fourier(self, s, a, t, b):
        if self.layout.shape[0] == 37:
            return s, a
        return qtt.Fourier("x")(s).reorder(self.layout), torch.fft.fft(
            a, dim=self.first, norm="ortho"
        )

    def roll(self, s, a, t, b):
        k = number(self.rng, 1, self.layout.shape[0] - 1)
        keys = (..., slice(k, None), *self.rest), (..., slice(k), *self.rest)
        whole = qtt.concatenate([s[key] for key in keys], "x")
        return whole.reorder(self.layout), a.roll(-k, self.first)

    def assign(self, s, a, t, b):
        if b.ndim > a.ndim or b.is_complex() > a.is_complex():
            s, a, t, b = t, b, s.real, a.real
        if b.ndim > a.ndim:
            t, b = t[1], b[1]
        key, point = (..., slice(1, 5), *self.rest), (..., 0, *self.rest)
        found = assigned(assigned(s, key, t[key]), point, self.w[0])
        return found, assigned(assigned(a, key, b[key]), point, self.w[0])

    def centre(self, s, a, t, b):
        return s - t.mean("x"), a - b.mean(self.first, keepdim=True)

    def reshape(self, s, a, t, b):
        batch = a.shape[: self.first]
        flat = s.reshape(*batch, -1)[..., ::-1]
        return flat.reshape(self.layout), a.reshape(*batch, -1).flip(-1).reshape(a.shape)

    def einsum(self, s, a, t, b):
        if a.shape != (6, 6) or b.shape != (6, 6):
            return s.clone(), a
        dtype = torch.promote_types(a.dtype, b.dtype)
        found = qtt.einsum("xk,yk->xy", s, t) + qtt.einsum("xx->x", s) + qtt.einsum("xy,yx", s, t)
        a, b = a.to(dtype), b.to(dtype)
        return found.reorder(self.layout) / 6, (a @ b.T + a.diag()[:, None] + (a * b.T).sum()) / 6

    def stack(self, s, a, t, b):
        if a.ndim > -self.first:
            return s.unbind()[1] - s.sum(0), -a[0]
        if b.ndim > -self.first:
            t, b = t[0], b[0]
        return qtt.State.stack([s, t]), torch.stack([a, b])

    def cores(self, s, a, t, b):
        first, *rest = s.cores
        return qtt.State([2 * first, *rest], s.layout), 2 * a


OPERATIONS = [name for name in vars(Expression) if name[0] != "_" and name != "along_x"]


def loss_of(rng, kind, s, a):
    """One real number from the state, and the same from the tensor."""
    layout, dims = s.layout, tuple(range(-len(s.layout.shape), 0))
    target = torch.tensor(reference.noise(rng, layout.shape, True))
    if kind == "two":
        first, second = (loss_of(rng, each, s, a) for each in ("points", "mean"))
        return first[0] * second[0], first[1] * second[1]
    if kind == "points":
        key = tuple(rng.integers(size, size=5) for size in layout.shape)
        found, wanted = s.at(np.stack(key, 1)), a[(..., *key)]
    elif kind == "inner":
        found, wanted = s.inner(qtt.State.from_dense(target, layout)), (a.conj() * target).sum(dims)
    elif kind == "norm":
        found, wanted = (s + 3).norm(), torch.linalg.vector_norm(a + 3, dim=dims)
    elif kind in ("sum", "mean"):
        found, wanted = getattr(s, kind)(), getattr(a, kind)(dims)
    else:
        found = (qtt.State(s.cores, layout) if kind == "cores" else s).to_dense() * target
        wanted = a * target
    return tuple((v.real + (v - 1j).abs().square() / 10).sum() for v in (found, wanted))


def expression_trial(seed, start, second=False, names=OPERATIONS):
    """The relative error of the gradient, or of a product with the Hessian; and what was done."""
    rng = np.random.default_rng(seed)
    axes = [qtt.Axis(name, size) for name, size in zip("xy", pick(rng, SHAPES))]
    layout = reference.arranged(rng, axes, pick(rng, ("serial", "interleaved", "fused")))
    values = rng.uniform(-0.9, 0.9, 4) if start == "random" else trials.structured(start, (4,))
    w = torch.tensor(values * 0.9, requires_grad=True)
    field = torch.tensor(trials.structured(start, layout.shape), requires_grad=True)
    constant = torch.tensor(trials.compressible(rng, layout.shape))
    pairs = [(qtt.State.from_dense(a, layout), a) for a in (constant, field)]
    pairs.append((pairs[0][0] * w[3] + w[2], constant * w[3] + w[2]))
    expression, done = Expression(rng, layout, w), []
    for _ in range(number(rng, 3, 6)):
        done.append(pick(rng, names))
        s, a = getattr(expression, done[-1])(*pairs[-1], *pick(rng, pairs))
        pairs.append((s.reorder(layout), a))
    done.append(pick(rng, LOSSES))
    directions = [torch.tensor(rng.standard_normal(p.shape)) for p in (w, field)]
    found = []
    for loss in loss_of(rng, done[-1], *pairs[-1]):
        loss = loss + w.square().sum() + field.square().sum()  # so that all are used
        parts = torch.autograd.grad(loss, [w, field], retain_graph=True, create_graph=second)
        if second:
            parts = torch.autograd.grad(parts, [w, field], directions, retain_graph=True)
        found.append(torch.cat([part.flatten() for part in parts]))
    return float((found[0] - found[1]).norm() / (1 + found[1].norm())), done
