"""From a Green's function on one axis to the steps that apply it."""

from ..axes.layout import Layout, named_axes, site_dims
from ..axes.placement import sort_digits
from ..backend.arrays import Array, from_numpy
from ..ir.fusion import compress_operator
from ..ir.route import moves
from ..ir.steps.base import Lowered
from ..tt.operators import identity
from .cores import green_cores
from .embed import embed
from .green import Green


def lower_green(green: Green | Array, name: str, layout: Layout) -> Lowered:
    """The steps of this matrix along the axis `name`, and the layout that they leave."""
    ordered = sort_digits(layout, [name])
    own, exponent = green_cores(green, named_axes(layout)[name])
    dtype = from_numpy(own[0]).dtype
    cores = [
        identity([d])[0].to(dtype) if core is None else from_numpy(core.copy())
        for core, d in zip(embed(own, name, ordered), site_dims(ordered))
    ]
    return [*moves(layout, ordered), compress_operator(cores, exponent, True)], ordered
