import io
import os
import re
import subprocess
import sys

import pytest

import qttcompile as qtt
from qttcompile import __main__ as demo


def test_the_demo_passes_on_an_ascii_terminal(tmp_path):
    environment = {**os.environ, "PYTHONIOENCODING": "ascii", "OMP_NUM_THREADS": "1"}
    command = [sys.executable, "-W", "error::UserWarning", "-m", "qttcompile"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    errors = [float(text) for text in re.findall(r"relative error (\S+)", done.stdout)]
    assert len(errors) == 6 and max(errors) < 1e-9
    assert "8 TiB" in done.stdout and "Largest operator rank" in done.stdout


@pytest.mark.parametrize("skipped", ["_photograph", "_trillion"])
def test_either_part_fails_the_demo_if_a_gate_is_wrong(monkeypatch, skipped):
    monkeypatch.setattr(demo, skipped, lambda: True)
    monkeypatch.setattr(demo, "Shift", lambda axis, by: qtt.Shift(axis, by + 1))
    monkeypatch.setattr(sys, "stdout", output := io.StringIO())
    assert demo.main([]) == 1
    assert "FAILED" in output.getvalue() and "All checks passed" not in output.getvalue()


def test_only_the_right_equation_passes(monkeypatch):
    assert demo._equation()
    monkeypatch.setattr(demo, "Derivative", lambda *a, **k: 1.001 * qtt.Derivative(*a, **k))
    assert not demo._equation()


def test_nan_fails_a_check():
    assert not demo._check("values", [float("nan")], [1.0])


@pytest.mark.parametrize(("argument", "status"), [("--help", 0), ("--unknown", 2)])
def test_arguments_are_read_before_anything_runs(capsys, argument, status):
    with pytest.raises(SystemExit) as stopped:
        demo.main([argument])
    assert stopped.value.code == status
    assert "".join(capsys.readouterr()).startswith("usage: python -m qttcompile")
