import numpy as np
from scipy.stats import unitary_group

import qttcompile as qtt
from tests.reference import assert_close, noise

Q = qtt.Axis("q", 2**24)


def test_layers_and_their_inverses_cancel_in_any_order_within_a_layer(rng):
    layers = [
        [
            qtt.Matrix([Q[k], Q[k + 1]], unitary_group.rvs(4, random_state=rng))
            for k in range(n % 2, 23, 2)
        ]
        for n in range(6)
    ]
    back = [[gate.inverse() for gate in layer] for layer in layers[::-1]]
    circuit = qtt.Circuit(gate for layer in layers + back for gate in layer)
    assert qtt.compile(circuit, Q).report.stages == 0


def test_diagonal_gates_commute_and_others_do_not(rng):
    phase = qtt.Matrix([Q[0], Q[1]], np.diag(np.exp(1j * rng.random(4))))
    for between, gates in ((np.diag([1.0, 2, 3, 4]), 1), (rng.random((4, 4)), 3)):
        circuit = qtt.Circuit(phase, qtt.Matrix([Q[1], Q[2]], between), phase.inverse())
        nodes = qtt.compile(circuit, Q).graph.nodes.values()
        assert sum(node["gate"] is not None for node in nodes) == gates


def test_a_shift_joins_a_circular_convolution_of_any_dilation(rng):
    array, taps = noise(rng, (96,)), [0.2, 0.5, 0.3]
    smooth, shift = qtt.Convolve("x", taps, "circular", dilation=8), qtt.Shift("x", 37)
    expected = sum(tap * np.roll(array, 37 + 8 * (k - 1)) for k, tap in enumerate(taps))
    for circuit in (shift @ smooth, smooth @ shift):
        program = qtt.compile(circuit, qtt.Axis("x", 96))
        assert sum(node["gate"] is not None for node in program.graph.nodes.values()) == 1
        assert_close(program(qtt.State.from_dense(array)), expected)


def test_gates_merge_across_a_constant_factor():
    x, w = qtt.Axis("x", 2**40), 2 * np.pi
    first, second = (qtt.Derivative("x", order, 2.0**-40) for order in (1, 2))
    smooth = (qtt.Circuit() - 1e-6 * second).inverse()
    result = (smooth @ (-2 * first))(qtt.State.sin(x, w, domain={"x": (0, 1)}))
    assert np.isclose(float(result[0]), -2 * w / (1 + 1e-6 * w**2), rtol=1e-9, atol=0)
    there = qtt.Fourier("x")
    assert qtt.compile(qtt.Circuit(3 * there, 2 * there.inverse()), x).report.max_rank == 1


def test_no_factor_passes_an_assignment(rng):
    array, shift = rng.random(8), qtt.Shift("x", 1)
    expected = 3 * np.roll(np.r_[5, 2 * np.roll(array, 1)[1:]], 1)
    assert_close(qtt.Circuit(2 * shift, qtt.Assign(5, x=0), 3 * shift)(array), expected)
