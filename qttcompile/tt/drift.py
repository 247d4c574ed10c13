"""Rounding error that grows with the length of a train, not with its square root.

Like sites round alike, so each sweep scales the state by up to 2.5 epsilons a site. Later steps do
not magnify an error of scale, so it is allowed for once, around the whole computation.
"""

import math
from collections.abc import Callable

import numpy as np
import torch

from .budget import Approximation, Truncation, sweep_roundoff
from .cores import Cores

_WORST = 2.5  # times the likely drift
_CAST = 0.25  # the share of it that rounding the result's cores still makes


def despite_drift(
    compute: Callable[[Cores, Truncation], Approximation],
    cores: Cores,
    goal: Truncation,
    sweeps: int = 1,
) -> Approximation:
    """`compute(cores, goal)`, in double precision where single would drift past `tol`."""
    if not goal.tol:
        return compute(cores, goal)
    like, limits = cores[0], torch.finfo(cores[0].dtype)
    drift, least = (
        limits.eps * len(cores) * math.sqrt(sweeps),
        sweep_roundoff(like.dtype, len(cores)),
    )
    widen = limits.bits < 64 and least < goal.tol < _WORST * drift and like.device.type != "mps"
    if widen:
        drift = math.hypot(least, _CAST * limits.eps * len(cores))
        cores = [core.to(torch.promote_types(core.dtype, torch.float64)) for core in cores]
    result = compute(cores, goal.leaving(1, drift))
    if widen:
        single = torch.complex64 if result.cores[0].is_complex() else torch.float32
        result.cores = [core.to(single) for core in result.cores]
    result.add_noise(drift * np.sign(result.noise), "")  # an exact zero stays exact
    return result
