"""An order of the digits for many gates at once, by the paper's greedy rule.

The next digit is the one that adds the least rank across the cut. Ranks are modelled by the gates'
links, so the result is only a candidate, which the cost model then compares with the others.
"""

from collections.abc import Iterable

import networkx as nx

from ...axes.axis import Digit
from ...axes.layout import Layout, make_layout, site_order
from ...gates.gate import Gate
from ...gates.hooks import region_links
from ...ir.graph import chain_links

_SMOOTH = 0.01  # weak links (in bits) that keep an axis's digits in order, as suits smooth states


def greedy_layout(gates: Iterable[Gate], layout: Layout, limit: int) -> Layout:
    """A layout of the same axes with one digit on each site. Ties keep the present order."""
    links = region_links(gates, layout, limit)
    links += [link for axis in layout.axes for link in chain_links(axis, _SMOOTH)]
    ties = nx.Graph()  # between digits and links
    ties.add_nodes_from(site_order(layout))
    for link in links:
        if len(key := frozenset(link.digits)) > 1:
            ties.add_edges_from((key, digit) for digit in key)
            ties.nodes[key]["bits"] = ties.nodes[key].get("bits", 0) + link.bits
    order: list[Digit] = []

    def added(digit: Digit) -> float:
        """A link counts from its first digit until its last."""
        signs = (
            (key, (ties.degree[key] > 1) - (ties.degree[key] < len(key))) for key in ties[digit]
        )
        return round(float(sum(sign * ties.nodes[key]["bits"] for key, sign in signs)), 6)

    waiting = {digit: added(digit) for digit in site_order(layout)}
    while waiting:
        order.append(best := min(waiting, key=waiting.__getitem__))
        keys = list(ties[best])
        del waiting[best]
        ties.remove_node(best)
        waiting.update({digit: added(digit) for key in keys for digit in ties[key]})
    return make_layout(layout.axes, [[digit] for digit in order])
