"""Cores from the caller's cores, arrays and numbers."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...autodiff.values import from_vector
from ...axes.layout import Layout, as_layout, default_layout, site_dims
from ...axes.points import as_points, site_values
from ...backend.arrays import from_numpy
from ...backend.inputs import as_tensor, check_cores
from ...backend.precision import full_precision
from ...backend.transforms import has_values
from ...common.errors import InputError, LayoutError
from ...factorizer.factorizer import in_range
from ...ir.masks import has_padding, indicator, support, zero_padding
from ...tt.algebra import apply_mask
from ...tt.budget import Truncation, report
from ...tt.compress.exact import compress_exact
from ...tt.measure import log_norm
from ...tt.site_order import to_sites
from ...tt.train import Train


@full_precision
def from_cores(cores: Iterable[Any], layout: Layout) -> list[Tensor]:
    """The caller's cores, checked, and with any values on the padding removed."""
    found = check_cores(cores, (3, 4), "(left, d, right), after any batch dimension", "State")
    dims = tuple(core.shape[-2] for core in found)
    if dims != site_dims(layout):
        raise LayoutError(
            f"State: the layout's sites have sizes {site_dims(layout)}, the cores {dims}"
        )
    if not has_padding(layout) or not has_values(found[0]):
        return found
    beyond = apply_mask(indicator(~in_range(layout.axes), layout, minimal=False), found)
    noise = log_norm(Train(found)) + np.log2(100 * torch.finfo(found[0].dtype).eps)
    clean = log_norm(Train(beyond)) <= noise
    return found if clean.all() else compress_exact(zero_padding(Train(found), layout).cores)


def from_dense(array: Any, layout: Any, tol: Any, max_rank: Any) -> tuple[Train, Layout]:
    """The truncated train of an array, and its layout."""
    what = "State.from_dense"
    # With tol=0 nothing may be read back from an accelerator, so its data goes unchecked.
    unread = isinstance(array, Tensor) and not array.is_cpu and tol == 0
    tensor = as_tensor(array, f"{what}: array", finite=not unread)
    if not tensor.numel():
        raise InputError(f"{what}: array is empty, with shape {tuple(tensor.shape)}")
    where = default_layout(tensor.shape) if layout is None else as_layout(layout, what)
    if where.shape not in (tensor.shape, tensor.shape[1:]):
        raise LayoutError(
            f"{what}: the layout has shape {where.shape}, but the array {tuple(tensor.shape)}"
        )
    goal = Truncation.of(tol, max_rank, tensor.dtype)
    return report(from_vector(to_sites(tensor, where), site_dims(where), goal), goal, what), where


def full(layout: Layout, value: Tensor) -> list[Tensor]:
    """`value` at every point."""
    first, *rest = (core.to(value.dtype, copy=True).to(value.device) for core in support(layout))
    return [first * value, *rest]


def delta(layout: Layout, index: Any) -> list[Tensor]:
    """One at `index` and zero elsewhere."""
    values = site_values(as_points([index], layout, "State.delta"), layout, 1)
    units = [
        (np.arange(d) == value).astype(np.float64) for d, value in zip(site_dims(layout), values)
    ]
    return [from_numpy(unit.reshape(1, -1, 1)) for unit in units]
