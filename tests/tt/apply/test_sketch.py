import numpy as np
import pytest

from qttcompile.tt.apply.contraction import sites_of
from qttcompile.tt.apply.sketch import Sketch
from qttcompile.tt.budget import Truncation
from qttcompile.tt.cores import spread_scale
from tests.exact import arrays, distance, random_state


@pytest.mark.parametrize("rescale", [False, True])
@pytest.mark.parametrize("count", [4, 8, 12])
def test_the_held_out_probes_measure_what_the_bases_miss(rng, count, rescale):
    state = random_state(rng, 20, 16, graded=True) * 1e30
    sketch = Sketch(sites_of([None] * 20, state.cores), [count] * 19, 8, rescale, weigh=False)
    cores = spread_scale(sketch.sweep_back(Truncation(0.0), sort=False)[0], sketch.exponent)
    kept, missed = sketch.squares.numpy().reshape(-1, 2).T
    error = distance([core.numpy() for core in cores], arrays(state))
    assert error / 2 < np.sqrt((missed / (kept + missed)).sum()) < 2 * error
