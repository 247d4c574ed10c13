import warnings

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qttcompile as qtt
from tests.reference import assert_close, noise, random_circuit, random_layout

X, Y = qtt.Axis("x", 2**40), qtt.Axis("y", 2**40)
PLANE = qtt.Layout.interleaved(X, Y)
BLUR = qtt.Convolve("x", [0.25, 0.5, 0.25], "circular")


def pipeline_circuit():
    return qtt.Circuit(*[BLUR] * 16, qtt.Shift("x", 12345), qtt.Wavelet("x", "db4", levels=8))


def left(circuit, layout=PLANE):
    """The gates that remain after the rewrites."""
    nodes = qtt.compile(circuit, layout).graph.nodes.values()
    return [node["gate"] for node in nodes if node["gate"] is not None]


@pytest.mark.filterwarnings("ignore:.*cancellation")  # as when the result is zero
@settings(max_examples=60)
@given(seed=st.integers(0, 2**32), length=st.integers(2, 12))
def test_random_circuits_agree_optimised_unoptimised_and_dense(seed, length):
    rng = np.random.default_rng(seed)
    layout = random_layout(rng)
    circuit, meanings = random_circuit(rng, layout, length)
    values = [noise(rng, layout.shape, seed % 2)]
    for meaning in meanings:
        values.append(meaning(values[-1]))
    norms = [np.linalg.norm(np.ravel(value)) for value in values]
    for optimize in (True, False):
        program = qtt.compile(circuit, layout, optimize=optimize)
        with warnings.catch_warnings():
            if norms[-1] <= 1e-13 * max(norms):
                warnings.filterwarnings("ignore", ".*the result is zero")
            result = program(qtt.State.from_dense(values[0], layout))
        assert_close(result, values[-1], scale=max(norms[-1], 1e-3 * max(norms)))


def test_the_graph_shows_independence_and_branches():
    small = qtt.Layout.serial(qtt.Axis("x", 4), qtt.Axis("y", 8))
    graph = qtt.to_graph(qtt.Circuit(BLUR, qtt.Flip("y"), BLUR + qtt.Flip("x")), small)
    assert isinstance(graph, nx.MultiDiGraph) and nx.is_directed_acyclic_graph(graph)
    kinds = ["input", "gate", "gate", "fork", "gate", "gate", "join", "output"]
    assert [node["kind"] for node in graph.nodes.values()] == kinds
    assert set(graph[0][1]) == {("x", 0), ("x", 1)}
    assert not nx.has_path(graph, 1, 2) and not nx.has_path(graph, 4, 5)
    assert nx.has_path(graph, 1, 6)


def test_inverse_pairs_and_swaps_cost_nothing(rng):
    there = qtt.Circuit(qtt.Wavelet("x", "db4", 20), qtt.Fourier("y"), 2 * qtt.Flip("x"))
    swaps = qtt.Circuit(*[qtt.Swap(X[a], Y[b]) for a, b in rng.integers(40, size=(300, 2))])
    for circuit in (there.inverse() @ there, swaps, qtt.Transpose("y", "x"), qtt.Circuit()):
        assert qtt.compile(circuit, PLANE).report.stages == 0


def test_an_imperfect_wavelet_is_not_cancelled():
    gate = qtt.Wavelet("x", "dmey")
    assert len(left(gate.inverse() @ gate, qtt.Axis("x", 64))) == 2


def test_a_swap_is_paid_for_only_when_the_layout_is_demanded():
    program = qtt.compile(qtt.Swap(X[0], X[-1]), X, out_layout=X)
    assert (program.report.stages, program.report.max_rank) == (1, 4)
    assert float(program(qtt.State.delta(X, (1,)))[2**39]) == pytest.approx(1)


def test_ten_thousand_shifts_are_one():
    program = qtt.compile(qtt.Circuit(*[qtt.Shift("x", k) for k in range(10_000)]), X)
    assert (program.report.gates, program.report.stages, program.report.max_rank) == (10_000, 1, 2)
    assert float(program(qtt.State.delta(X, (0,)))[sum(range(10_000))]) == pytest.approx(1)


def test_the_benchmark_circuit_is_one_stage():
    x = qtt.Axis("x", 2**30)
    assert qtt.compile(pipeline_circuit(), x).report.stages == 1
    assert qtt.compile(pipeline_circuit(), x, optimize=False).report.stages == 18


