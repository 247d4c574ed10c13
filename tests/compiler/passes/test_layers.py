import qttcompile as qtt
from qttcompile.compiler.passes.layers import layers
from qttcompile.ir.graph import Graph

Q = qtt.Axis("q", 2**6)


def test_a_layer_comes_together_and_a_gate_follows_the_one_whose_wires_it_keeps_to(rng):
    a, across, b, within = (
        qtt.Matrix([Q[k] for k in where], rng.random((2 ** len(where),) * 2))
        for where in ((0, 1), (1, 2), (4, 5), (0,))
    )
    assert layers(Graph({"q": Q}, [a, across, b, within])).gates() == [a, within, b, across]
