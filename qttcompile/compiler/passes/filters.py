"""Makes one convolution of a factor that stands between a Fourier transform and its inverse."""

from ...gates.fourier import Fourier
from ...gates.gate import Gate
from ...gates.spectral import spectral_filter
from ...ir.graph import Graph


def filters(graph: Graph[Gate]) -> Graph[Gate]:
    """Follow each transform's wires through the next two gates."""
    gates = dict(zip(graph.numbers(), graph.gates()))
    for number in graph.numbers():
        chain = [number] if isinstance(gates.get(number), Fourier) else []
        while 0 < len(chain) < 3 and len(after := list(graph.dag.succ[chain[-1]])) == 1:
            if after[0] not in gates:
                break
            chain += after
        parts = [gates[k] for k in chain]
        if len(parts) == 3 and (found := spectral_filter(parts, graph[number].before)) is not None:
            gates[number] = found
            del gates[chain[1]], gates[chain[2]]
    same = len(gates) == len(graph.numbers())
    return graph if same else Graph(graph.axes, gates.values(), graph.error)