@pytest.mark.parametrize(
    ("gates", "expected"),
    [
        ([qtt.Shift("x", 1), qtt.Flip("y"), qtt.Shift("x", -1)], [qtt.Flip("y")]),
        ([qtt.Shift("x", 1, "zero"), qtt.Shift("x", 2, "zero")], [qtt.Shift("x", 3, "zero")]),
        ([qtt.Shift("x", 3) ** 10**10], [qtt.Shift("x", 3 * 10**10)]),
        ([qtt.Flip("x"), qtt.Shift("x", 2), qtt.Flip("x")], [qtt.Shift("x", -2)]),
        (
            [qtt.Affine(("x", "y"), [[1, 1], [0, 1]])] * 2,
            [qtt.Affine(("x", "y"), [[1, 2], [0, 1]])],
        ),
        ([qtt.Slice(x=slice(8, None)), qtt.Slice(x=5)], [qtt.Slice(x=13)]),
        ([qtt.Convolve("x", [1, 1])] * 2, [qtt.Convolve("x", [1, 2, 1])]),
        ([BLUR, qtt.Shift("x", 1)], [qtt.Convolve("x", BLUR.kernel, "circular", origin=0)]),
        ([BLUR, qtt.Sum("y")], [qtt.Sum("y"), BLUR]),
    ],
)
def test_rewrites(gates, expected):
    assert left(qtt.Circuit(*gates)) == expected


@pytest.mark.parametrize(
    "gates",
    [
        [qtt.Shift("x", 1, "zero"), qtt.Shift("x", -1, "zero")],
        [qtt.Convolve("x", [1, 1, 1], "same")] * 2,
        [qtt.Shift("x", 1), qtt.Assign(1, y=0), qtt.Shift("x", -1)],
        [qtt.Mask(False), qtt.Assign(1, x=0), qtt.Sum("y")],
    ],
)
def test_boundaries_and_assignments_block_rewrites(gates):
    assert left(qtt.Circuit(*gates)) == gates


def test_a_million_heat_steps_by_squaring():
    step, w = qtt.Circuit() + 0.25 * qtt.Derivative("x", 2), 2 * np.pi / 4096
    program = qtt.compile(step**100_000, X)
    expected = qtt.State.sin(X, w) * float(np.exp(2e5 * np.log1p(-2 * np.sin(w / 4) ** 2)))
    assert program.report.stages <= 3
    assert (program(qtt.State.sin(X, w), tol=1e-7) - expected).norm() < 1e-7 * expected.norm()


def test_stages_stay_apart_where_fusing_would_cost_more():
    x, y = qtt.Axis("x", 2**16), qtt.Axis("y", 2**16)
    damping = qtt.Multiply(qtt.State.exp(x, -1e-3))
    spectral = qtt.Circuit(qtt.Fourier("x"), damping, qtt.Fourier("x").inverse())
    assert qtt.compile(spectral, x).report.max_rank <= 32
    wavelet = qtt.compile(qtt.Wavelet(("x", "y"), "db8", 3), qtt.Layout.interleaved(x, y))
    assert wavelet.report.stages > 1


def test_the_compiler_chooses_the_inputs_layout():
    shear = qtt.Affine(("x", "y"), [[1, 1], [0, 1]])
    program = qtt.compile(shear, [X, Y])
    assert program.report.max_rank <= 3 and "reorder " not in str(program.report)
    blur = qtt.Convolve(("x", "y"), np.outer([1, 2, 1], [1, 2, 1]), "circular")
    assert qtt.compile(blur, [X, Y]).report.max_rank == 3


def test_scrambled_digits_are_sorted_where_that_pays(rng):
    layout = qtt.Layout([X], [[X[int(k)]] for k in rng.permutation(40)])
    program = qtt.compile(qtt.Shift("x", 2**40 // 3) @ BLUR, layout)
    assert program.report.max_rank <= 4
    assert_close(
        program(qtt.State.delta(layout, (0,))).at(np.arange(-1, 3) + 2**40 // 3),
        [0.25, 0.5, 0.25, 0],
    )


def test_rank_limit_is_kept_or_explained():
    assert qtt.compile(qtt.Wavelet("x", "db4", 5), X, rank_limit=10).report.max_rank <= 10
    with pytest.raises(qtt.LimitError, match="Affine.*bond.*rank_limit"):
        qtt.compile(qtt.Affine("x", 123456789), X)


def test_the_report_fits_in_80_columns():
    program = qtt.compile(
        qtt.Circuit(pipeline_circuit(), qtt.Assign(1, x=3)) ** 30, qtt.Axis("x", 256)
    )
    lines = str(program.report).splitlines()
    assert max(map(len, lines)) <= 80 and len(lines) < 60
    assert any("gate by gate" in line for line in lines) and any(
        "Wavelet" in line for line in lines
    )
