import numpy as np

import qttcompile as qtt


def moved(program, point):
    """`Affine` reads its input at the mapped index, so a spike moves by the inverse map."""
    return program(qtt.State.delta(program.in_layout, point)).argmax()


def test_a_shear_by_a_power_of_two_lines_up_the_digits_that_it_adds():
    axes = [qtt.Axis(name, 2**20) for name in "xy"]
    program = qtt.compile(qtt.Affine(("x", "y"), [[1, 4096], [0, 1]]), axes)
    assert program.report.max_rank <= 3
    assert moved(program, (1_000_000, 77)) == ((1_000_000 - 4096 * 77) % 2**20, 77)


def test_independent_shears_each_keep_their_two_axes_together():
    axes = [qtt.Axis(name, 2**12) for name in "abcdef"]
    shears = qtt.Circuit(qtt.Affine(tuple(pair), [[1, 1], [0, 1]]) for pair in ("ad", "be", "cf"))
    program = qtt.compile(shears, axes)
    assert program.report.max_rank <= 3
    assert moved(program, (41, 52, 59, 40, 50, 60)) == (1, 2, 4095, 40, 50, 60)


def test_gates_on_far_pairs_of_bits_become_neighbours(rng):
    q, matrices = qtt.Axis("q", 2**24), rng.standard_normal((12, 4, 4))
    circuit = qtt.Circuit(qtt.Matrix([q[k], q[23 - k]], m) for k, m in enumerate(matrices))
    program = qtt.compile(circuit, [q])
    assert (program.report.stages, program.report.max_rank) == (1, 4)
    assert "greedy" in str(program.report)
    result = program(qtt.State.delta(program.in_layout, 0))
    assert np.isclose(float(result[0]), matrices[:, 0, 0].prod())


def test_the_choice_is_never_worse_than_the_usual_layouts():
    axes = [qtt.Axis(name, 2**10) for name in "xy"]
    for circuit in (qtt.Fourier(("x", "y")), qtt.Affine(("x", "y"), [[1, 1], [0, 1]])):
        chosen = qtt.compile(circuit, axes).report
        for layout in (qtt.Layout.serial(*axes), qtt.Layout.interleaved(*axes)):
            assert chosen._costs[1] <= qtt.compile(circuit, layout).report._costs[1]
