"""What a circuit would cost gate by gate, with the gates that the passes have removed."""

from collections.abc import Mapping

import torch

from ..axes.axis import Axes
from ..axes.layout import Layout, named_axes, site_dims
from ..gates.gate import Composite, Gate
from ..gates.hooks import Lowering
from ..ir.steps.apply import Apply
from ..ir.steps.base import Lowered, Step
from ..ir.steps.oversized import overflow
from .passes.layouts import CHEAP_RANK, attempt

_LOWERED = 24  # distinct gates lowered only to be priced; later ones cost what their kin did


class Unscheduled:
    """Prices gates as they were written."""

    def __init__(self, known: Mapping[tuple[Gate, Layout, int], Lowered], limit: int) -> None:
        self.known, self.limit, self.spare = dict(known), limit, _LOWERED
        self.kin: dict[object, list[Step]] = {}

    def lower(self, circuit: Gate, layout: Layout, limit: int) -> Lowered:
        """Steps that cost what the gates would. They need not do what the gates do."""
        steps: list[Step] = []
        for gate in circuit._flatten_(named_axes(layout))[0]:
            key, kind = (gate, layout, self.limit), (type(gate), gate._support_().names)
            if key not in self.known or isinstance(gate, Composite):
                after = gate._out_axes_(named_axes(layout))
                same = list(after.values()) == list(layout.axes)
                if self.spare <= 0 and same and kind in self.kin:
                    steps += self.kin[kind]
                    continue
                self.spare -= 1
                self.known[key] = self._lower_gate(gate, layout, after)
            self.kin[kind], layout = self.known[key]
            steps += self.kin[kind]
        return steps, layout

    def _lower_gate(self, gate: Gate, layout: Layout, after: Axes) -> Lowered:
        steps, end = attempt(gate, layout, Lowering(CHEAP_RANK, self.lower), CHEAP_RANK)
        if not overflow(steps, self.limit):
            return steps, end
        if (found := self.known.get((gate, layout, self.limit))) is not None:
            return found
        # Too large to be worth building for a report: it costs at least this.
        cores = [
            torch.empty((), device="meta").expand(CHEAP_RANK, d, d, CHEAP_RANK)
            for d in site_dims(layout)
        ]
        same = list(after.values()) == list(layout.axes)
        end = layout if same else Layout.interleaved(*after.values())
        return [Apply(cores).changed(passive=(False,) * len(cores))], end
