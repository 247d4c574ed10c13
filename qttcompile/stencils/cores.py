"""A Green's function as operator cores, one for each digit of its axis.

A power z^n is a product of one factor for each digit of n. The bond therefore carries the modes'
coefficients, whether i or j has been found the greater, and on a padded axis whether the digits so
far are those of the last index.
"""

from collections.abc import Sequence

import numpy as np

from ..axes.axis import Axis, digit_weights, is_padded, padded_size
from ..backend.arrays import Array, from_numpy, to_numpy
from ..common.settings import check_memory
from ..tt.cores import side_by_side
from ..tt.permutation import Permutation
from ..tt.permute import move_legs
from .green import Green
from .modes import Modes


def green_cores(green: Green | Array, axis: Axis) -> tuple[list[Array], int]:
    """Cores `(left, out, in, right)`, most significant first, and the power of two they lack."""
    if not isinstance(green, Green):
        return _dense_cores(green, axis), 0
    inner, outer = green.inner, green.outer
    parts = [green.lower, green.upper, *([] if green.ends is None else [green.ends])]
    sizes = [inner.ctx.mag(value) for part in parts for value in part.flat if value]
    exponent = int(max(sizes, default=0))
    lower, upper, *ends = (inner.rounded(part * inner.ctx.ldexp(1, -exponent)) for part in parts)
    f, g = _Digits(inner, axis), _Digits(outer, axis)
    cores = _toeplitz(f, g, lower, upper)
    if ends and ends[0].any():
        rows = side_by_side(f.forward(), g.backward())
        columns = side_by_side(f.backward(), g.forward())
        cores = side_by_side(cores, outer_product(rows, ends[0], columns))
        cores[0] = cores[0].sum(0, keepdims=True)
    return cores, exponent


def _dense_cores(matrix: Array, axis: Axis) -> list[Array]:
    count = len(axis.bases)
    table = np.pad(matrix, (0, padded_size(axis) - axis.size)).reshape(1, -1, 1)
    pairs = tuple((k, count + k) for k in range(count))
    move = Permutation((tuple(range(2 * count)),), pairs, axis.bases * 2)
    cores = move_legs([from_numpy(table)], move)
    return [to_numpy(core).reshape(len(core), b, b, -1) for core, b in zip(cores, axis.bases)]


def _last_digits(axis: Axis) -> list[int]:
    return [(axis.size - 1) // w % base for w, base in zip(digit_weights(axis), axis.bases)]


def _bounded(tight: Array, loosened: Array, free: Array, digits: Array, last: int) -> Array:
    """A core with its bond doubled: the digits so far equal the last index's, or are less."""
    digits = digits[..., None]
    top = np.concatenate([tight * (digits == last), loosened * (digits < last)], -1)
    return np.concatenate([top, np.concatenate([np.zeros_like(free), free], -1)])


def _close(cores: list[Array], count: int, end: Array, axis: Axis) -> list[Array]:
    """With the first `count` states on the left bond, and `end` contracted on the right."""
    cores[0] = cores[0][:count]
    cores[-1] = cores[-1] @ np.tile(end, (1 + is_padded(axis), 1))
    return cores


class _Digits:
    """Modes as trains `(left, digit, right)`, whose first bond chooses the sequence."""

    def __init__(self, modes: Modes, axis: Axis) -> None:
        self.axis, self.count, self.powers = axis, modes.count, modes.digit_powers(axis)
        self.step, self.start = modes.rounded(modes.step), modes.rounded(modes.start)

    def forward(self) -> list[Array]:
        """The sequences at i."""
        cores = [p[:base].swapaxes(0, 1) for p, base in zip(self.powers, self.axis.bases)]
        if is_padded(self.axis):
            cores = [
                _bounded(core, core, core, np.arange(core.shape[1]), last)
                for core, last in zip(cores, _last_digits(self.axis))
            ]
        return _close(cores, self.count, self.start, self.axis)

    def backward(self) -> list[Array]:
        """The sequences at N - 1 - i."""
        cores = [p[base - 1 :: -1].swapaxes(0, 1) for p, base in zip(self.powers, self.axis.bases)]
        if is_padded(self.axis):
            rest = self.step  # to the power of what the last block of this level holds
            for k, last in reversed(list(enumerate(_last_digits(self.axis)))):
                digits, powers = np.arange(self.axis.bases[k]), self.powers[k]
                loosened = (powers[np.maximum(last - 1 - digits, 0)] @ rest).swapaxes(0, 1)
                cores[k] = _bounded(powers[0][:, None], loosened, cores[k], digits, last)
                rest = rest @ powers[last]
        return _close(cores, self.count, self.start, self.axis)


def _toeplitz(f: _Digits, g: _Digits, lower: Array, upper: Array) -> list[Array]:
    """The part that depends on i - j. The bond is (equal so far, i greater, j greater)."""
    axis, split, rank = f.axis, 1 + f.count, 1 + f.count + g.count
    check_memory(64 * (rank * max(axis.bases)) ** 2, "a core of the filter")
    cores, lasts = [lower] * len(axis.bases), _last_digits(axis)
    for base in set(axis.bases):  # digits of one base are filled together
        places = [k for k, own in enumerate(axis.bases) if own == base]
        i, j = np.indices((base, base))
        ahead, behind = (np.stack([d.powers[k] for k in places]) for d in (f, g))
        block = np.zeros((len(places), base, base, rank, rank), lower.dtype)
        block[..., 0, 0] = i == j
        block[..., 0, 1:split] = (lower @ f.step @ ahead)[:, abs(i - j) - 1] * (i > j)[..., None]
        block[..., 0, split:] = (upper @ behind)[:, abs(i - j) - 1] * (i < j)[..., None]
        block[..., 1:split, 1:split] = ahead[:, base - 1 + i - j]
        block[..., split:, split:] = behind[:, base - 1 + j - i]
        greater = np.stack([np.maximum(i, j), *[i] * f.count, *[j] * g.count])
        for k, core in zip(places, block.transpose(0, 3, 1, 2, 4)):
            cores[k] = core
            if is_padded(axis):
                cores[k] = _bounded(core, core, core, greater, lasts[k])
    return _close(cores, 1, np.vstack([lower @ f.start, f.start, g.start]), axis)


def outer_product(rows: Sequence[Array], weights: Array, columns: Sequence[Array]) -> list[Array]:
    """The cores of `rows(i) @ weights @ columns(j)`."""
    entries = sum(a.size * b.size for a, b in zip(rows, columns))
    check_memory(4 * entries * weights.itemsize, "the stencil's inverse")
    cores = [
        (a[:, None, :, None, :, None] * b[None, :, None, :, None, :]).reshape(
            len(a) * len(b), a.shape[1], b.shape[1], -1
        )
        for a, b in zip(rows, columns)
    ]
    cores[0] = np.tensordot(weights.reshape(1, -1), cores[0], 1)
    return cores
