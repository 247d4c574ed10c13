"""Random states, each with the array that it holds."""

import numpy as np
import pytest

import qttcompile as qtt
from tests.reference import STYLES, arranged, noise, pick, random_axis

DTYPES = (np.float64, np.complex128, np.float32, np.complex64)


class Case:
    """One layout style and dtype, with axes of prime, mixed-base and unit sizes."""

    def __init__(self, number):
        self.rng = np.random.default_rng(number)
        self.style, self.dtype = STYLES[number % 5], DTYPES[number % 4]
        self.is_complex = number % 2 == 1
        self.tol = 1e-9 if number % 4 < 2 else 2e-4
        self.sizes = {name: pick(self.rng, (1, 2, 5, 6, 8, 11, 12, 13)) for name in "xyzw"}
        self.made = 0

    def make(self, names="xy", batch=(), shift=0.0, real=False, **sizes):
        """A state and its array. All but the first have any style."""
        axes = [random_axis(self.rng, n, {**self.sizes, **sizes}[n]) for n in names]
        layout = arranged(self.rng, axes, pick(self.rng, STYLES) if self.made else self.style)
        array = (noise(self.rng, (*batch, *layout.shape), self.is_complex) + shift).astype(
            self.dtype
        )
        array = array.real.copy() if real else array
        self.made += 1
        return qtt.State.from_dense(array, layout), array


@pytest.fixture(params=range(20))
def case(request):
    return Case(request.param)
