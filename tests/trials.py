"""Random trials of whole circuits, each of which the seed decides."""

import math
import warnings

import numpy as np
import torch
from torch.autograd import forward_ad

import qttcompile as qtt
from tests import reference
from tests.reference import MAKERS, convolved, noise, number, on_digits, pick

SHAPES = ((1024,), (1000,), (32, 32), (24, 40), (509,), (8, 8, 16), (64, 13))
STARTS = ("constant", "separable", "geometric", "zero")
WAYS = ("kernel", "matrix", "from_dense", "multiply", "round")
LINEAR = [maker for maker in MAKERS if maker is not reference.assign]


def apply(meanings, a):
    for meaning in meanings:
        a = meaning(a)
    return a


def tidy_layout(rng):
    style = pick(rng, ("serial", "interleaved", "fused", "reversed"))
    axes = [qtt.Axis(name, size) for name, size in zip("xyz", pick(rng, SHAPES))]
    return reference.arranged(rng, axes, style)


def compressible(rng, shape):
    """An array whose ranks are low, or fall off smoothly."""
    t = sum(rng.uniform(0.3, 1) * i / size for i, size in zip(np.indices(shape), shape))
    centre, wave = rng.uniform(0, 0.3), rng.uniform(1, 60)
    options = (
        np.sin(wave * t + 1),
        np.exp(1j * wave * t) + t,
        np.exp(-wave * (t - centre) ** 2),
        1 / (1 + (wave * (t - centre)) ** 2),
        np.sqrt(t + 1e-3),
        (t > centre) + 0.5,
        np.cos(wave * t**2) + 1e-4 * noise(rng, shape),
    )
    return pick(rng, options)


def regauged(rng, state, bits):
    """The same array, with each index of each bond scaled by its own power of two."""
    ranks = [len(core) for core in state.cores[1:]]
    shifts = [rng.integers(-bits, bits + 1, rank) for rank in ranks]
    # On top of that the scale wanders, so that partial products leave the dtype's range.
    climb = pick(rng, (-1, 1)) * number(rng, 0, bits // 2)
    shifts = [shift + climb * min(k + 1, len(ranks) - k) for k, shift in enumerate(shifts)]
    ends = [np.zeros(1, int), *shifts, np.zeros(1, int)]
    factors = [2.0 ** (b - a[:, None, None]) for a, b in zip(ends, ends[1:])]
    real = state.dtype.to_real()
    cores = [core * torch.tensor(f).to(real) for core, f in zip(state.cores, factors)]
    return qtt.State(cores, state.layout)


def dense(result):
    result = result.to_dense() if isinstance(result, qtt.State) else result
    return result.numpy(force=True)


def accuracy_trial(seed):
    """The true error over `tol`, the warnings, and whether the true result is a zero."""
    rng = np.random.default_rng(seed)
    layout, single = tidy_layout(rng), rng.random() < 0.25
    circuit, meanings = reference.random_circuit(rng, layout, number(rng, 1, 8))
    tol = 10.0 ** -number(rng, 2, 4 if single else 11)
    state = qtt.State.from_dense(compressible(rng, layout.shape), layout, 1e-14)
    state = qtt.State(state.to(torch.float32).cores if single else state.cores, layout)
    values = [dense(state.to(torch.float64))]
    for meaning in meanings:
        values.append(meaning(values[-1]))
    program = qtt.compile(circuit, layout, optimize=rng.random() < 0.7)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = program(regauged(rng, state, 40 if single else 400), tol)
    sizes = [np.linalg.norm(np.ravel(value)) for value in values]
    miss = np.linalg.norm(np.ravel(dense(result.to(torch.float64)) - values[-1]))
    # NumPy rounds too: its sum of a periodic derivative, a true zero, can be 10 epsilons or so.
    zero = sizes[-1] <= 20 * torch.finfo(state.dtype).eps * max(sizes)
    return miss / (max(sizes) if zero else sizes[-1]) / tol, [str(w.message) for w in caught], zero


def structured(start, shape):
    """A start at which the result has lower ranks than it has nearby."""
    place = np.arange(math.prod(shape)).reshape(shape)
    bits = np.array([int(k).bit_count() for k in place.flat]).reshape(shape)
    ratio = 0.5 ** (8 / max(place.size, 8))
    return {
        "constant": 0 * place + 0.5,
        "separable": (-0.7) ** bits,
        "geometric": ratio**place,
    }.get(start, 0.0 * place)


def _parameter(rng, way, layout):
    """The parameter's shape, the state that it gives, and its array, which is affine in it."""
    a, b = (compressible(rng, layout.shape) for _ in range(2))
    s, t = (qtt.State.from_dense(v, layout, 1e-14) for v in (a, b))
    s = regauged(rng, s, 200)
    if way == "kernel":
        mode = pick(rng, ("same", "circular"))
        return (
            (pick(rng, (3, 4, 8)),),
            lambda w: qtt.run(qtt.Convolve("x", w, mode), s),
            lambda w: convolved(a, [0], w, mode),
        )
    axes = {axis.name: axis for axis in layout.axes}
    if way == "matrix" and len(free := reference.free_digits(axes)) > 1:
        digits = [free[k] for k in rng.permutation(len(free))[:2]]
        size = math.prod(axes[name].bases[p] for name, p in digits)
        return (
            (size, size),
            lambda w: qtt.run(qtt.Matrix(digits, w), s),
            lambda w: on_digits(a, axes, digits, w),
        )
    if way == "from_dense":
        return layout.shape, lambda w: qtt.State.from_dense(w, layout), lambda w: w
    if way == "multiply":
        return (
            (2,),
            lambda w: qtt.multiply(w[0] * s + w[1] * t, t),
            lambda w: (w[0] * a + w[1] * b) * b,
        )
    return (2,), lambda w: (s + w[0] * t + w[1]).round(), lambda w: a + w[0] * b + w[1]


def gradient_trial(seed, way, start, forward=False):
    """The relative error of a slope along a random direction, by autograd against NumPy."""
    rng = np.random.default_rng(seed)
    layout = tidy_layout(rng)
    shape, make, meaning = _parameter(rng, way, layout)
    circuit, meanings = reference.random_circuit(rng, layout, number(rng, 0, 3), LINEAR)
    program = qtt.compile(circuit, layout, optimize=rng.random() < 0.7)
    key = tuple(reference.random_key(rng, n) for n in program.out_layout.shape[: number(rng, 0, 1)])
    point, direction = structured(start, shape), noise(rng, shape)
    ends = [apply(meanings, meaning(w)) for w in (point, point + direction)]
    change = np.asarray(ends[1] - ends[0])[key]
    target = torch.tensor(noise(rng, change.shape, True))

    def loss(w):
        result = program(make(w))
        result = result[key] if key else result
        return (
            ((result.to_dense() if isinstance(result, qtt.State) else result) * target).sum().real
        )

    w, v = torch.tensor(point), torch.tensor(direction)
    if forward:
        with forward_ad.dual_level():
            slope = forward_ad.unpack_dual(loss(forward_ad.make_dual(w, v))).tangent
    else:
        slope = (torch.autograd.grad(loss(w.requires_grad_()), w)[0] * v).sum()
    scale = np.linalg.norm(change.ravel()) + 1e-4 * sum(np.linalg.norm(np.ravel(e)) for e in ends)
    return abs(float(slope) - (change * target.numpy()).sum().real) / (scale or 1)
