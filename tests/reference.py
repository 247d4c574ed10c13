"""Random layouts and gates, each with its meaning in NumPy, SciPy or PyWavelets."""

import math
import warnings
from fractions import Fraction

import numpy as np
import pywt
import scipy.signal

import qttcompile as qtt

SIZES = (1, 2, 3, 4, 5, 6, 7, 8, 11, 12, 13, 16, 18, 22, 24, 32)
STYLES = ("serial", "interleaved", "fused", "reversed", "scrambled")


def pick(rng, options):
    return options[rng.integers(len(options))]


def number(rng, low, high):
    return int(rng.integers(low, high + 1))


def noise(rng, shape, is_complex=False):
    return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)


def random_axis(rng, name, size):
    if rng.random() < 0.7:
        return qtt.Axis(name, size)
    bases = []
    while math.prod(bases) < size:
        bases.append(number(rng, 2, 4))
    return qtt.Axis(name, size, bases)


def arranged(rng, axes, style):
    if style in ("serial", "interleaved", "fused"):
        return getattr(qtt.Layout, style)(*axes)
    if style == "reversed":
        return qtt.Layout(axes, qtt.Layout.interleaved(*axes).sites[::-1])
    digits = [digit for axis in axes for digit in axis]
    sites = []
    for k in rng.permutation(len(digits)):
        if sites and len(sites[-1]) < 2 and rng.random() < 0.3:
            sites[-1].append(digits[k])
        else:
            sites.append([digits[k]])
    return qtt.Layout(axes, sites)


def random_layout(rng, sizes=None, style=None):
    while sizes is None or math.prod(sizes) > 400:
        sizes = [pick(rng, SIZES) for _ in range(pick(rng, (1, 2, 2, 3)))]
    axes = [random_axis(rng, name, size) for name, size in zip("xyz", sizes)]
    return arranged(rng, axes, style or pick(rng, STYLES))


def random_key(rng, size):
    if rng.random() < 0.2:
        return number(rng, -size, size - 1)
    while True:
        ends = [pick(rng, (None, number(rng, -size - 2, size + 2))) for _ in range(2)]
        key = slice(*ends, pick(rng, (None, 1, 2, 3, -1, -2, -5, 4, 12, 19)))
        if range(size)[key]:
            return key


def along(axes, name):
    return list(axes).index(name)


def some(rng, axes, most=2):
    return [str(n) for n in rng.permutation(list(axes))[: number(rng, 1, most)]]


def grids(axes):
    return dict(zip(axes, np.indices([axis.size for axis in axes.values()])))


