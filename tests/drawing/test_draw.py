import io
import itertools
import sys
import warnings

import matplotlib
import nbclient
import nbformat
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg

import qttcompile as qtt
from qttcompile.drawing.canvas import fold

x, y = qtt.Axis("x", 8), qtt.Axis("y", 12)
PLANE = qtt.Layout.serial(x, y)


def texts(figure):
    """What the figure says, once it has rendered with all its text in view and none overlapping."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")  # such as for a missing glyph
        FigureCanvasAgg(figure).draw()
    items = figure.axes[0].texts
    boxes = [item.get_window_extent().padded(-1) for item in items]
    for item, box in zip(items, boxes):
        assert figure.bbox.contains(*box.p0) and figure.bbox.contains(*box.p1), item
    for (a, first), (b, second) in itertools.combinations(zip(items, boxes), 2):
        assert not first.overlaps(second), (a, b)
    assert max(figure.get_size_inches()) < 15
    return [item.get_text() for item in items]


def covered(figure, label):
    """The names on the left of the wires that pass through the boxes with this label."""
    axes = figure.axes[0]
    spots = [item.get_position() for item in axes.texts if item.get_text() == label]
    boxes = [p.get_bbox() for p in axes.patches if any(p.get_bbox().contains(*s) for s in spots)]
    names = [item for item in axes.texts if item.get_ha() == "right"]
    return [n.get_text() for n in names if any(b.containsy(n.get_position()[1]) for b in boxes)]


def test_gates_sit_on_their_axes_in_order():
    circuit = qtt.Circuit(qtt.Shift("x", 3), qtt.Flip("y"), qtt.Fourier(("x", "z")))
    figure = qtt.draw(circuit)
    assert [t for t in texts(figure) if t[0] in "SF"] == ["Shift(3)", "Flip", "Fourier", "Fourier"]
    assert covered(figure, "Flip") == ["y"]
    assert covered(figure, "Fourier") == ["x", "z"]


def test_sums_powers_and_conditions_are_bracketed():
    when = qtt.indices("x y")[0] < 5
    step = qtt.Shift("y", 1) - qtt.Controlled(qtt.Matrix([("y", 0)], np.eye(3)), when)
    shown = [t for t in texts(qtt.draw(step**8)) if t not in ("x", "y", "…", "Circuit")]
    assert shown[:4] == ["(", "(", "Shift(1)", "+"]
    assert shown[4:] == ["x <= 4", "where(", "y[0]", "Matrix", ")", "*-1", ")", ")^8"]


def test_a_user_s_gate_and_the_empty_circuit():
    class Mine(qtt.Gate):
        pass

    assert covered(qtt.draw(qtt.Circuit(qtt.Flip("x"), qtt.Flip("y"), Mine())), "Mine") == list(
        "xy"
    )
    assert texts(qtt.draw(qtt.Circuit())) == ["all axes", "Circuit"]


def test_ten_thousand_gates_are_folded_and_all_counted():
    shown = texts(qtt.draw(qtt.Circuit([qtt.Shift("x", k) for k in range(10_000)])))
    gates = [t for t in shown if t.startswith("Shift")]
    assert (gates[0], gates[-1]) == ("Shift(0)", "Shift(9999)")
    assert f"{10_000 - len(gates):,} more" in shown
    assert "Flip ×10,000" in texts(qtt.draw(qtt.Circuit([qtt.Flip("x")] * 10_000)))


def test_a_program_s_steps_cover_the_digits_that_they_touch():
    program = qtt.compile(qtt.Shift("y", 1), PLANE)
    figure = qtt.draw(program)
    assert "Shift(1)" in texts(figure)
    assert covered(figure, "rank 2") == [str(digit) for digit in y]


def test_a_relabelling_shows_in_the_names_at_the_right():
    figure = qtt.draw(qtt.compile(qtt.Swap(x[0], x[2]), x))
    assert texts(figure)[:6] == ["x[0]", "x[1]", "x[2]", "x[2]", "x[1]", "x[0]"]
    assert not figure.axes[0].patches


def test_every_kind_of_step_is_drawn():
    big, other = qtt.Axis("x", 2**20), qtt.Axis("y", 2**20)
    circuit = qtt.Circuit(
        qtt.Convolve("x", torch.nn.Parameter(torch.ones(3)), "circular"),
        qtt.Assign(1, x=3),
        qtt.Reorder(qtt.Layout.interleaved(big, other)),
        qtt.Sum("y"),
        qtt.Repeat("x", 4),
    )
    program = qtt.compile(circuit, qtt.Layout.serial(big, other), optimize=False)
    shown = texts(qtt.draw(program))
    assert {"(", "+", ")", "reorder", "x[21]", "Assign[3]"} <= set(shown)
    assert {"trainable", "constant"} <= {text.split(",")[0] for text in shown}


@pytest.mark.parametrize("digits", [40, 1000])
def test_long_axes_are_folded_and_all_counted(digits):
    axis = qtt.Axis("x", 2**digits)
    shown = texts(qtt.draw(qtt.compile(qtt.Shift("x", 1), axis)))
    named = {text for text in shown if text.startswith("x[")}
    assert {"x[0]", f"x[{digits - 1}]"} <= named and f"{digits - len(named)} more" in shown
    shown = texts(qtt.draw(qtt.State.full(axis, 1)))
    named = {text for text in shown if text.startswith("x[")}
    assert {"x[0]", f"x[{digits - 1}]"} <= named and f"{digits - len(named)} sites" in shown


def test_a_state_shows_its_ranks_and_digits(rng):
    state = qtt.State.from_dense(rng.standard_normal((2, 8, 12)), qtt.Layout.interleaved(x, y))
    shown = texts(qtt.draw(state))
    assert [int(text) for text in shown if text.isdigit()] == [2, 6, 8, 4, 2]
    assert [t for t in shown if "[" in t] == ["x[0]", "y[0]", "x[1]", "y[1]", "x[2]", "y[2]"]
    assert "batch of 2" in shown[-1]


def test_the_largest_rank_is_never_folded_away():
    ranks = [1] * 61
    ranks[30] = 2
    cores = [np.ones((a, 2, b)) for a, b in itertools.pairwise(ranks)]
    assert {"x[29]", "2", "x[30]"} <= set(texts(qtt.draw(qtt.State(cores, qtt.Axis("x", 2**60)))))


def test_an_operator_has_its_outputs_above_its_inputs():
    figure = qtt.draw(qtt.MPO.full(qtt.Axis("out", 4), qtt.Layout.fused(x, y), 1))
    assert {"out[1]", "x[2]", "y[2]"} <= set(texts(figure))
    height = {item.get_text(): item.get_window_extent().y0 for item in figure.axes[0].texts}
    assert height["out[0]"] > height["1"] > height["x[0]"] > height["y[0]"]


@pytest.mark.parametrize("axes", [[], [qtt.Axis("x", 1)]])
def test_a_single_number_can_be_drawn(axes):
    layout = qtt.Layout.serial(*axes)
    assert texts(qtt.draw(qtt.State.full(layout, 2)))[-1].startswith("State")
    assert texts(qtt.draw(qtt.compile(2 * qtt.Circuit(), layout)))[-1].startswith("Program")


@pytest.mark.parametrize("name", [r"$\frac{$", "$a_b$ 5%", "two\nlines", "long" * 100])
def test_names_are_plain_text_whatever_the_style(name):
    axis, gate = qtt.Axis(name, 4), qtt.Shift(name, 1)
    with matplotlib.rc_context({"text.usetex": True, "figure.autolayout": True}):
        for obj in (gate, qtt.compile(gate, axis), qtt.State.full(axis, 1)):
            figure = qtt.draw(obj)
            assert any(text.startswith(name[:12].replace("\n", " ")) for text in texts(figure))
            assert not any(t.get_parse_math() or t.get_usetex() for t in figure.axes[0].texts)


def test_a_figure_saves_as_svg_and_pdf():
    for kind, start in (("svg", b"<?xml"), ("pdf", b"%PDF")):
        qtt.draw(qtt.Flip("x")).savefig(buffer := io.BytesIO(), format=kind)
        assert buffer.getvalue().startswith(start)


@given(st.integers(0, 60), st.lists(st.integers(-2, 62)), st.integers(3, 20))
def test_folding_keeps_every_item_once(total, wanted, room):
    runs = fold(total, [0, *wanted], room)
    assert [k for run in runs for k in run] == list(range(total))
    assert len(runs) <= room and all(runs)


def test_anything_else_is_refused():
    with pytest.raises(qtt.QTTError, match="got Layout"):
        qtt.draw(PLANE)


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    with pytest.raises(ImportError, match=r"qttcompile\[plot\]") as raised:
        qtt.draw(qtt.Flip("x"))
    assert isinstance(raised.value, qtt.QTTError)


def test_a_cell_shows_the_figure_once_and_pyplot_never_holds_it(tmp_path, monkeypatch):
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    sources = [
        "import sys, qttcompile as qtt; assert 'matplotlib' not in sys.modules",
        "qtt.draw(qtt.Flip('x'))",
        "assert 'matplotlib.pyplot' not in sys.modules",
        "import matplotlib.pyplot as plt; plt.plot([1, 2]);",
        "qtt.draw(qtt.Flip('x'))",
        "figure = qtt.draw(qtt.Flip('x')); assert not plt.get_fignums()",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, sources)))
    nbclient.NotebookClient(notebook, timeout=120).execute()
    images = [sum("image/png" in o.get("data", {}) for o in c.outputs) for c in notebook.cells]
    assert images == [0, 1, 0, 1, 1, 0]
