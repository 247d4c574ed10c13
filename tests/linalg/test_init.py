"""What the three solvers share: progress bars."""

import sys

import qttcompile as qtt
from qttcompile.common import progress
from qttcompile.linalg import eigsh, expm_multiply, solve
from tests.equations import laplace


def test_long_runs_show_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    square = qtt.Layout.serial(qtt.Axis("x", 64), qtt.Axis("y", 64))
    operator, ones = -laplace("x", 64) - laplace("y", 64), qtt.State.full(square, 1.0)
    solve(operator, ones, 1e-3)
    eigsh(operator, square, tol=1e-3)
    expm_multiply(operator, ones, -0.01, 1e-3)
    shown = capsys.readouterr().err
    assert all(name in shown for name in qtt.linalg.__all__)