def convolved(a, where, kernel, mode, stride=1, dilation=1, origin=None):
    wide = np.zeros([(k - 1) * dilation + 1 for k in kernel.shape], kernel.dtype)
    wide[(slice(None, None, dilation),) * kernel.ndim] = kernel
    a = np.moveaxis(a, where, range(-len(where), 0))
    if mode == "circular":
        centre = [(k - 1) // 2 if origin is None else origin for k in wide.shape]
        last = tuple(range(-len(where), 0))
        b = sum(wide[m] * np.roll(a, np.subtract(m, centre), last) for m in np.ndindex(wide.shape))
    else:
        rows = a.reshape(-1, *a.shape[-len(where) :])
        b = np.stack([scipy.signal.convolve(row, wide, mode, "direct") for row in rows])
        b = b.reshape(a.shape[: -len(where)] + b.shape[1:])
    b = b[(..., *[slice(None, None, stride)] * len(where))]
    return np.moveaxis(b, range(-len(where), 0), where)


def wavelet_transform(a, where, wavelet, levels, order):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # that the filter outgrows the signal
        coefficients = pywt.wavedecn(a, wavelet, "periodization", levels, where)
    if order == "blocks":
        return pywt.coeffs_to_array(coefficients, axes=where)[0]
    b = np.zeros(a.shape, coefficients[0].dtype)
    bands = [(levels, "a" * len(where), coefficients[0])]
    bands += [(levels - k, *band) for k, d in enumerate(coefficients[1:]) for band in d.items()]
    for level, letters, values in bands:
        key = [slice(None)] * a.ndim
        for k, letter in zip(where, letters):
            key[k] = slice(2 ** (level - 1) * (letter == "d"), None, 2**level)
        b[tuple(key)] = values
    return b


def on_digits(a, axes, digits, matrix):
    """Each point sums over the other values of `digits`."""
    points = grids(axes)
    bases = [axes[name].bases[p] for name, p in digits]
    weights = [math.prod(axes[name].bases[p:][1:]) for name, p in digits]
    own = [points[name] // w % base for (name, _), w, base in zip(digits, weights, bases)]
    b = 0
    for column, values in enumerate(np.ndindex(*bases)):
        source = dict(points)
        for (name, _), w, old, new in zip(digits, weights, own, values):
            source[name] = source[name] + (new - old) * w
        b = b + matrix[np.ravel_multi_index(own, bases), column] * a[tuple(source.values())]
    return b


def free_digits(axes):
    pairs = [(axis, p) for axis in axes.values() for p in range(len(axis.bases))]
    return [axis[p] for axis, p in pairs if axis.size % math.prod(axis.bases[p:]) == 0]


def condition(rng, axes):
    names, points = some(rng, axes), grids(axes)
    factors, c = [number(rng, -2, 3) for _ in names], number(rng, 0, 4)
    test = pick(rng, (lambda e: e % 3 == 1, lambda e: e >= c, lambda e: (e != c) & (e < 9)))
    symbols = qtt.indices(names)
    predicate = test(sum(f * i for f, i in zip(factors, symbols)))
    return predicate, test(sum(f * points[name] for f, name in zip(factors, names)))


# Each maker returns a gate and its meaning, or None if these axes do not suit it.


def swap(rng, axes):
    if not (free := free_digits(axes)):
        return None
    first = pick(rng, free)
    base = axes[first[0]].bases[first[1]]
    second = pick(rng, [d for d in free if axes[d[0]].bases[d[1]] == base])
    if first == second:
        return qtt.Swap(first, second), lambda a: a
    matrix = np.eye(base**2).reshape(base, base, -1).transpose(1, 0, 2).reshape(base**2, -1)
    return qtt.Swap(first, second), lambda a: on_digits(a, axes, [first, second], matrix)


def reorder(rng, axes):
    new = [random_axis(rng, name, axis.size) for name, axis in axes.items()]
    return qtt.Reorder(arranged(rng, new, pick(rng, STYLES))), lambda a: a


def transpose(rng, axes):
    order = rng.permutation(len(axes))
    return qtt.Transpose(*[list(axes)[k] for k in order]), lambda a: a.transpose(order)


def shift(rng, axes):
    name, boundary = pick(rng, list(axes)), pick(rng, ("periodic",) * 2 + ("zero", "antiperiodic"))
    size = axes[name].size
    by = number(rng, -2 * size - 1, 2 * size + 1) // pick(rng, (1, 4))
    turns = (grids(axes)[name] - by) // size
    factor = {"periodic": 1, "zero": turns == 0, "antiperiodic": 1 - 2 * (turns % 2)}[boundary]
    return qtt.Shift(name, by, boundary), lambda a: factor * np.roll(a, by, along(axes, name))


def flip(rng, axes):
    name = pick(rng, list(axes))
    return qtt.Flip(name), lambda a: np.flip(a, along(axes, name))


def affine(rng, axes):
    names, points, boundary = some(rng, axes), grids(axes), pick(rng, ("periodic", "zero"))
    q, n = pick(rng, (1, 1, 1, 2, 3)), len(names)
    matrix, offset = rng.integers(-2, 3, (n, n)), rng.integers(-4, 5, n)
    source, valid = dict(points), True
    for name, row, c in zip(names, matrix, offset):
        whole, rest = np.divmod(sum(m * points[other] for m, other in zip(row, names)) + c, q)
        source[name] = whole % axes[name].size
        valid = valid & (rest == 0) & ((source[name] == whole) | (boundary == "periodic"))
    exact = [v.astype(object) * Fraction(1, q) for v in (matrix, offset)]
    return qtt.Affine(names, *exact, boundary), lambda a: valid * a[tuple(source.values())]


def window(rng, axes):
    keys = {name: random_key(rng, axes[name].size) for name in some(rng, axes)}
    return keys, tuple(keys.get(name, slice(None)) for name in axes)


def slicing(rng, axes):
    keys, key = window(rng, axes)
    return qtt.Slice(**keys), lambda a: a[key]


def assign(rng, axes):
    keys, key = window(rng, axes)
    shape = grids(axes)[next(iter(axes))][key].shape
    value = pick(rng, (0, 2.5, noise(rng, shape), noise(rng, shape[-1:], True)))

    def meaning(a):
        b = a.astype(np.result_type(a, value))
        b[key] = value
        return b

    as_state = np.ndim(value) and rng.random() < 0.5
    names = [qtt.Axis(f"v{k}", size) for k, size in enumerate(np.shape(value))]
    held = qtt.State.from_dense(value, qtt.Layout.serial(*names), tol=0) if as_state else value
    return qtt.Assign(held, **keys), meaning


def pad(rng, axes):
    name, ends = pick(rng, list(axes)), (number(rng, 0, 9), number(rng, 0, 9))
    mode = pick(rng, ("constant", "wrap", "edge", "reflect", "symmetric"))
    widths = [ends if other == name else (0, 0) for other in axes]
    return qtt.Pad(name, *ends, mode), lambda a: np.pad(a, widths, mode)


def repeat(rng, axes):
    name, factor = pick(rng, list(axes)), pick(rng, (1, 2, 3, 4, 11))
    return qtt.Repeat(name, factor), lambda a: np.repeat(a, factor, along(axes, name))


def upsample(rng, axes):
    name, factor = pick(rng, list(axes)), pick(rng, (1, 2, 3, 6))
    comb = np.eye(factor)[0].reshape([-1 if other == name else 1 for other in axes])
    return qtt.Upsample(name, factor), lambda a: np.kron(a, comb)


def summing(rng, axes):
    names = some(rng, axes)
    return qtt.Sum(names), lambda a: a.sum(tuple(along(axes, name) for name in names))


def cumsum(rng, axes):
    name = pick(rng, list(axes))
    return qtt.Cumsum(name), lambda a: a.cumsum(along(axes, name))


def convolve(rng, axes):
    names = some(rng, axes)
    mode = pick(rng, ("full", "same", "valid", "circular", "circular"))
    kernel = noise(rng, [number(rng, 1, 5) for _ in names], rng.random() < 0.2)
    options = {"stride": pick(rng, (1, 1, 1, 2, 3)), "dilation": pick(rng, (1, 1, 1, 2, 3))}
    if mode == "circular" and rng.random() < 0.5:
        options["origin"] = number(rng, -9, 9)
    spans = [(k - 1) * options["dilation"] + 1 for k in kernel.shape]
    if mode == "valid" and len({np.sign(axes[n].size - k) for n, k in zip(names, spans)} - {0}) > 1:
        return None
    held, where = kernel, [along(axes, name) for name in names]
    if rng.random() < 0.3:
        held = qtt.State.from_dense(kernel, random_layout(rng, kernel.shape), tol=0)
    gate = qtt.Convolve(names, held, mode, **options)
    return gate, lambda a: convolved(a, where, kernel, mode, **options)


CENTRAL = {
    (1, 2): [-1 / 2, 0, 1 / 2],
    (2, 2): [1, -2, 1],
    (3, 2): [-1 / 2, 1, 0, -1, 1 / 2],
    (1, 4): [1 / 12, -2 / 3, 0, 2 / 3, -1 / 12],
    (2, 4): [-1 / 12, 4 / 3, -5 / 2, 4 / 3, -1 / 12],
}


def derivative(rng, axes):
    name, (order, accuracy) = pick(rng, list(axes)), pick(rng, list(CENTRAL))
    boundary, mode = pick(rng, (("periodic", "circular"), ("zero", "same")))
    kernel = np.array(CENTRAL[order, accuracy][::-1]) / 0.7**order
    gate = qtt.Derivative(name, order, 0.7, accuracy, boundary)
    return gate, lambda a: convolved(a, [along(axes, name)], kernel, mode)


def wavelet(rng, axes):
    levels = number(rng, 1, 3)
    names = [name for name in some(rng, axes, 3) if axes[name].size % 2**levels == 0]
    family = pick(rng, ("haar", "db2", "db4", "bior2.2", "rbio3.1", "coif1"))
    order, where = pick(rng, ("interleaved", "blocks")), [along(axes, name) for name in names]
    if not names:
        return None
    gate = qtt.Wavelet(names, family, levels, order)
    return gate, lambda a: wavelet_transform(a, where, family, levels, order)


def fourier(rng, axes):
    names, norm = some(rng, axes), pick(rng, ("ortho", "backward", "forward"))
    gate, where = qtt.Fourier(names, norm), [along(axes, name) for name in names]
    if rng.random() < 0.5:
        return gate.inverse(), lambda a: np.fft.ifftn(a, axes=where, norm=norm)
    return gate, lambda a: np.fft.fftn(a, axes=where, norm=norm)


def multiply(rng, axes):
    names, points = some(rng, axes), grids(axes)
    own = [pick(rng, (axes[n], random_axis(rng, n, axes[n].size))) for n in names]
    values = noise(rng, [axis.size for axis in own])
    state = qtt.State.from_dense(values, arranged(rng, own, pick(rng, STYLES)))
    return qtt.Multiply(state), lambda a: a * values[tuple(points[name] for name in names)]


def mask(rng, axes):
    predicate, truth = condition(rng, axes)
    return qtt.Mask(predicate), lambda a: np.where(truth, a, 0)


def matrix(rng, axes):
    if not (free := free_digits(axes)):
        return None
    digits = [free[k] for k in rng.permutation(len(free))[: number(rng, 1, 3)]]
    size = math.prod(axes[name].bases[p] for name, p in digits)
    values = noise(rng, (size, size), rng.random() < 0.3)
    return qtt.Matrix(digits, values), lambda a: on_digits(a, axes, digits, values)


def controlled(rng, axes):
    (gate, meaning), (predicate, truth) = keeping(rng, axes), condition(rng, axes)
    return qtt.Controlled(gate, predicate), lambda a: np.where(truth, meaning(a), a)


def relation(rng, axes):
    name = pick(rng, list(axes))
    new = random_axis(rng, next(n for n in "pqrs" if n not in axes), pick(rng, SIZES[:9]))
    test = pick(rng, (lambda i, j: i == 2 * j + 1, lambda i, j: (i + j) % 3 == 0, np.less_equal))
    table = test(np.arange(axes[name].size), np.arange(new.size)[:, None])
    i, j = qtt.indices([name, new.name])
    k = along(axes, name)
    gate = qtt.Relation(i <= j if test is np.less_equal else test(i, j), [name], [new])
    return gate, lambda a: np.moveaxis(np.tensordot(table, a, (1, k)), 0, k)


def operator(rng, axes):
    names = some(rng, axes)
    old = [pick(rng, (axes[n], random_axis(rng, n, axes[n].size))) for n in names]
    new = [random_axis(rng, n, pick(rng, (axes[n].size, 3))) for n in names]
    values, where = noise(rng, [axis.size for axis in new + old]), [along(axes, n) for n in names]
    if values.size > 2000:
        return None
    layouts = [arranged(rng, side, pick(rng, STYLES)) for side in (new, old)]
    mpo = qtt.MPO.from_dense(values.reshape(math.prod(layouts[0].shape), -1), *layouts)
    n = len(names)
    return qtt.Operator(mpo), lambda a: np.moveaxis(
        np.tensordot(values, a, (range(n, 2 * n), where)), range(n), where
    )


def keeping(rng, axes):
    """A gate that keeps the axes' sizes and order."""
    makers = (swap, shift, flip, affine, cumsum, derivative, wavelet, fourier, mask, assign)
    while not (found := pick(rng, makers)(rng, axes)):
        pass
    return found


def combination(rng, axes):
    (f, first), (g, second), c = keeping(rng, axes), keeping(rng, axes), pick(rng, (2.5, 0.5j))
    return pick(
        rng,
        (
            (f + c * g, lambda a: first(a) + c * second(a)),
            (qtt.Circuit() - f * c, lambda a: a - c * first(a)),
            (c * f, lambda a: c * first(a)),
        ),
    )


def power(rng, axes):
    (gate, once), count = pick(rng, (shift, flip, affine, fourier))(rng, axes), number(rng, 0, 7)

    def meaning(a):
        for _ in range(count):
            a = once(a)
        return a

    return gate**count, meaning


MAKERS = (
    *(swap, reorder, transpose, shift, flip, affine, slicing, assign, pad, repeat, upsample),
    *(summing, cumsum, convolve, derivative, wavelet, fourier, multiply, mask, matrix),
    *(controlled, relation, operator, combination, power),
)


def random_circuit(rng, layout, length, makers=MAKERS):
    """A circuit, and the list of its gates' meanings."""
    gates, meanings, axes = [], [], {axis.name: axis for axis in layout.axes}
    for _ in range(5 * length):
        if len(gates) == length or not axes:
            break
        found = pick(rng, makers)(rng, axes)
        after = found and found[0]._out_axes_(axes)
        if found and math.prod(math.prod(axis.bases) for axis in after.values()) <= 1500:
            gates.append(found[0])
            meanings.append(found[1])
            axes = after
    return qtt.Circuit(*gates), meanings


def assert_close(actual, expected, tol=1e-10, scale=None):
    """Within `tol` in the 2-norm, relative to `expected` or to `scale`."""
    actual = actual.to_dense() if isinstance(actual, qtt.State | qtt.MPO) else actual
    actual, expected = np.asarray(actual.detach().resolve_conj()), np.asarray(expected)
    assert actual.shape == expected.shape
    scale = np.linalg.norm(expected.ravel()) if scale is None else scale
    assert np.linalg.norm((actual - expected).ravel()) <= tol * scale
