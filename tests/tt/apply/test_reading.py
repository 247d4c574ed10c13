import numpy as np
import pytest
import torch

from qttcompile.tt.apply.contraction import sites_of
from qttcompile.tt.apply.reading import Reading
from qttcompile.tt.apply.sketch import Sketch
from qttcompile.tt.budget import Truncation


def read(cores, operator=None):
    sites = sites_of(operator or [None] * len(cores), cores)
    sketch = Sketch(sites, [4] * (len(cores) - 1), 8, rescale=False, weigh=True)
    with np.errstate(all="ignore"):
        return Reading(sketch, sketch.sweep_back(Truncation(1e-9), sort=False)[1], [], bounded=True)


@pytest.mark.parametrize(("power", "sound"), [(5, True), (100, False)])
def test_a_sweep_that_may_have_left_the_range_is_not_trusted(power, sound):
    scales = [10.0 ** (sign * power) for sign in (-1, -1, 1, 1, 1, 1, -1, -1)]
    cores = [torch.full((1, 2, 1), scale, dtype=torch.float64) for scale in scales]
    assert read(cores).kept_range == sound


def test_roundoff_grows_with_cancellation():
    difference = [torch.tensor([1.0, -1.0]).double().view(1, 1, 2, 1)]
    for gap in (1e-4, 1e-8):
        core = torch.tensor([1, 1 + gap], dtype=torch.float64).view(1, 2, 1)
        assert 2e-16 / gap < read([core], difference).roundoff(0.0) < 2e-15 / gap
